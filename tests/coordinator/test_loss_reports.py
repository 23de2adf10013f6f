"""What the coordinator does for jobs that may lose links or members, with no sockets or clock."""

import pytest
from msgspec import ValidationError
from msgspec.structs import replace

from prftps.daemon.coordinator_link import _check_link_secrets
from prftps.errors import MendableError
from prftps.lifecycle import LossReport, Report
from prftps.net.address import Address
from prftps.net.outlink import Target
from prftps.packing import pack
from prftps.site import review
from prftps_coordinator.job_queue import QueuedJob
from prftps_coordinator.job_states import JobStates
from prftps_coordinator.members import OUT_OF_REACH, CoordinatorState, Presence
from support import make_plan

SITES = "abcde"
ROSTER = {name: name.encode() * 16 for name in SITES}
MEMBERS, LINKS = {"max_lost_members": 2}, {"max_lost_links": 1}


def queued(number, sites=SITES, **protocol):
    plan = make_plan({"kind": "custom"}, protocol=protocol)
    edges = [(source, target) for source in sites for target in sites if source != target]
    return QueuedJob(number, f"job-{number}", pack(plan), edges, {name: ROSTER[name] for name in sites})


class Desk:
    """A coordinator that serving sites call."""

    def __init__(self, *jobs):
        self.now, self.states = 1000.0, JobStates(CoordinatorState(b"", b"", None, {}), Presence())
        self.states.follow(list(jobs), set(), ROSTER)

    def call(self, names, job, stage="ready", served=False, lost="", cut="", down="", **more):
        """Each of these sites calls. Returns the last one's answer."""
        for name in names:
            losses = LossReport(job.id, tuple(lost), tuple(cut)) if job else None
            report = Report(name.encode(), job and job.id, stage, losses=losses, **more)
            self.states.hear(name, Target(name.encode() * 32, Address(name, 1)), 0, served, report, self.now)
            self.states.hear_of_links(name, list(down), self.now)
        return self.states.answer(name, self.now)

    def state(self, job):
        return self.states.state(job, self.now)


def test_only_the_two_ends_of_a_link_share_its_secret_and_only_in_that_job():
    jobs = [queued(0, **LINKS), queued(1, **LINKS)]
    told = [(job, name, *each) for job in jobs for name in SITES for each in job.link_secrets(name).items()]
    assert all(job.link_secrets(other)[name] == secret for job, name, other, secret in told)
    assert len({secret for *_, secret in told}) == 2 * 10
    assert queued(0).link_secrets("a") == {}


def test_an_agent_refuses_an_assignment_that_lacks_a_secret():
    offer = Desk(job := queued(0, **LINKS)).call(SITES, job)
    _check_link_secrets(offer)
    with pytest.raises(MendableError, match="earlier release"):
        _check_link_secrets(replace(offer, link_secrets={"a": bytes(16)}))


def test_the_neighbours_are_kept_back_until_all_are_ready_and_never_again():
    desk = Desk(job := queued(0, **MEMBERS))
    assert desk.call("abcd", job).held_for == "start"
    desk.call("e", job, "approval")
    assert ((offer := desk.call("a", job)).held_for, offer.missing) == ("approval", list("bcde"))
    desk.now += OUT_OF_REACH * 2
    assert desk.call("abcd", job).held_for == "start"  # nobody waits for ever for one that has gone
    assert not desk.call("e", job).missing
    desk.now += OUT_OF_REACH * 2
    assert not desk.call("a", job, "preparing").missing


def test_a_restored_coordinator_learns_that_the_job_has_begun():
    desk = Desk(job := queued(0, **MEMBERS))
    desk.call(SITES, job, "preparing")
    assert desk.call("a", job, "stopped", served=True).missing
    assert not desk.call("b", job, served=True).missing


def test_a_job_that_may_lose_only_links_is_not_held():
    assert not Desk(job := queued(0, **LINKS)).call(SITES, job, "approval").missing


def test_no_site_is_moved_out_of_a_job_that_has_begun_and_the_absent_hold_nothing_up():
    desk = Desk(job := queued(0, **MEMBERS), other := queued(1, "abc"))
    desk.call(SITES, job)
    desk.now += OUT_OF_REACH * 2
    assert desk.call("abcd", job, down="e").id == job.id
    assert (desk.state(job), desk.states.absent_from(job, desk.now)) == ("running", [])
    desk.call("abcd", job, lost="e")
    assert desk.call("abcd", None, ended=(job.id, "done")) and desk.call("a", None).id == other.id


