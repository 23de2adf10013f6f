"""One average between running agents, beside the floor and MPyC."""

import json
import sys

import networkx as nx
import zmq

import floors
import processes
from measuring import HERE, SCHEDULES, ms, output, table, target
from prftps_coordinator import cost
from prftps_coordinator.degree import largest_degree
from prftps_lab.testbed import free_port
from processes import NARROW, cluster, seconds_each

LINK_DELAY = 0.02


def model(count, size):
    graph = nx.DiGraph(processes.arcs(count))
    return cost.costs(graph, largest_degree(graph), size)


def average(
    count, schedule, size, repeats, *, delay=None, batches=processes.BATCHES, checkpoints=True, **words
):
    arguments = size, repeats, batches, checkpoints, words
    reports = cluster(
        count, {"protocol": {"schedule": schedule}}, processes.averages, *arguments, delay=delay
    )
    return seconds_each(reports, repeats), reports


def floor(work, count, frame_bytes, repeats, *more):
    arguments = [free_port() for _ in range(count)], zmq.curve_keypair(), frame_bytes, repeats, *more
    return seconds_each(processes.in_processes(work, [arguments] * count), repeats)


def push_sum_floor(count, size, repeats, in_loop=False):
    each = model(count, size)["push-sum"]
    return floor(floors.push_sum, count, each.bytes // each.frames, repeats, each.rounds, in_loop)


def mpyc(count, size, repeats):
    batches = 1 if size * count > 10**6 else processes.BATCHES
    printed = output(
        sys.executable, HERE / "peer_mpyc.py", size, repeats, batches, f"-M{count}", "--no-prss", "--no-log"
    )
    return seconds_each([json.loads(printed)], repeats)


def beside(peer, *times):
    return [f"{ms(each)} ({peer / each:.{2 if peer < 10 * each else 0}f})" for each in times]


def short():
    def rows():
        for count, repeats in ((5, 100), (16, 15)):
            peer = mpyc(count, 10, repeats)
            push, push_unkept, tree, tree_unkept = (
                average(count, schedule, 10, repeats, checkpoints=keep)[0]
                for schedule in SCHEDULES
                for keep in (True, False)
            )
            bare, looped = (push_sum_floor(count, 10, repeats, in_loop) for in_loop in (False, True))
            bare_tree = floor(floors.tree, count, 16 * 10 + 60, repeats)
            times = push, push_unkept, bare, looped, tree, tree_unkept, bare_tree
            yield count, ms(peer), *beside(peer, *times)

    header = (
        *("agents", "MPyC"),
        *("push-sum", "no checkpoints", "its floor", "that under asyncio"),
        *("tree", "no checkpoints", "its floor"),
    )
    table("10 values (in brackets, times faster than MPyC)", header, rows())


def long():
    def rows():
        for count, goal in ((5, 100), (16, 300)):
            peer = mpyc(count, 100_000, 1)
            push, push_narrow = (
                average(count, "push-sum", 100_000, 1, batches=3, **words)[0] for words in ({}, NARROW)
            )
            tree, narrow = (average(count, "tree", 100_000, 5, **words)[0] for words in ({}, NARROW))
            bare, bare_narrow = push_sum_floor(count, 100_000, 1), floor(floors.tree, count, 4 * 100_000, 5)
            work = f"100,000 values in 4-byte words, tree, {count} agents: times faster than MPyC"
            target(work, peer / narrow, at_least=goal)
            yield count, ms(peer), *beside(peer, push, bare, push_narrow, tree, narrow, bare_narrow)

    header = (
        "agents",
        "MPyC",
        "push-sum",
        "its floor",
        "push-sum, 8 bytes",
        "tree",
        "tree, 4 bytes",
        "its floor",
    )
    table("100,000 values (in brackets, times faster than MPyC)", header, rows())


def million():
    def measured(count, schedule, delay=None):
        batches = 1 if schedule == "push-sum" else 3
        seconds, reports = average(count, schedule, 10**6, 1, delay=delay, batches=batches)
        grown = max(report["peak"] - report["before"] for report in reports)
        return seconds, f"{reports[0]['sent'][0]:.0f}", f"{grown:.0f} MB"

    def rows():
        seconds, *rest = measured(5, "push-sum")
        yield 5, "push-sum", ms(seconds), "", *rest
        for count in (5, 16):
            (seconds, *rest), (delayed, *_) = (measured(count, "tree", delay) for delay in (None, LINK_DELAY))
            work = f"1,000,000 values, tree, {count} agents: time with 20 ms links over time without"
            target(work, delayed / seconds, at_most=2)
            yield count, "tree", ms(seconds), ms(delayed), *rest

    table(
        "1,000,000 values",
        ("agents", "schedule", "time", "with 20 ms links", "rounds", "more memory"),
        rows(),
    )


def checkpoints():
    def rows():
        for size, repeats in ((10, 100), (100_000, 2)):
            for schedule in SCHEDULES:
                kept, bare = (
                    average(5, schedule, size, repeats, checkpoints=keep)[0] for keep in (True, False)
                )
                yield f"{size:,}", schedule, ms(kept), ms(bare), f"{kept / bare:.2f}"

    table("Checkpoints, 5 agents", ("values", "schedule", "with", "without", "ratio"), rows())


def idle():
    def rows():
        for schedule in SCHEDULES:
            reports = cluster(5, {"protocol": {"schedule": schedule}}, processes.idle, 10)
            cpu, peak = (max(report[key] for report in reports) for key in ("cpu", "peak"))
            yield schedule, f"{cpu:.2%}", f"{peak:.0f} MB"

    table("An idle custom agent", ("schedule", "of a core", "memory"), rows())


def delay():
    def rows():
        for count in (5, 16):
            for schedule in SCHEDULES:
                seconds, reports = average(count, schedule, 10, 2, delay=LINK_DELAY)
                each = model(count, 10)[schedule]
                _, frames, sent = sum(report["sent"] for report in reports)
                counted = reports[0]["sent"][0], frames, sent
                pairs = zip(counted, (each.rounds, each.frames, each.bytes), strict=True)
                yield (
                    count,
                    schedule,
                    ms(seconds),
                    *(f"{seen:,.0f} ({predicted:,})" for seen, predicted in pairs),
                )

    header = "agents", "schedule", "time", "rounds (model)", "frames (model)", "bytes (model)"
    table("One average of 10 values, with 20 ms on each link", header, rows())
