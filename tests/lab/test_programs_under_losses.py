"""Every kind of job and the Python API after a loss, beside fractions, closed forms and undisturbed runs."""

import asyncio
import tomllib
from contextlib import suppress
from dataclasses import asdict, replace
from fractions import Fraction
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import prftps
from prftps import MemberLostError, PeerError
from prftps.daemon.agent import Agent
from prftps.site.anonymous_abort import AbortedError
from prftps.site.inputs import Site
from prftps.tasks import custom
from prftps_coordinator.job import job_of
from prftps_lab import simulate
from prftps_lab.examples import write_example
from prftps_lab.faults import Faults, FaultyDriver
from prftps_lab.simulation import play
from prftps_lab.testbed import coordinate
from prftps_studies.private import noise
from support import SCHEDULES, exact_mean, long_run, require_opendp

NAMES, SURVIVORS = "abcde", "abde"  # each sends to the first, second and fourth after it
MOSTLY_TREE = ["tree", long_run("push-sum")]
RANDOM = np.random.default_rng(5)
ROWS = {name: RANDOM.normal(at / 4, 1, (30, 4)) for at, name in enumerate(NAMES)}


def job(schedule="tree", after=1, task=None, **solver):
    """A custom job in which c is killed."""
    return {
        "agents": {name: {} for name in NAMES},
        "graph": {"kind": "exponential"},
        "task": {"kind": "custom", **(task or {})},
        "solver": solver,
        "protocol": {"schedule": schedule, "max_lost_members": 1},
        "testbed": {"kills": [{"agent": "c", "after": after}]},
    }


def shared_result(found):
    first, *others = found.values()
    np.testing.assert_equal(others, [first] * len(others))
    return first


def frames():
    return {name: pd.DataFrame(rows, columns=["u", "v", "w", "y"]) for name, rows in ROWS.items()}


def squares(x, rows):
    error = rows[:, :3] @ x - rows[:, 3]
    return error @ error / 2, rows[:, :3].T @ error, rows[:, :3].T @ rows[:, :3]


def least_squares(names):
    rows = np.vstack([ROWS[name] for name in names])
    return np.linalg.lstsq(rows[:, :3], rows[:, 3])[0]


def job_of_kind(kind, folder):
    """Return the tables of a job on five sites, and the rest of `simulate`'s arguments."""
    tasks = {
        "mean": {"kind": "mean", "columns": ["u", "y"]},
        "regression": {"kind": "regression", "target": "y", "features": ["u", "v", "w"]},
        "custom": {"kind": "custom", "columns": ["u", "v", "w", "y"], "size": 3},
    }
    if kind in tasks:
        objective = f"{__file__}:squares" if kind == "custom" else None
        return job() | {"task": tasks[kind]}, {"data": frames(), "objective": objective}
    tables = tomllib.loads(write_example(kind, folder).read_text())
    sites = [{key: folder / file for key, file in files.items()} for files in tables["agents"].values()]
    agents = {name: sites[at % len(sites)] for at, name in enumerate(NAMES)}
    return tables | {"agents": agents, "graph": {"kind": "exponential"}}, {}


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("kind", ["mean", "regression", *map(long_run, ["custom", "study", "private"])])
def test_lost_links_change_no_bit(kind, schedule, tmp_path, monkeypatch):
    if kind == "private":
        require_opendp()
        monkeypatch.setattr(noise, "add_noise", lambda sums, scale: [int(s) + round(scale) for s in sums])
    tables, arguments = job_of_kind(kind, tmp_path)
    calm = simulate(tables | {"protocol": {"schedule": schedule}, "testbed": {}}, **arguments)
    later = calm["a"]["averages"] // 2
    cuts = [{"from": "a", "to": "b", "after": 0}]
    # A tree uses only some links, and may end before another is missed.
    for source, target in ("ae", "bc", "bd", "cd", "ce", "de", "ea", "eb"):
        testbed = {"cuts": [*cuts, {"from": source, "to": target, "after": later}]}
        protocol = {"schedule": schedule, "max_lost_links": 2}
        rough = simulate(tables | {"protocol": protocol, "testbed": testbed}, **arguments)
        if len(rough.lost_links) == 2:
            break
    assert rough.lost_links == [("a", "b"), (source, target)]
    for name in NAMES:
        assert rough[name] == calm[name] | {
            "rounds": rough[name]["rounds"],
            "lost_links": 2,
            "lost_members": [],
        }


def weighted_mean(names):
    total = sum(Fraction(ROWS[name][0, 0]) * NAMES.index(name) for name in names)
    return float(total / sum(map(NAMES.index, names)))


def rounded_mean(names):
    return float(sum(Fraction(round(ROWS[name][0, 0] * 64), 64) for name in names) / len(names))