def test_a_site_outside_a_job_that_has_begun_does_not_wait_for_its_members():
    desk = Desk(queued(0, "bde"), job := queued(1, "abc", max_lost_members=1), queued(2, "de"))
    desk.call("de", None, "preparing")
    desk.call("abc", job)
    desk.call("a", job, "paused")
    assert [desk.call(name, job).number for name in "bc"] == [1, 1]
    assert desk.call("d", None, "preparing").number == 2


def test_sites_that_start_over_wait_for_each_other_again_and_are_all_told_at_once():
    desk = Desk(job := queued(0, **MEMBERS))
    desk.call(SITES, job)
    desk.call("abcd", job, "stopped", lost="e", ended=(job.id, "done"))
    desk.now += OUT_OF_REACH * 2
    assert desk.call("abcd", job, served=True, starts_over=True).held_for == "start"
    assert desk.states.starting == [job]
    offer = desk.call("eab", job, served=True, starts_over=True)
    assert (offer.missing, desk.states.starting, desk.states.losses.of(job)) == ([], [job, job], ([], []))


def test_a_study_cannot_ask_to_lose_members():
    with pytest.raises(ValidationError, match='only for kind = "custom"'):
        make_plan({"kind": "mean", "columns": ["x"]}, protocol=MEMBERS)


def test_beyond_its_limit_the_job_names_the_absent():
    desk = Desk(job := queued(0, **MEMBERS))
    desk.call(SITES, job)
    desk.now += OUT_OF_REACH * 2
    desk.call("ab", job)
    assert desk.states.waits(job, desk.now) == dict.fromkeys("cde", "is out of reach")


def test_the_advice_to_go_on_without_the_absent_includes_the_lost():
    desk = Desk(job := queued(0, max_lost_members=1))
    desk.call(SITES, job)
    desk.call("abcd", job, lost="e")
    desk.now += OUT_OF_REACH * 2
    desk.call("abc", job, lost="e", down="de")
    assert (desk.states.absent_from(job, desk.now), desk.states.cannot_reach("a")) == (["d", "e"], ["d"])


@pytest.mark.parametrize("outcome", ["done", "failed"])
@pytest.mark.parametrize("witnesses", ["e", "a", "abc"])
def test_a_lost_members_ending_does_not_end_the_job(outcome, witnesses):
    desk = Desk(job := queued(0, **MEMBERS))
    desk.call(SITES, job)
    desk.call(witnesses, job, lost="e")
    desk.call("e", job, lost="e" * (witnesses == "e"), ended=(job.id, outcome))
    assert desk.state(job) == "running"
    desk.call("a", job, lost="e", ended=(job.id, outcome))
    assert desk.state(job) == outcome


def test_a_few_that_are_cut_off_together_cannot_give_up_the_others():
    desk = Desk(job := queued(0, **MEMBERS))
    desk.call(SITES, job)
    desk.call("de", job, lost="ab")
    assert not desk.call("a", job).is_given_up
    desk.call("abc", job, lost="de")
    assert desk.call("d", job, lost="ab").is_given_up and desk.states.losses.of(job).members == ["d", "e"]


def test_a_site_that_was_given_up_is_told_once_and_then_gets_its_next_job():
    desk = Desk(job := queued(0, **MEMBERS), other := queued(1))
    desk.call(SITES, job)
    desk.call("abcd", job, lost="e")
    assert desk.call("e", None).is_given_up
    offer = desk.call("e", None, ended=(job.id, "failed"))
    assert (offer.id, offer.is_given_up, offer.account.unreported) == (other.id, False, (other.id,))


@pytest.mark.parametrize(("down", "turn"), [("b", 0), ("bd", 1)])
def test_a_job_is_stuck_on_dead_links_only_beyond_its_limit(down, turn):
    desk = Desk(job := queued(0, **LINKS), queued(1, "ace"))
    for _ in range(int(OUT_OF_REACH) + 2):
        desk.now += 1
        desk.call("bcde", job)
        offer = desk.call("a", job, down=down)
    assert (offer.number, desk.state(job)) == (turn, "queued" if turn else "running")


def test_lost_links_are_known_by_their_ends_after_the_job_too():
    desk = Desk(job := queued(0, **LINKS), other := queued(1, **LINKS))
    desk.call("b", job, cut="a", ended=(job.id, "done"))
    desk.call("b", other)
    assert (desk.states.losses.of(job).links, desk.states.losses.of(other).links) == ([("a", "b")], [])


def test_a_site_is_told_what_it_agrees_to_with_each_key():
    for protocol, said in ((LINKS, [True, False]), (MEMBERS, [False, True]), ({}, [False, False])):
        offer = Desk(job := queued(0, **protocol)).call(SITES, job)
        for text in (review.summary(job.plan), " ".join(review.review(job.plan, offer.neighbours).split())):
            assert ["No sum changes" in text, "may work out its part" in text] == said
