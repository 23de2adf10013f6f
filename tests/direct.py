"""Drives programs with no network: it sums their requests as the protocol would, many times faster."""

import json
import math

import msgspec
import numpy as np

from prftps.core.averaging import Outcome, Problem
from prftps.core.encoding import GRID, LIMIT

MAX_AVERAGES = 50_000  # a program that asks for more is taken to hang


def outcome_of(requests):
    first, agents = requests[0], len(requests)
    assert len({(request.topic, request.exact, request.divisor) for request in requests}) == 1
    values = np.array([request.compute() for request in requests], float).reshape(agents, -1)
    usable = (np.abs(values) < (math.inf if first.exact else LIMIT)).all(axis=0)
    if first.parts:
        parts = np.repeat(np.arange(len(first.parts)), first.parts)
        values[:, np.isin(parts, parts[~usable])] = np.nan
    elif not usable.all():
        return Outcome(np.empty(0), np.empty(0), Problem.UNUSABLE, agents, 0)
    if not first.exact:
        values = np.rint(values / GRID) * GRID
    total = values.astype(np.longdouble).sum(axis=0) / (first.divisor or agents)
    # A complete graph, which mixes in one round.
    pulls = [] if first.shown is None else [request.shown - first.shown for request in requests]
    mixed = first.shown + np.mean(pulls, axis=0) if pulls else np.empty(0)
    return Outcome(total.astype(float), mixed, None, agents, 0)


@np.errstate(all="ignore")
def run_directly(programs):
    """The first program's result, and the number of averages."""
    outcome = None
    for averages in range(MAX_AVERAGES):
        try:
            requests = [program.send(outcome) for program in programs]
        except StopIteration as stop:
            return stop.value, averages
        outcome = outcome_of(requests)
    raise AssertionError("the program does not end")


def study_directly(plan, sites):
    """The result, as result.json has it."""
    found, _ = run_directly([site.prepare(plan) for site in sites])
    return json.loads(msgspec.json.encode(found))
