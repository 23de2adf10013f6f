"""Long rounded vectors: their values, and what they take of memory and disk."""

import logging
import shutil
import tracemalloc
from contextlib import closing
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from prftps import AverageError
from prftps.api import average
from prftps.api.average import Average
from prftps.core.averaging import Outcome
from prftps.core.fixed_point import STRIP, Scale, Totals
from prftps.core.journal import Milestone, Record
from prftps.state.checkpoint import FileJournal
from support import SCHEDULES

ROUNDING = {"bound": 64, "resolution": 2**-10}


def layers(index):
    draw = np.random.default_rng(index)
    return {
        "w": draw.standard_normal((STRIP // 2 + 3, 5), np.float32).T,  # not contiguous
        "count": np.array(index + 1),
        "b": draw.standard_normal(7).astype(np.float16),
    }


@pytest.mark.parametrize("schedule", SCHEDULES)
async def test_layers_of_several_types_give_the_exact_mean_of_their_rounded_products(cluster, schedule):
    async def work(index, peer):
        own, spoiled = layers(index), layers(index)
        spoiled["w"][-1, -1] = np.nan if index else 0
        with pytest.raises(AverageError):
            await peer.average(spoiled, weight=1, **ROUNDING)
        mean = await peer.average(own, weight=index + 2, **ROUNDING)
        assert all(np.array_equal(own[name], array) for name, array in layers(index).items())
        return mean

    found = (await cluster(work, tables={"protocol": {"schedule": schedule}}))[0]
    for name, array in found.items():
        steps = sum(np.rint(layers(i)[name].astype(float) * (i + 2) * 1024).astype(int) for i in range(3))
        assert array.ravel().tolist() == [float(Fraction(n, 9 * 1024)) for n in steps.ravel().tolist()]


def test_a_request_takes_the_memory_of_its_words_and_no_float64_copy():
    values = np.ones(10**6, np.float32)
    tracemalloc.start()
    words = Average(values, 3, False, Scale(*ROUNDING.values()), 16).request().compute()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert words.nbytes == 4 * (10**6 + 1) and peak < words.nbytes + 3 * 8 * STRIP


def record_of(steps):
    return Record(Milestone(), Outcome(Totals(steps, 4, 0.5), np.empty(0), None, 3, 2))


@pytest.mark.parametrize("word", ["<i4", "<i8"])
def test_the_journal_keeps_totals_in_their_words(tmp_path, word):
    steps = np.arange(-500, 500, dtype=word)
    with closing(FileJournal(tmp_path, bytes(32))) as journal:
        journal.append(record_of(steps))
        journal.append(record_of(steps[:0]))
    with closing(FileJournal(tmp_path, bytes(32))) as journal:
        assert [journal.read(at).outcome.mean.tolist() for at in range(2)] == [(steps / 8).tolist(), []]
    assert (tmp_path / "journal.bin").stat().st_size < steps.nbytes + 200


def test_a_growing_journal_is_announced_each_time_that_its_room_halves(tmp_path, monkeypatch):
    said = []
    record, rooms = record_of(np.zeros(300_000, "<i4")), [5000, 1001, 999, 600, 400, 390, 0]
    monkeypatch.setattr(logging.getLogger("prftps"), "warning", lambda message, extra: said.append(message))
    with closing(FileJournal(tmp_path, bytes(32))) as journal:
        for room in rooms:
            monkeypatch.setattr(shutil, "disk_usage", lambda _, n=room: SimpleNamespace(free=n * 1_200_100))
            journal.append(record)
    assert [message.split("room for ")[1].split()[0] for message in said] == ["999", "400", "0"]
    assert "has grown to 4 MB" in said[0]


@pytest.mark.parametrize(("weight", "warnings"), [(0.004, 1), (0.016, 1), (0.5, 0), (0, 0), (120.004, 0)])
def test_a_weight_that_rounding_distorts_is_warned_of_once(monkeypatch, weight, warnings):
    said = []
    monkeypatch.setattr(average, "warn_of_data", said.append)
    average._warn_of_a_rough_weight.cache_clear()
    for _ in range(2):
        Average([1.0], weight, False, Scale(200, 0.01), 5)
    assert len(said) == warnings
