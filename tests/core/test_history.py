"""Whatever changes over a restart, a run has one history, and its digests give no input away."""

import asyncio
import copy
import hashlib
import os
import zlib
from functools import partial

import numpy as np
import pytest

import prftps
from memory_network import Network
from prftps.core.history import Step
from prftps.errors import InputError
from prftps.site import inputs
from prftps_lab.memory_journal import MemoryJournal
from prftps_studies.protections import RowProtection
from support import SCHEDULES, averages, averaging_network, kinds, make_plan, names, ring, write_csv


def one_behind(schedule, inputs):
    """A network in which somebody has opened the last sum, and the agent that is named has not."""
    network, last = averaging_network(ring(3, (1, 2)), inputs, schedule), len(inputs[0])
    while max(node.position for node in network.nodes.values()) < last:
        network.deliver()
    behind = next(name for name, node in network.nodes.items() if node.position < last)
    network.crash(behind)
    for edge in network.links:
        network.reset(edge)
    return network, behind, inputs[names(3).index(behind)]


def last_means(network):
    return [outcomes[-1].mean.tolist() for outcomes in network.run().values()]


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_changed_input_is_refused_and_restoring_it_resumes(schedule):
    network, _, own = one_behind(schedule, [[1, 10], [1, 20], [1, 30]])
    own[1] += 60
    with pytest.raises(InputError, match="average 2 changed over the restart"):
        network.run()
    own[1] -= 60
    assert last_means(network) == [[20]] * 3


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_repeated_average_must_come_out_the_same(schedule, monkeypatch):
    monkeypatch.setattr(Step, "seal", lambda step, secret: b"")
    network, behind, own = one_behind(schedule, [[1, 10], [1, 20], [1, 30]])
    own[1] += 60
    with pytest.raises(InputError, match="records of this run disagree"):
        network.run()
    assert behind not in network.results and len(network.journals[behind]) == 1


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_step_that_failed_for_some_is_never_opened_for_another(schedule):
    def program(index):
        (outcome,) = yield from averages([readings[index]])
        if index == 0 and np.isnan(readings[0]):
            outcome.checked()
        yield from averages([1])
        return outcome.problem

    readings = [np.nan, 20, 30]
    network = Network(ring(3), {name: partial(program, at) for at, name in enumerate(names(3))}, schedule)
    with pytest.raises(prftps.AverageError):
        network.run()
    while network.deliver():
        pass
    network.nodes["agent-0"].withdraw()
    readings[0] = 10
    assert list(network.run().values()) == ["unusable"] * 3


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_site_that_forgets_alone_gets_no_second_sum(schedule):
    network, behind, own = one_behind(schedule, [[10], [20], [30]])
    own[0] += 60
    network.journals[behind] = MemoryJournal()
    network.journals[behind].marks = network.journals["agent-0"].marks
    with pytest.raises(InputError, match=r"started over alone.*at every site"):
        network.run()
    assert network.journals[behind].committed == 0


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_folder_from_another_run_is_noticed(schedule):
    inputs = [[1, 10], [1, 20], [1, 30]]
    runs = [averaging_network(ring(3), each, schedule) for each in (inputs, [[1, 10], [2, 20], [3, 30]])]
    for network in runs:
        while not all(node.position for node in network.nodes.values()):
            network.deliver()
        for name in names(3):
            network.crash(name)
    runs[0].journals["agent-0"] = copy.deepcopy(runs[1].journals["agent-0"])
    with pytest.raises(InputError, match="records of this run disagree"):
        runs[0].run()
    assert not runs[0].results


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_records_lost_in_a_power_cut_are_taken_again_with_the_same_inputs(schedule):
    inputs = [[1, 2, 10], [1, 2, 20], [1, 2, 30]]
    network, _, own = one_behind(schedule, inputs)
    for name in names(3):
        network.crash(name)
        network.journals[name].truncate(0)
    own[1] += 1
    with pytest.raises(InputError, match="average 2 changed"):
        network.run()
    own[1] -= 1
    assert last_means(network) == [[20]] * 3


async def test_minimize_never_replays_a_fit_of_other_data(cluster):
    async def work(index, peer):
        fit = await peer.minimize(lambda x: (np.sum((x - data[index]) ** 2), 2 * (x - data[index])), [0.0])
        await peer.average(100.0)
        if crash:
            await asyncio.sleep(0.2)
            raise RuntimeError
        await peer.average(0.0)
        return fit.x[0]

    data, crash = [1, 2, 3], True
    assert kinds(await cluster(work)) == [RuntimeError] * 3
    data, crash = [1, 2, 300], False
    assert kinds(await cluster(work)) == [prftps.PeerError, prftps.PeerError, prftps.InputError]
    data = [1, 2, 3]
    assert await cluster(work) == [pytest.approx(2)] * 3


async def test_no_stored_digest_can_be_recomputed_without_the_sites_key(cluster, tmp_path):
    async def work(index, peer):
        await peer.average(7.0)
        return {
            file: (tmp_path / names(3)[index] / file).read_bytes()
            for file in ("commitments.bin", "checkpoint.json", "journal.bin")
        }

    folders, value = await cluster(work), np.float64(7).tobytes()
    # Equal inputs at the same step: only the key can make their seals differ.
    assert len({folder["commitments.bin"] for folder in folders}) == 3
    assert len({folder["checkpoint.json"] for folder in folders}) == 3
    assert len({folder["journal.bin"] for folder in folders}) == 1
    for guess in (hashlib.sha256(value).digest()[:8], zlib.crc32(value).to_bytes(4)):
        assert guess not in b"".join(folders[0].values())


def test_no_frame_holds_a_seal():
    sent = []
    network = averaging_network(ring(3), [[1, 2]] * 3, watch=lambda *frame: sent.append(frame[2]))
    while not all(node.position for node in network.nodes.values()):
        network.deliver()
    seals = [journal.commitment(0).seal for journal in network.journals.values()]
    network.crash("agent-0")
    network.run()
    assert not any(seal[:6] in data for seal in seals for data in sent)


@pytest.mark.parametrize("undone", [False, True])
def test_a_file_that_changes_between_being_hashed_and_read_is_refused(tmp_path, monkeypatch, undone):
    write, read = partial(write_csv, tmp_path / "data.csv"), RowProtection.read
    os.utime(path := write({"x": [1]}), (0, 0))

    def meddling(self, *arguments):
        write({"x": [2]})
        table = read(self, *arguments)
        write({"x": [1 if undone else 2]})
        return table

    monkeypatch.setattr(RowProtection, "read", meddling)
    with pytest.raises(InputError, match="changed while it was being read"):
        inputs.Site(path).load(make_plan({"kind": "mean", "columns": ["x"]}))
