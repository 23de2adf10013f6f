"""Going on after a lost link or member: seeded schedules of faults, and the cases that have names."""

import inspect
import textwrap
from collections import Counter, deque

import msgspec
import numpy as np
import pytest

import loss_schedules as schedules
from loss_schedules import circulant, complete, draw_scenario, graph, run_checked, tally, was_told
from lossy_network import LOST_AFTER, NAMES, Fault, LossyNetwork, Scenario
from prftps.core import field, frames
from prftps.core.averaging import Problem
from prftps.core.encoding import NARROW
from prftps.core.exchange import Neighbours
from prftps.core.losses import NO_LOSSES, Detector, Losses, Tolerance, decode_losses, decode_probe
from prftps.core.node import Node
from prftps.core.tree import Tree
from prftps.errors import Code, MemberLostError
from support import long_run

A, B, C, D, E, F = NAMES[:6]
FIVE = circulant(5, (1, 2, 4))  # spares two losses
both_schedules = pytest.mark.parametrize("schedule", ["tree", "push-sum"])


@pytest.mark.parametrize("seeds", [range(60), long_run(range(10_000))], ids=["60", "10000"])
def test_seeded_schedules_of_faults(seeds):
    counts, failures = Counter(), {}
    for seed in seeds:
        try:
            counts += tally(run_checked(draw_scenario(seed)))
        except Exception as error:
            failures[seed] = error
    assert not failures
    kinds = "lost a link", "lost a member", "handed over", "MemberLostError", "told", "past the limits"
    assert all(counts[kind] for kind in kinds), counts


# The average in flight when a member is lost.


def survivors_outcomes(network, position):
    assert network.lost_members == {E}
    assert network.retired >= {A, B, C, D}
    return [network.outcomes[name][position] for name in (A, B, C, D)]


def losing_e(schedule, event, delay=0, **settings):
    """All frames in flight are lost with E, so that no survivor gets further than it is."""
    faults = [Fault("crash", E, event, delay), Fault("reset", FIVE, event, delay, 0)]
    return Scenario(FIVE, schedule, max_members=1, faults=faults, **settings)


def before_any_opening(schedule="tree"):
    return losing_e(schedule, ("begun", 0), 20, computing={(E, 0): 4})


def when_one_has_finished(schedule="tree"):
    return losing_e(schedule, ("finished", 0), seed=1)


def when_one_block_is_open(schedule="tree"):
    return losing_e(schedule, ("opened", 0), sizes=(17, 2), seed=1)


@both_schedules
def test_an_average_that_a_survivor_has_is_handed_to_the_others_as_it_is(schedule):
    network = run_checked(when_one_has_finished(schedule))
    assert len(network.handed_over) == 3
    for outcome in survivors_outcomes(network, 0):
        assert (outcome.checked()[0], outcome.agents, outcome.lost) == (31 / 5, 5, ())
    assert {outcome.lost for outcome in survivors_outcomes(network, 1)} == {(E,)}


@both_schedules
def test_an_average_that_nobody_has_opened_is_taken_among_the_survivors(schedule):
    network = run_checked(before_any_opening(schedule))
    assert not network.handed_over
    for outcome in survivors_outcomes(network, 0):
        assert (outcome.checked()[0], outcome.agents, outcome.lost) == (15 / 4, 4, (E,))


@both_schedules
def test_an_average_opened_in_part_fails_at_every_survivor_and_the_next_works(schedule):
    network = run_checked(when_one_block_is_open(schedule))
    for outcome in survivors_outcomes(network, 0):
        with pytest.raises(MemberLostError, match=E):
            outcome.checked()
    assert {outcome.checked()[0] for outcome in survivors_outcomes(network, 1)} == {256 + 15 / 4}


@both_schedules
def test_an_average_that_failed_for_a_value_is_handed_over_as_failed(schedule):
    scenario = when_one_has_finished(schedule)
    scenario.unusable = E, 0
    network = run_checked(scenario)
    assert [outcome.problem for outcome in network.handed_over] == [Problem.UNUSABLE] * 3


def when_a_short_kernel_has_the_sum():
    faults = [Fault("crash", B, ("opened", 0)), Fault("reset", graph(9)[0], ("opened", 0), ticks=0)]
    return Scenario(graph(9)[0], "push-sum", max_members=1, faults=faults)


def test_a_sum_counts_as_opened_before_the_last_round_of_push_sum():
    network = run_checked(when_a_short_kernel_has_the_sum())
    assert {network.outcomes[name][0].problem for name in network.retired} == {Problem.LOST}


def when_second_shares_are_out():
    edges, event = complete(5), ("second shares", 0)
    faults = [Fault("crash", E, event), Fault("reset", edges, event, ticks=0)]
    return Scenario(edges, "push-sum", max_members=1, faults=faults)


