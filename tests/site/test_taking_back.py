"""Whoever takes an approval back is told truly whether that came in time."""

import pytest

from prftps.errors import InputError
from prftps.site import approval

DIGEST = "ab" * 16


def question(subject):
    return approval.Question("job", DIGEST, subject, "", [])


def test_a_refusal_of_an_earlier_job_does_not_pass_for_one_of_its_repeat(tmp_path):
    approval.make_revocable(tmp_path, question(b"withdrawn"))
    approval.answer(tmp_path, DIGEST, approved=False)
    approval.make_revocable(tmp_path, again := question(b"submitted again"))
    approval.make_final(tmp_path, again)
    with pytest.raises(InputError, match="too late"):
        approval.answer(tmp_path, DIGEST, approved=False)
    assert not approval.is_taken_back(tmp_path, again)


def test_a_restart_does_not_undo_a_refusal(tmp_path):
    approval.make_revocable(tmp_path, asked := question(b"job"))
    approval.answer(tmp_path, DIGEST, approved=False)
    approval.make_revocable(tmp_path, asked)
    approval.make_final(tmp_path, asked)
    assert approval.is_taken_back(tmp_path, asked)