MEANS = {
    "exact": (lambda name: {"exact": True}, lambda names: exact_mean([ROWS[n][0] for n in names])[0], 0),
    "weighted": (lambda name: {"weight": NAMES.index(name)}, weighted_mean, 1e-15),
    "rounded": (lambda name: {"bound": 8, "resolution": 1 / 64}, rounded_mean, 1e-16),
}


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("kind", MEANS)
def test_each_mean_is_over_those_whom_the_peer_counts(kind, schedule):
    options, oracle, error = MEANS[kind]

    async def program(name, peer):
        seen = []
        while len(seen) < 3:
            try:
                mean = await peer.average(ROWS[name][0, 0], **options(name))
                seen.append((float(mean), peer.agents, peer.lost))
            except MemberLostError as error:
                assert (peer.agents, peer.lost) == (4, ["c"]) and "c went missing" in str(error)
        return seen

    before, after = (pytest.approx(oracle(names), rel=0, abs=error) for names in (NAMES, SURVIVORS))
    seen = shared_result(simulate(job(schedule), program=program))
    assert seen == [(before, 5, []), (after, 4, ["c"]), (after, 4, ["c"])]


def test_a_member_lost_from_the_start_is_not_counted():
    async def program(name, peer):
        return peer.agents, peer.lost, float(await peer.average(1)), peer.agents, peer.lost

    assert shared_result(simulate(job(after=0), program=program)) == (5, [], 1, 4, ["c"])


def logistic(x, rows):
    design, outcome = rows[:, :3], rows[:, 3] > 0.5
    chance = special.expit(design @ x)
    value = np.logaddexp(0, design @ x).sum() - outcome @ design @ x
    return value, design.T @ (chance - outcome), design.T * (chance * (1 - chance)) @ design


SOLVERS = {
    "lbfgs": {"method": "lbfgs"},
    "newton": {"method": "newton"},
    "gd": {"method": "gd"},
    "paper": {"method": "gd", "step": 0.1, "max_iterations": 2000},
}


def minimised(method, schedule, after):
    async def program(name, peer):
        path = []
        start = ROWS[name][0, :3] + 3
        fit = await peer.minimize(lambda x: logistic(x, ROWS[name]), start, callback=path.append)
        return fit, peer.lost, path, peer._driver.node.calls

    found = simulate(job(schedule, after, **SOLVERS[method]), program=program)
    lost = shared_result({name: each[1] for name, each in found.items()})
    rows = np.vstack([ROWS[name] for name in NAMES if name not in lost])
    best = optimize.root(lambda x: logistic(x, rows)[1:], np.zeros(3), jac=True, tol=1e-14).x
    x = shared_result({name: each[0].x for name, each in found.items()})
    for fit, _, path, _ in found.values():
        assert fit.converged and fit.iterations == len(path), fit
    np.testing.assert_allclose(x, best, atol=1e-6)
    return lost, found["a"][3]


@pytest.mark.parametrize("schedule", MOSTLY_TREE)
@pytest.mark.parametrize("method", SOLVERS)
def test_minimize_reaches_the_survivors_minimum(method, schedule):
    assert minimised(method, schedule, after=6)[0] == ["c"]


@pytest.mark.soak
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("method", SOLVERS)
def test_minimize_survives_a_loss_at_its_start_or_its_end(method, schedule):
    _, averages = minimised(method, schedule, after=10**6)
    for after in {*range(min(10, averages)), *range(max(0, averages - 15), averages)}:
        assert minimised(method, schedule, after)[0] == ["c"]


@pytest.mark.parametrize("method", SOLVERS)
def test_minimize_goes_on_from_where_it_stands(method):
    """With one function at every site, a loss moves no minimum, so no iterate is as bad as the first."""

    async def program(name, peer):
        path = []
        await peer.minimize(lambda x: logistic(x, ROWS["a"]), np.full(3, 2.0), callback=path.append)
        return [logistic(x, ROWS["a"])[0] for x in path], peer.lost

    values, lost = shared_result(simulate(job(after=9, **SOLVERS[method]), program=program))
    assert lost == ["c"] and max(values[1:]) < values[0] - 1e-6


@pytest.mark.parametrize(
    "solver", [{}, {"method": "newton"}, SOLVERS["paper"]], ids=["lbfgs", "newton", "paper"]
)
def test_a_loss_after_the_last_iteration_adds_none(solver):
    async def program(name, peer):
        calls = []

        def note(x):
            calls.append(peer._driver.node.calls)

        fit = await peer.minimize(lambda x: logistic(x, ROWS[name]), np.ones(3), callback=note)
        return fit.iterations, fit.converged, calls

    solver = solver | {"max_iterations": 2}
    calls = simulate(job(after=10**6, **solver), program=program)["a"][2]
    for after in (calls[-1] - 1, calls[-1]):
        found = simulate(job(after=after, **solver), program=program)
        assert found.lost_members == ["c"] and shared_result(found)[:2] == (2, False)


@pytest.mark.parametrize("method", ["lbfgs", "newton", "gd", long_run("paper")])
def test_with_no_loss_minimize_is_the_bare_solver(method, monkeypatch):
    async def program(name, peer):
        path = []
        fit = await peer.minimize(lambda x: logistic(x, ROWS[name]), ROWS[name][0, :3], callback=path.append)
        return asdict(fit), path, peer.rounds, peer.frames, peer.bytes

    tables = job(**SOLVERS[method]) | {"testbed": {}}
    wrapped = simulate(tables, program=program)
    monkeypatch.setattr(custom, "among_survivors", lambda solve, *arguments: solve(*arguments))
    np.testing.assert_equal(dict(wrapped), dict(simulate(tables, program=program)))


