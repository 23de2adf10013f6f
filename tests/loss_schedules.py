"""Draws schedules of faults for `lossy_network.py`, and says what must hold after each."""

import random
from collections import Counter
from fractions import Fraction
from functools import cache
from itertools import combinations, permutations

from lossy_network import FOREVER, LOST_AFTER, NAMES, Fault, LossyNetwork, Scenario
from prftps.core.averaging import Problem
from prftps.errors import Code

BRIEF = 3  # ticks away, in all, that must cost no member: with the time to dial, over half of `lost_after`
_TICKS_TO_BE_TOLD = 4  # one for a heartbeat, and the rest for those that resets take


def circulant(count, hops):
    return [(NAMES[at], NAMES[(at + hop) % count]) for at in range(count) for hop in hops]


def complete(count):
    return list(permutations(NAMES[:count], 2))


def connectivity(edges):
    """Count the fewest agents without which some other cannot reach another."""
    names = {source for source, _ in edges}
    for count in range(len(names) - 1):
        for removed in combinations(names, count):
            for start in (left := names - set(removed)):
                reached = {start}
                while more := {b for a, b in edges if a in reached and b in left} - reached:
                    reached |= more
                if reached != left:
                    return count
    return len(names) - 1


def spare(edges):
    return min(connectivity(edges) - 1, connectivity(edges + [(b, a) for a, b in edges]) - 2)


@cache
def graph(number):
    """Return a graph and how many losses it can spare. Most are irregular, so that kernels differ."""
    regular = [
        circulant(5, (1, 2)),
        circulant(5, (1, 2, 4)),
        circulant(6, (1, 2, 4)),
        circulant(8, (1, 2, 4)),
    ]
    if number < len(regular):
        return regular[number], spare(regular[number])
    draw = random.Random(number)
    edges, wanted = complete(5 + number % 2), 1 + (number % 3 > 0)
    for edge in draw.sample(edges, len(edges)):
        if spare(fewer := [other for other in edges if other != edge]) >= wanted:
            edges = fewer
    return edges, wanted


