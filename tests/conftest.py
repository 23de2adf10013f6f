import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import asyncio
import signal

import pytest
from hypothesis import settings

import prftps
from prftps_lab.testbed import coordinate
from support import names, ring

# A shell's background job ignores Ctrl-C, and so would the processes that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def cluster(tmp_path):
    async def cluster(work, count=3, tables=None, edges=None, options=lambda index: {}):
        """Runs work(index, peer) at each agent. Returns each one's result or exception."""

        async def site(index, name):
            async with prftps.join(invites[name].to_text(), state=tmp_path / name, **options(index)) as peer:
                return await work(index, peer)

        with coordinate(edges or ring(count), tmp_path, tables or {}) as cluster.coordinator:
            invites = cluster.coordinator.invites
            return await asyncio.gather(*map(site, range(count), names(count)), return_exceptions=True)

    return cluster


def pytest_collection_finish():
    gc.freeze()  # or every full collection would search all the libraries and tests