def test_an_average_that_a_curious_survivor_could_solve_for_is_not_taken_again():
    network, shares = LossyNetwork(when_second_shares_are_out()), {name: [] for name in NAMES[:5]}

    def note_shares(source, target, data):
        """Each agent sends the same share to all, so whoever has had the second ones has seen these."""
        frame = frames.decode(data)
        if frame.kind is frames.Kind.DATA and frame.label and target == (B if source == A else A):
            shares[source].append(frame.body)

    network.watch = note_shares
    network.run()
    first, second = (
        sum(field.parse(each[at], 4).astype(object) for each in shares.values()) for at in (1, 2)
    )
    alphas, betas = 6 * first, 2 * (6 * second - 5 * first)  # equation (2) backwards, with w = 1/6
    solved = (alphas + betas) % np.array(field.PRIMES, object)[:, None]
    assert NARROW.decode(solved.astype(field.WORD), 1)[2] == 31  # the sum with E
    assert not any(opening.position == 0 for opening in network.openings)
    assert {outcome.problem for outcome in survivors_outcomes(network, 0)} == {Problem.LOST}


def restarting_after_an_opening():
    scenario = when_one_block_is_open()
    scenario.faults += [Fault("crash", name, ("opened", 0), ticks=1) for name in (A, B, C, D)]
    return scenario


def test_a_restart_does_not_forget_an_opening():
    network = run_checked(restarting_after_an_opening())
    assert {outcome.problem for outcome in survivors_outcomes(network, 0)} == {Problem.LOST}


# What is lost, and who is told.


def cutting_a_link(schedule="tree", event="start"):
    """C computes at the end, or a tree that does not use the link would close before it is given up."""
    faults = [Fault("cut", [(A, B)], event)]
    return Scenario(FIVE, schedule, 1, 1, faults, computing={(C, 2): 2 * LOST_AFTER})


@both_schedules
@pytest.mark.parametrize("event", ["start", ("begun", 1), "closing"])
def test_a_cut_link_costs_no_member(schedule, event):
    network = run_checked(cutting_a_link(schedule, event))
    assert (network.lost_links, network.lost_members) == ({network.token(A, B)}, set())
    assert network.retired == set(network.names)


def away_for_long(kind="crash", **limits):
    faults = [Fault(kind, E, ("begun", 1), ticks=2 * LOST_AFTER)]
    return Scenario(FIVE, "tree", faults=faults, computing={(A, 2): 2 * LOST_AFTER}, **limits)


@pytest.mark.parametrize("kind", ["crash", "pause"])
def test_a_member_that_is_away_for_long_costs_no_link(kind):
    network = run_checked(away_for_long(kind, max_links=2))
    assert (network.lost_links, network.retired) == (set(), set(network.names))


@pytest.mark.parametrize("kind", ["crash", "pause"])
def test_a_member_that_was_given_up_is_told_when_it_comes_back(kind):
    network = run_checked(away_for_long(kind, max_members=1))
    assert was_told(network.errors[E])
    assert network.retired == {A, B, C, D}


def test_two_members_that_return_after_the_end_do_not_go_on_together():
    faults = [Fault("crash", name, ("begun", 1), ticks=3 * LOST_AFTER) for name in (D, E)]
    network = run_checked(Scenario(FIVE, "tree", max_members=2, faults=faults, computing={(E, 1): 2}))
    assert (network.retired, set(network.errors)) == ({A, B, C}, {D, E})
    assert {opening.members for opening in network.openings if opening.position} == {frozenset((A, B, C))}


def splitting_in_halves():
    edges = complete(6)
    across = [(a, b) for a, b in edges if (a in (A, B, C)) != (b in (A, B, C))]
    return Scenario(edges, "tree", max_members=3, faults=[Fault("cut", across)])


def test_neither_half_goes_on_even_if_the_limit_would_let_it():
    network = run_checked(splitting_in_halves())
    assert not network.openings
    assert any(error.code is Code.LOST and "half" in str(error) for error in network.errors.values())


def test_a_cut_link_costs_no_member_when_answers_are_slower_than_questions():
    def detector(name, sources, targets):
        secrets = {other: "".join(sorted((name, other))).encode() for other in (A, B, C)}
        return Detector(Tolerance(1, 1, LOST_AFTER, name, secrets), Neighbours(sources, targets), 1)

    sender, receiver = detector(A, (B,), (B, C)), detector(B, (A, C), (A,))
    losses, under_way = NO_LOSSES, deque([[], [], []])  # three ticks, and it asks every two
    for _ in range(2 * LOST_AFTER):
        receiver.hear(C)
        losses, questions = receiver.tick(1, losses)
        under_way.append([sender.hear_probe(question) for question in questions])
        for answer in under_way.popleft():
            receiver.hear_probe(answer)
    assert (receiver.cut(losses), losses.members) == ([(A, B)], ())


