"""Costs that are counted, not timed."""

import platform
import subprocess
import sys

import pytest

from prftps import storage
from prftps.site.record import RECORD, SiteRecord

_COUNT_FAULTS = """
import resource, sys
from prftps.daemon.agent import _reuse_freed_memory
if sys.argv[1] == "True":
    _reuse_freed_memory()
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
for _ in range(40):
    buffers = [bytearray(800_000) for _ in range(6)]
    del buffers
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators have other rules")
def test_the_buffers_of_one_long_average_serve_the_next():
    plain, reused = (
        int(subprocess.check_output([sys.executable, "-c", _COUNT_FAULTS, str(reuse)], timeout=60))
        for reuse in (False, True)
    )
    assert reused < plain / 10


_COUNT_FREED = """
import numpy as np, psutil
from prftps.daemon.agent import _reuse_freed_memory
from prftps_studies.cohort import keep_rows
_reuse_freed_memory()
columns = dict.fromkeys(range(20), np.ones(250_000))
keep_rows(columns, np.arange(250_000) > 0)
before = psutil.Process().memory_info().rss
for at in range(19):
    del columns[at]
print(before - psutil.Process().memory_info().rss)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators have other rules")
def test_a_column_of_complete_rows_gives_its_memory_back_once_it_is_in_the_matrix():
    freed = int(subprocess.check_output([sys.executable, "-c", _COUNT_FREED], timeout=60))
    assert freed > 0.9 * 19 * 250_000 * 8


def test_the_new_kinds_of_one_average_are_each_noted_once_and_share_a_sync(tmp_path, monkeypatch):
    syncs, record = [], SiteRecord(tmp_path)
    monkeypatch.setattr(storage, "sync", syncs.append)
    record.turn_to("job", "digest")
    for kinds in ("counts\nsums\ncounts", "sums", "sums\nodd\x1b"):
        record.opened(kinds)
    _, *lines = (tmp_path / RECORD).read_text().splitlines()
    assert [line.partition("opened: ")[2] for line in lines] == ["counts", "sums", "odd\\x1b"]
    assert len(syncs) == 2
