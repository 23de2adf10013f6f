"""Graphs, programs and oracles that several test files share."""

import os
import random
from contextlib import suppress
from fractions import Fraction
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import msgspec
import networkx as nx
import numpy as np
import pandas as pd
import pytest

from memory_network import Network
from prftps.core.averaging import Request
from prftps.errors import PrftpsError
from prftps.plan import Plan
from prftps.site.inputs import Site
from prftps_coordinator.job import Job, SiteFiles
from prftps_lab.simulation import play

ROOT = Path(__file__).parent.parent
SCHEDULES = ["push-sum", "tree"]


def skip_outside_ci(reason):
    """Skip a test or module that lacks something. CI has everything, so there it fails instead."""
    if os.environ.get("CI") == "true":
        pytest.fail(f"{reason}, and CI must not skip the tests that need it", pytrace=False)
    pytest.skip(reason, allow_module_level=True)


def require_opendp():
    if find_spec("opendp") is None:
        skip_outside_ci("OpenDP is not installed")


def shared(name):
    """Return the path of a public data set that lies beside the checkout.

    The twelve studies are cgd, colon, lung, pbc and veteran (R's survival); birthwt, epil, Insurance and
    Melanoma (MASS); Exam (mlmRev); and indo_rct and opt (medicaldata). The other data are NIST's Statistical
    Reference Datasets, DataSHIELD's CNSIM, the UCI heart disease data (Janosi, Steinbrunn, Pfisterer and
    Detrano), sample files of haven and readxl, PYPOWER's IEEE systems, and three graphs: Grenoble (6TiSCH
    simulator), GEANT (Internet Topology Zoo) and Coleman's high school (KONECT).
    """
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        skip_outside_ci(f"the public data set {name} is not beside this checkout")
    return path


def long_run(*values):
    """A case for `make soak`, where a quicker one of the same test stays in `make test`."""
    return pytest.param(*values, marks=pytest.mark.soak)


def names(count):
    return [f"agent-{index}" for index in range(count)]


def ring(count, hops=(1,)):
    agents = names(count)
    return [(agents[i], agents[(i + hop) % count]) for i in range(count) for hop in hops]


def random_digraph(count, seed):
    """Strongly connected, by ear decomposition: so not only graphs with a Hamiltonian cycle."""
    rng = random.Random(seed)
    waiting = names(count)
    joined, edges = [waiting.pop()], set()
    while waiting:
        ear = [waiting.pop() for _ in range(rng.randint(1, min(len(waiting), 1 + count // 2)))]
        path = [rng.choice(joined), *ear, rng.choice(joined)]
        edges |= {(path[at], path[at + 1]) for at in range(len(path) - 1)}
        joined += ear
    edges |= {tuple(rng.sample(joined, 2)) for _ in range(rng.choice([0, count // 2, 2 * count]))}
    return sorted(edges)


def entered(values, scale=None):
    """Return values as a request has them: in whole steps, if it has a scale."""
    own = np.array(values, float)
    return scale.steps([own.ravel()], own.size).reshape(own.shape) if scale else own


def averages(inputs, exact=False, scale=None):
    """A program that averages each input in turn, and returns the outcomes."""
    outcomes = []
    for values in inputs:
        outcomes.append((yield Request(partial(entered, values, scale), exact=exact, scale=scale)))
    return outcomes


def averaging_network(edges, inputs, schedule="push-sum", seed=0, exact=False, scale=None, **options):
    """inputs[i] lists agent i's vectors."""
    programs = {
        name: partial(averages, own, exact, scale)
        for name, own in zip(names(len(inputs)), inputs, strict=True)
    }
    return Network(edges, programs, schedule, seed, **options)


def exact_mean(rows):
    return np.array([float(sum(map(Fraction, column)) / len(rows)) for column in np.transpose(rows).tolist()])


def same_bits(arrays):
    return len({np.asarray(array).tobytes() for array in arrays}) == 1


def kinds(results):
    return [type(result) for result in results]


def write_csv(path, columns):
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


def make_plan(task, **tables):
    return msgspec.convert({"name": "test", "task": task, **tables}, Plan).completed()


def take_directly(plan, programs):
    """Run programs on a ring, in the fast simulation. Returns each one's result and number of averages."""

    async def part(program, driver):
        return await driver.run(program), driver.node.position

    parts = {name: partial(part, each) for name, each in zip(names(len(programs)), programs, strict=True)}
    job = Job(plan, nx.DiGraph(ring(len(parts))), dict.fromkeys(parts, SiteFiles()), Path("test"), None)
    return list(play(job, parts, fast=True).values())


def run_sites(plan, sites):
    """Runs the job in memory. Returns the first site's result and the number of averages."""
    agents = names(len(sites))
    ends = take_directly(plan, [site.prepare(plan) for site in sites])
    results = {name: result for name, (result, _) in zip(agents, ends, strict=True)}
    public = [{k: v for k, v in results[name].items() if k != "rows_dropped_here"} for name in agents]
    assert all(repr(result) == repr(public[0]) for result in public)
    return results[agents[0]], ends[0][1]


class View(NamedTuple):
    """What a run shows to its first agent."""

    ends: dict  # each agent's result or error
    steps: list  # of (request, outcome)

    @property
    def end(self):
        return self.ends["agent-0"]

    def opened(self, topic=None):
        return [o.mean for request, o in self.steps if not o.problem and topic in (None, request.topic)]

    @property
    def kinds(self):
        return {kind for request, o in self.steps if not o.problem for kind in request.about.split("\n")}


def watch_run(plan, sites):
    view = View({}, [])

    def watched(name, site):
        try:
            program, outcome = site.load(plan).program, None
            while True:
                request = program.send(outcome)
                outcome = yield request
                if name == "agent-0":
                    view.steps.append((request, outcome))
        except StopIteration as stop:
            view.ends[name] = stop.value
        except PrftpsError as error:
            view.ends[name] = error

    programs = {
        name: partial(watched, name, site) for name, site in zip(names(len(sites)), sites, strict=True)
    }
    with suppress(PrftpsError):  # one agent has stopped alone
        Network(ring(len(sites)), programs, plan.protocol.schedule).run()
    return view


def study_plan(*analyses, levels=None, min_rows=3, schedule="tree", waive=()):
    named = [{"name": str(at), "kind": "regression", **analysis} for at, analysis in enumerate(analyses)]
    task = {"kind": "study", "analyses": named, "levels": levels or {}}
    return make_plan(
        task,
        disclosure={"min_rows": min_rows} | ({"waive": list(waive)} if waive else {}),
        protocol={"schedule": schedule},
    )


def study(parts, *analyses, **options):
    """Each analysis's result, for sites that hold these data frames."""
    result, _ = run_sites(study_plan(*analyses, **options), [Site(part) for part in parts])
    return list(result["analyses"].values())


def column(result, key="coefficients"):
    return np.array(list(result[key].values()))


def read_for(plan, site):
    """The site's table, as this job reads it."""
    return plan.protection.read(site.data, site.rules)