# What the others learn of a lost link.


def frames_of(scenario):
    network, sent = LossyNetwork(scenario), []
    network.watch = lambda source, target, data: sent.append(data)
    return network.run(), sent


def check_links_are_nameless():
    """The same link is cut in two jobs. Only the secret of its two ends may decide what it is called."""
    tokens = []
    for seed in (1, 2):
        scenario = cutting_a_link()
        scenario.seed = seed
        network, sent = frames_of(scenario)
        assert not any(name.encode() in data for name in NAMES for data in sent)
        decoded = [frames.decode(data) for data in sent]
        probes = [decode_probe(frame.body) for frame in decoded if frame.kind is frames.Kind.PROBE]
        (token,) = {probe.link for probe in probes}
        assert {decode_losses(frame.losses) for frame in decoded if frame.losses} == {Losses(links=(token,))}
        assert {msgspec.structs.astuple(probe)[2:] for probe in probes} == {(0,), (1,)}
        for name, node in network.nodes.items():
            assert node.detector.cut(node.losses) == ([(A, B)] if name in (A, B) else [])
        tokens.append(token)
    assert tokens[0] != tokens[1]


def test_neither_a_probe_nor_a_lost_link_names_an_agent():
    check_links_are_nameless()


def test_a_token_without_its_secret_would_name_the_link(monkeypatch):
    rewrite(monkeypatch, Tolerance.token, "secret + source.encode()", "(source + target).encode()")
    with pytest.raises(AssertionError):
        check_links_are_nameless()


# Each check fails without the line that it guards.


def rewrite(monkeypatch, method, old, new):
    source, module = textwrap.dedent(inspect.getsource(method)), inspect.getmodule(method)
    assert source.count(old) == 1
    defined = {}
    exec(source.replace(old, new), vars(module), defined)
    owner, name = method.__qualname__.split(".")
    monkeypatch.setattr(getattr(module, owner), name, defined[name])


MUTATIONS = {
    "an outcome names the lost": (
        (Node._run_attempt, "outcome._replace(lost=lost) if lost else outcome", "outcome"),
        before_any_opening,
        schedules.check_exact,
    ),
    "a holder passes its outcome on": (
        (Node._hand_over, "handing(self._journal.read(position).outcome)", "handing(None)"),
        when_one_has_finished,
        schedules.check_agreed,
    ),
    "an opened average is not taken again": (
        (Node._run_attempt, "max(resume_state.oldest, resume_state.opened_before)", "resume_state.oldest"),
        when_one_block_is_open,
        schedules.check_opened_once,
    ),
    "the root notes its opening": (
        (Tree.totals, "if bodies[-1]:", "if False:"),
        when_one_block_is_open,
        schedules.check_opened_once,
    ),
    "a second share counts as an opening": (
        (Node._run_attempt, "self._inboxes, HARMLESS_FRAMES", "{}, HARMLESS_FRAMES"),
        when_second_shares_are_out,
        schedules.check_not_solvable_twice,
    ),
    "a restarted agent may have opened": (
        (Node.__init__, "Openings(journal.committed)", "Openings(0)"),
        restarting_after_an_opening,
        schedules.check_opened_once,
    ),
    "most members must be left": (
        (Node._run_attempt, "if agents <= len(lost):", "if False:"),
        splitting_in_halves,
        schedules.check_one_group,
    ),
    "losses spread": (
        (Node.receive, "if merged != self.losses:", "if False:"),
        cutting_a_link,
        schedules.check_ends,
    ),
    "closing begins again after a loss": (
        (Node._take_losses, "self.barrier.begin_again(self.remaining.sources)", "pass"),
        lambda: cutting_a_link("push-sum", "closing"),
        schedules.check_ends,
    ),
    "a sender answers for its link": (
        (Detector.hear_probe, "probe = replace(probe, answer=self._incarnation)", "pass"),
        cutting_a_link,
        schedules.check_nothing_else_lost,
    ),
    "a sender has time to dial": (
        (Detector._judged, "silence.answered_at - silence.answering_since >= lost_after / 3", "True"),
        lambda: away_for_long(max_links=2),
        schedules.check_nothing_else_lost,
    ),
    "the lost get heartbeats": (
        (Node.heartbeat, "self.neighbours.targets if", "self.remaining.targets if"),
        lambda: away_for_long(max_members=1),
        schedules.check_told,
    ),
}


@pytest.mark.parametrize("line", MUTATIONS)
def test_a_check_fails_without_its_line(monkeypatch, line):
    change, scenario, check = MUTATIONS[line]
    run_checked(scenario())
    rewrite(monkeypatch, *change)
    network = LossyNetwork(scenario()).run()
    with pytest.raises(AssertionError):
        check(network)
