"""Who can read what is stored, and when it is safe from a power cut."""

import errno
import fcntl
import os
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from prftps import storage
from prftps.errors import StorageError
from prftps.site import approval
from prftps.site.record import SiteRecord
from prftps.state.session_file import SessionFile
from processes import prftps
from support import make_plan

SERVICE = 65534
QUESTION = approval.Question("job", "ab", b"subject", "text", [])


@pytest.fixture
def state():
    """A service's folder, in a place that it can reach, which tmp_path is not."""
    if os.geteuid() != 0:
        pytest.skip("needs root")
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        os.chown(folder, SERVICE, SERVICE)
        yield Path(folder)


@contextmanager
def as_the_service():
    os.setresuid(SERVICE, SERVICE, 0)
    try:
        yield
    finally:
        os.setresuid(0, 0, 0)


@pytest.mark.parametrize("word", ["approve", "decline"])
def test_a_service_can_read_the_answer_that_root_gave(state, word):
    with as_the_service():
        storage.save(state / approval.QUESTION, QUESTION)
    assert prftps(word, "--state", state, QUESTION.digest).returncode == 0
    with as_the_service():
        assert approval.answer_to(state, QUESTION) is (word == "approve")


def test_all_that_root_makes_in_a_services_folder_is_the_services(state):
    assert prftps("key", "--state", state).returncode == 0
    storage.make_subfolder(state / "jobs" / "first")
    storage.save(state / "jobs" / "first" / "result.json", {})
    made = [path.stat() for path in state.rglob("*")]
    assert len(made) == 5 and {(each.st_uid, each.st_mode & 0o077) for each in made} == {(SERVICE, 0)}


def test_root_follows_no_link_in_a_services_folder(state, tmp_path):
    (kept := tmp_path / "kept").write_text("root's")
    for name in ("lock", ".file.draft"):
        (state / name).symlink_to(kept)
    storage.write_file(state / "file", b"new")
    with pytest.raises(StorageError), storage.claim(state):
        pass
    assert (kept.read_text(), kept.stat().st_uid) == ("root's", 0)


def test_an_answer_that_only_root_can_read_is_asked_for_again(state, caplog):
    storage.save(state / approval.ANSWER, QUESTION.answered(True))
    os.chown(state / approval.ANSWER, 0, 0)
    with as_the_service():
        assert approval.answer_to(state, QUESTION) is None
    assert "answer again" in caplog.text


@pytest.mark.parametrize(
    ("failure", "expected"), [(None, ["full"]), (errno.ENOTSUP, ["full", "plain"]), (errno.EIO, None)]
)
def test_every_sync_is_a_full_one_where_macos_offers_it(tmp_path, monkeypatch, failure, expected):
    calls = []

    def control(descriptor, command):
        calls.append("full" if command == fcntl.F_FULLFSYNC else command)
        if failure:
            raise OSError(failure, os.strerror(failure))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("plain"))
    if expected is None:
        with pytest.raises(StorageError, match="cannot write"):
            storage.write_file(tmp_path / "file", b"")
        return
    storage.write_file(tmp_path / "file", b"")  # the file, and its folder
    SiteRecord(tmp_path).begin(make_plan({"kind": "custom"}))
    with closing(SessionFile(tmp_path / "log", "journal", 1)) as log:
        log.sync()
    assert calls == 4 * expected
