"""A site's budget and stored noise, over real processes; and what a private job may ask."""

import asyncio
import hashlib
import json
from contextlib import closing

import msgspec
import pandas as pd
import pytest

from prftps import InputError
from prftps.core.exchange import Neighbours
from prftps.site import budget, review
from prftps.site.policy import Policy
from prftps.state.noisy_outputs import StoredNoisyOutputs
from prftps.state.session_file import SessionFile
from prftps_coordinator import audit
from prftps_coordinator.job import job_of
from prftps_lab.testbed import coordinate
from processes import Site, prftps, until
from support import make_plan

NAMES = ["north", "south", "east"]
RING = list(zip(NAMES, [*NAMES[1:], NAMES[0]], strict=True))
FIT = {"name": "fit", "kind": "regression", "formula": "y ~ x"}


def tables(*analyses, epsilon=3.0, **task):
    task = {"kind": "study", "ranges": {"x": [0, 10], "y": [0, 30]}, "analyses": analyses or [FIT], **task}
    return {"task": task, "disclosure": {"epsilon": epsilon}}


def plan_of(*analyses, **keys):
    return make_plan(**tables(*analyses, **keys))


@pytest.fixture
def sites(tmp_path):
    x = pd.Series(range(3000)) % 11
    pd.DataFrame({"x": x, "y": 2 * x + x.index % 7}).to_csv(tmp_path / "rows.csv", index=False)
    for name in NAMES:
        limit = "policy.epsilon = 3.0" * (name != "east")
        (tmp_path / f"{name}.toml").write_text(
            f"data.file = 'rows.csv'\npolicy.approval = 'automatic'\n{limit}"
        )
    found = [Site(tmp_path, name, "--site", tmp_path / f"{name}.toml") for name in NAMES]
    yield found
    for site in found:
        site.kill()


async def test_a_job_is_paid_for_once_through_a_crash_and_the_next_is_refused(tmp_path, sites):
    north, _, east = sites
    with coordinate(RING, tmp_path, tables()):
        for site in sites:
            site.start()
        question = await until(lambda: east.stored("review.json"))
        assert "has no budget" in question["text"]
        await until(lambda: "has epsilon 3 with delta 0.0001 left" in " ".join(north.log.split()))
        assert not north.stored("budget.json")["jobs"]
        await asyncio.to_thread(prftps, "approve", "--state", east.state, question["digest"])
        await until(lambda: north.commitments > 4)
        north.kill()
        assert not north.stored("result.json") and len(north.stored("budget.json")["jobs"]) == 1
        drawn = (north.state / "releases.bin").read_bytes()
        north.start()
        assert [await site.exit_status() for site in sites] == [0] * 3
        assert (north.state / "releases.bin").read_bytes()[:100] == drawn[:100]
        first, *others = (site.stored("result.json") | {"agent": ""} for site in sites)
        assert others == [first] * 2 and first["analyses"]["fit"]["coefficients"]["x"] == pytest.approx(
            2, abs=0.2
        )
        shown = json.loads(prftps("budget", "--state", north.state, "--json").stdout)
        assert (shown["spent"], shown["left"]) == (2.351, 1.639)

        north.start("--start-over")
        assert await north.exit_status() == 2 and "only epsilon 2.12 with delta 1e-06 is left" in north.log
        assert len(north.stored("budget.json")["jobs"]) == 1 and not north.commitments
        assert "read:" not in (north.state / "record.txt").read_text().rpartition("received:")[2]


def test_noise_is_paid_for_and_stored_before_it_is_given_and_is_drawn_once(tmp_path):
    events = []

    def draw():
        events.append("draw")
        return [len(events)]

    first = StoredNoisyOutputs(tmp_path, False, events.append)
    assert [first.once(at, b"query", draw) for at in (0, 1)] == [[2], [3]]
    assert events == [first.run, "draw", "draw"]
    with (tmp_path / "releases.bin").open("ab") as file:
        file.write(b"torn by a power cut")
    again = StoredNoisyOutputs(tmp_path, True, lambda run: None)
    assert again.run == first.run and [again.once(at, b"query", draw) for at in (0, 1, 2)] == [[2], [3], [4]]
    with pytest.raises(InputError, match="other noisy sums"):
        StoredNoisyOutputs(tmp_path, True, lambda run: None).once(1, b"another", draw)
    afresh = StoredNoisyOutputs(tmp_path, False, lambda run: None)
    assert afresh.run != first.run and afresh.once(0, b"query", draw) == [5]