@pytest.mark.parametrize("schedule", MOSTLY_TREE)
def test_unequal_starts_mix_over_the_links_that_are_left(schedule):
    async def program(name, peer):
        return (await peer.minimize(lambda x: squares(x, ROWS[name]), ROWS[name][0, :3])).x

    cuts = [{"from": "a", "to": "b", "after": 3}, {"from": "c", "to": "d", "after": 6}]
    faults = {"protocol": {"schedule": schedule, "max_lost_links": 2}, "testbed": {"cuts": cuts}}
    found = simulate(job(method="gd", step=0.02) | faults, program=program)
    assert found.lost_links == [("a", "b"), ("c", "d")]
    np.testing.assert_allclose(shared_result(found), least_squares(NAMES), atol=1e-8)


@pytest.mark.parametrize("schedule", MOSTLY_TREE)
@pytest.mark.parametrize("after", [0, 1, 5])
def test_a_job_with_columns_fits_the_survivors_rows(schedule, after):
    tables = job(schedule, after, {"columns": ["u", "v", "w", "y"], "size": 3})
    found = simulate(tables, frames(), objective=f"{__file__}:squares")
    for result in found.values():
        assert (result["agents"], result["lost_members"], result["converged"]) == (4, ["c"], True)
        np.testing.assert_allclose(result["x"], least_squares(SURVIVORS), atol=1e-9)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("after", [0, 1])
def test_a_loss_does_not_hide_a_site_that_cannot_use_its_data(schedule, after):
    tables = job(schedule, after, {"columns": ["u", "v", "w", "y"], "size": 3})
    loaded, data = job_of(tables), frames() | {"d": frames()["d"].drop(columns="y")}

    async def part(name, driver):
        site = replace(Site(data[name]), objective=f"{__file__}:squares")
        with pytest.raises(AbortedError):
            await driver.run(site.load(loaded.plan).program)
        return driver.node.opened

    assert play(loaded, {name: partial(part, name) for name in NAMES}) == dict.fromkeys(SURVIVORS, 0)


@pytest.mark.parametrize("schedule", MOSTLY_TREE)
def test_a_site_that_is_lost_before_the_roll_call_takes_its_fault_with_it(schedule):
    solver = {"method": "gd", "step": 0.02, "tolerance": 0, "max_iterations": 60}  # begins with a gradient
    loaded = job_of(job(schedule, 1, {"columns": ["u", "v", "w", "y"], "size": 3}, **solver))
    data = frames() | {"c": frames()["c"].drop(columns="y")}

    async def part(name, driver):
        site = replace(Site(data[name]), objective=f"{__file__}:squares")
        return (await driver.run(site.load(loaded.plan).program))["x"]

    x = shared_result(play(loaded, {name: partial(part, name) for name in NAMES}))
    np.testing.assert_allclose(x, least_squares(SURVIVORS), atol=1e-9)


@pytest.mark.parametrize("loss", [{}, {"testbed": {"cuts": [{"from": "c", "to": "d", "after": 1}]}}])
@pytest.mark.parametrize("averages", [1, 2], ids=["during the loss", "after it"])
def test_exchange_after_a_loss_is_a_clear_error(loss, averages):
    async def program(name, peer):
        for _ in range(averages):
            with suppress(MemberLostError):
                await peer.average(1)
        await peer.exchange(1)
        await peer.average(1)

    tables = job() | {"protocol": {"max_lost_members": 1, "max_lost_links": 1}} | loss
    with pytest.raises(PeerError, match="`exchange` needs every link"):
        simulate(tables, program=program)


@pytest.mark.soak
async def test_a_blocking_peer_names_the_lost(tmp_path, monkeypatch):
    def make_driver(node, *rest):
        cuts = dict.fromkeys(node.neighbours.targets, 1) if node.detector.tolerance.name == "c" else {}
        return FaultyDriver(Faults(cuts, None), None, node, *rest)

    def site(name, invite):
        with prftps.connect(invite.to_text(), state=tmp_path / name, allow_member_loss=True) as peer:
            for _ in range(2):
                with suppress(MemberLostError):
                    peer.average(1)
            return float(peer.average(NAMES.index(name) ** 2)), peer.agents, peer.lost

    monkeypatch.setattr(Agent, "make_driver", make_driver)
    protocol = {"max_lost_members": 1, "lost_after": 2, "timeout": 30}
    with coordinate(list(job_of(job()).graph.edges), tmp_path, {"protocol": protocol}) as coordinator:
        sites = (asyncio.to_thread(site, name, coordinator.invites[name]) for name in NAMES)
        ends = await asyncio.gather(*sites, return_exceptions=True)
    assert "declared this site, c, lost" in str(ends.pop(2))
    assert ends == [(26 / 4, 4, ["c"])] * 4