def draw_scenario(seed):
    draw = random.Random(f"schedule {seed}")
    edges, room = graph(draw.randrange(12))
    max_members = draw.choice([0, *range(1, room + 1), 1])
    max_links = draw.randint(max_members == 0, room - max_members)
    sizes = tuple(draw.choice((1, 2, 2, 10, 17)) for _ in range(draw.choice((1, 2, 2, 3))))
    schedule, pace = draw.choice(("tree", "tree", "push-sum")), draw.choice((100, 300, FOREVER))
    scenario = Scenario(edges, schedule, max_links, max_members, sizes=sizes, pace=pace, seed=seed)
    names = scenario.names

    def add(kind, what, ticks=FOREVER):
        position = draw.randrange(len(sizes))
        events = ["start", "closing", *[(stage, position) for stage in ("begun", "opened", "finished")]]
        events += [("begun", position), "settled", *(["loss"] * 4 if scenario.faults else [])]
        event = draw.choice(events)
        delay = draw.randrange(draw.choice((1, 8, 40, 300 if event in ("start", "loss") else 80)))
        scenario.faults.append(Fault(kind, what, event, delay, ticks))

    def long():
        return draw.choice((FOREVER, draw.randint(LOST_AFTER - 2, 2 * LOST_AFTER + 4)))

    def lose_member():
        name = draw.choice(names)
        if draw.random() < 0.75:
            add(draw.choice(("crash", "crash", "pause")), name, long())
        else:  # mute, deaf or both
            ends = draw.choice(([0], [1], [0, 1]))
            add("cut", [edge for edge in edges if any(edge[end] == name for end in ends)])

    def lose_links(most):
        source, target = draw.choice(edges)
        both = most > 1 and (target, source) in edges and draw.random() < 0.5
        add("cut", [(source, target), (target, source)][: 1 + both], long())
        return 1 + both

    links, members = (limit - (limit > 0 and draw.random() < 0.15) for limit in (max_links, max_members))
    if draw.random() < 0.2:
        match draw.randrange(4):
            case 0:
                links += draw.randint(1, 3)
            case 1:
                members += draw.randint(1, 2)
            case beyond:
                if beyond == 3 and draw.random() < 0.3:  # limits that a coordinator would refuse
                    scenario.edges, scenario.max_links, scenario.max_members = (edges := complete(6)), 0, 3
                    names, links, members = scenario.names, 0, 0
                side = draw.sample(names, len(names) // 2)
                add("cut", [(a, b) for a, b in edges if (a in side) != (b in side)], long())
    while links > 0 or members > 0:
        if draw.randrange(links + members) < links:
            links -= lose_links(links)
        else:
            lose_member()
            members -= 1

    brief, may_stay_long = BRIEF, not scenario.max_members
    for _ in range(draw.choice((0, 1, 1, 2, 3))):
        kind = draw.choice(("reset", "crash", "crash", "pause"))
        if kind == "reset":
            add(kind, draw.sample(edges, draw.choice((1, 3, len(edges)))), 0)
        elif may_stay_long and draw.random() < 0.5:
            add(kind, draw.choice(names), draw.randint(LOST_AFTER - 2, 2 * LOST_AFTER))
            may_stay_long = False
        elif brief:
            add(kind, draw.choice(names), ticks := draw.randint(1, brief))
            brief -= ticks
    if draw.random() < 0.15:
        scenario.unusable = draw.choice(names), draw.randrange(len(sizes))
    if draw.random() < 0.3:
        scenario.computing[draw.choice(names), draw.randint(0, len(sizes))] = draw.randint(1, 2 * LOST_AFTER)
    return scenario


def harm(network):
    """Return the members that the faults may cost, and the links."""
    scenario, members, links = network.scenario, set(), set()
    for fault in network.struck:
        if fault.kind == "cut":
            ends = set.intersection(*map(set, fault.what))
            if len(ends) == 1 and scenario.max_members:
                members |= ends
            else:
                links |= set(fault.what)
        elif fault.ticks > BRIEF and (scenario.max_members or fault.ticks == FOREVER):
            members.add(fault.what)
    return members, links


def is_within_limits(network):
    members, links = harm(network)
    return len(members) <= network.scenario.max_members and len(links) <= network.scenario.max_links


def check_exact(network):
    """Each outcome, even at a member that is then lost, is the mean over the members that it says."""
    scenario, means = network.scenario, {}
    for name, position, outcome in network.given:
        members = [member for member in network.names if member not in outcome.lost]
        assert name in members
        assert outcome.agents == len(members)
        if outcome.problem is Problem.LOST:
            assert outcome.lost
        elif scenario.unusable in [(member, position) for member in members]:
            assert outcome.problem is Problem.UNUSABLE
        else:
            if (key := (position, outcome.lost)) not in means:
                columns = zip(*(scenario.input(member, position).tolist() for member in members), strict=True)
                means[key] = [float(sum(map(Fraction, column)) / len(members)) for column in columns]
            assert outcome.mean.tolist() == means[key]


def check_agreed(network):
    """All whom nobody gave up have the same outcome of each average, and the same `lost`."""
    survivors = [outcomes for name, outcomes in network.outcomes.items() if name not in network.lost_members]
    for position in range(len(network.scenario.sizes)):
        got = [outcomes[position] for outcomes in survivors if position < len(outcomes)]
        assert len({(each.problem, each.lost, each.mean.tobytes()) for each in got}) <= 1


def check_opened_once(network):
    """Once an agent has held the sum of a block, no block of that average is summed over fewer with it.

    So only a member that is then given up can have held another sum than the survivors: they cannot know.
    """
    for first, second in permutations(network.openings, 2):
        if first.position == second.position and second.members < first.members:
            assert first.agent not in second.members, (first, second)


def check_not_solvable_twice(network):
    """Once a member's second share in push-sum has reached a survivor, no such sum is opened without it."""
    for agent, position, source in network.second_shares:
        for opening in network.openings:
            if opening.position == position and agent in opening.members:
                assert source in opening.members, (agent, source, opening)


def check_one_group(network):
    """The sets over which sums are opened only shrink, from one average to the next, and are majorities."""
    sums = {(opening.position, opening.members) for opening in network.openings}
    in_order = [members for _, members in sorted(sums, key=lambda each: (each[0], -len(each[1])))]
    for earlier, later in combinations(in_order, 2):
        assert later <= earlier
    assert all(2 * len(members) > len(network.names) for members in in_order)


def check_ends(network):
    """Within the limits, each member that no fault took has every outcome, and closes with no error.

    As in a job with no losses, those who know that all have finished wait only a moment for one who is away.
    So after a long absence in closing, some may have every outcome and still time out.
    """
    if is_within_limits(network):
        was_long_away = any(f.kind != "cut" and BRIEF < f.ticks < FOREVER for f in network.struck)
        may_be_left = was_long_away and not network.scenario.max_members and network.retired
        for name in set(network.names) - harm(network)[0]:
            assert len(network.outcomes[name]) == len(network.scenario.sizes), (name, network.errors)
            assert name in network.retired or may_be_left, (name, network.errors)


def check_nothing_else_lost(network):
    """Within the limits, a brief absence costs no member, and no absence or computing costs a link."""
    if is_within_limits(network):
        cut = [edge for fault in network.struck if fault.kind == "cut" for edge in fault.what]
        assert network.lost_links <= {network.token(*edge) for edge in cut}
        assert network.lost_members <= harm(network)[0]


def check_told(network):
    """A member that was given up stops as soon as it hears a survivor, and its error says why."""
    assert max(network.untold.values(), default=0) <= _TICKS_TO_BE_TOLD
    for name, node in network.nodes.items():
        if name in node.losses.members:
            assert was_told(network.errors[name])


def was_told(error):
    return getattr(error, "code", None) is Code.LOST and "lost, and went on without it" in str(error)


CHECKS = (
    check_exact,
    check_agreed,
    check_opened_once,
    check_not_solvable_twice,
    check_one_group,
    check_ends,
    check_nothing_else_lost,
    check_told,
)


def run_checked(scenario):
    network = LossyNetwork(scenario).run()
    for check in CHECKS:
        check(network)
    return network


def tally(network):
    return Counter(
        {
            "schedules": 1,
            "lost a link": bool(network.lost_links),
            "lost a member": bool(network.lost_members),
            "handed over": any(outcome.problem is not Problem.LOST for outcome in network.handed_over),
            "MemberLostError": any(outcome.problem is Problem.LOST for *_, outcome in network.given),
            "told": any(map(was_told, network.errors.values())),
            "past the limits": not is_within_limits(network),
        }
    )