def test_an_earlier_formats_sums_are_never_used_and_the_new_ones_are_paid_for(tmp_path):
    with closing(SessionFile(tmp_path / "releases.bin", "releases", 1)) as file:
        file.begin(0)
        end = file.write_record(0, earlier := b"r" * 16)
        file.write_record(end, msgspec.msgpack.encode((hashlib.sha256(b"query").digest(), [1])))
    paid = []
    for draw in lambda: [2], lambda: [3]:  # after the upgrade, and after a further restart
        assert StoredNoisyOutputs(tmp_path, True, paid.append).once(0, b"query", draw) == [2]
    assert paid[0] == paid[1] != earlier


def test_nothing_is_drawn_if_it_cannot_be_paid_for(tmp_path):
    plan, draws = plan_of(epsilon=0.1), []
    budget.load_budget(tmp_path, Policy(epsilon=0.18, delta=1e-6))
    for run in b"1", b"2", b"2", b"3":
        budget.spend(tmp_path, plan, run)
    assert len(budget.load_budget(tmp_path).jobs) == 3
    releases = StoredNoisyOutputs(tmp_path, False, lambda run: budget.spend(tmp_path, plan, run))
    with pytest.raises(InputError, match="budget refuses"):
        releases.once(0, b"", lambda: draws.append(1))
    assert not draws


def test_a_site_with_a_budget_takes_no_exact_job():
    exact, policy = make_plan(tables()["task"]), Policy(epsilon=5.0)
    assert "only differentially private" in policy.objections(exact, NAMES)[0]
    assert not policy.objections(plan_of(), NAMES) and not Policy().objections(plan_of(), NAMES)
    assert "whole budget" in policy.objections(plan_of(epsilon=6.0), NAMES)[0]


def test_the_review_gives_the_guarantee_in_place_of_the_guard():
    text = " ".join(review.review(plan_of(epsilon=1.0), Neighbours(("a",), ("b",))).split())
    assert "more than 2.72 times as likely" in text and "several rows" in text and "guard" not in text


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"kind": "cox", "formula": "Surv(y, e) ~ x"}, 'kind = "cox"'),
        ({"family": "poisson"}, "a Poisson model"),
        ({"family": "binomial", "link": "log"}, "does not cover"),
        ({"errors": "robust"}, "errors"),
        ({"weight": "w"}, "weight"),
        ({"l2": 0.1}, "l2"),
        ({"family": "binomial", "checks": ["auc"]}, "checks"),
        ({"formula": "y ~ x + (1 | site)"}, "random intercept"),
        ({"formula": "y ~ x + z"}, "a range for 'z'"),
        ({"formula": "y ~ log(x)"}, "no value somewhere in its range"),
        ({"formula": "y ~ x + I(2 * x)"}, "repeats others"),
        ({"kind": "kaplan-meier", "formula": "Surv(y, e) ~ 1", "times": [*range(201)]}, "at most 200"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(keys, named):
    with pytest.raises(msgspec.ValidationError, match="'fit'") as refusal:
        plan_of(FIT | keys)
    assert named in str(refusal.value)


def test_only_a_study_can_be_private():
    with pytest.raises(msgspec.ValidationError, match='only kind = "study"'):
        make_plan({"kind": "mean", "columns": ["x"]}, disclosure={"epsilon": 1.0})
    with pytest.raises(msgspec.ValidationError, match="needs an epsilon"):
        make_plan(tables()["task"], disclosure={"delta": 1e-6})


def test_check_forecasts_the_noise_and_names_who_can_split_the_graph():
    def checked(edges, rows):
        job = job_of({"graph": {"edges": edges, "undirected": True}, **tables(epsilon=1.0)})
        return " ".join(audit.describe(job, audit.audit(job, [], [], rows)).split())

    few, many = checked(RING, 20), checked(RING[:2], 30_000)
    assert "none can split" in few and "outweighs the rows" in few
    assert "can split the graph (south)" in many and "intervals up to 1." in many
