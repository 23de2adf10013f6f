"""Puts a job to its site, and waits for the answer from whichever way it comes."""

import asyncio
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from prftps import storage
from prftps.bootstrap import Assignment
from prftps.core import frames
from prftps.daemon.agent import Agent
from prftps.daemon.tracker import Tracker
from prftps.errors import InputError, PrftpsError
from prftps.site import approval, review
from prftps.site.budget import NO_BUDGET, Budget, load_budget
from prftps.site.policy import Policy

log = logging.getLogger("prftps")

RUN_BEFORE = (
    "this site has run this same job before. It would send its sums and pay any cost again, "
    "as when the coordinator was restored from a backup: ask the operator whether that is meant"
)
_POLL = 0.1
_REPLIES = {"y": True, "yes": True, "n": False, "no": False}


async def seek_consent(agent: Agent, policy: Policy | None, risks: Sequence[str] = ()) -> None:
    """Wait until the site has approved the job. `risks` are those that only a person may accept."""
    options, known = agent.options, agent.assignment
    assert known is not None
    plan, neighbours = known.plan, known.neighbours
    mandate, risks, cost = options.mandate, [*risks, *agent.tracker.risks()], None
    if is_repeat := is_a_repeat(agent.tracker, plan.digest, load_budget(options.state)):
        risks.append(RUN_BEFORE)
    needs_a_person = is_repeat and not mandate.is_a_fresh_word
    if price := plan.protection.cost:
        budget = load_budget(options.state, policy).without(agent.noisy_outputs.run)
        budget.check(plan.name, price)
        cost, risks = budget.in_words(price), [*risks, *([] if budget.allowed else [NO_BUDGET])]
    policy = policy or mandate.default_policy(plan)
    accepted = options.accept is not None and options.accept.strip().lower() == plan.digest
    if policy or needs_a_person:
        text = review.review(plan, neighbours, risks, cost, policy)
        log.info("%s", text)
        if policy:
            policy.check(plan, neighbours.names)
    else:
        log.info("%s", review.summary(plan))
        for warning in plan.protection.warnings():
            log.warning("%s", warning)
    if options.accept is not None and not accepted and not mandate.may_ask_about_others(policy):
        raise InputError(
            f"the job's digest is {plan.digest}, not the one given to --accept: it is another job, or it has "
            "changed. Review it, and accept that digest"
        )
    if policy is None and not needs_a_person:
        for risk in risks:
            log.warning("%s", risk)
        return agent.record.note("approved", "by starting the agent, which has no site file")

    subject = subject_of(options.invite.job, known)
    question = approval.Question(plan.name, plan.digest, subject, text, list(risks))
    if (earlier := approval.answer_to(options.state, question)) is False:
        raise approval.declined(options.state, question)
    if earlier:
        how = "earlier"
    elif accepted and not needs_a_person:
        how = "with --accept"
        storage.save(options.state / approval.ANSWER, question.answered(True))
    elif policy and policy.approval == "automatic" and not (risks or plan.protection.manual_review_reasons()):
        how = "automatically, by the policy"
    else:
        how = await _ask(agent, question)
    if not agent.has_run:
        approval.make_revocable(options.state, question)
        agent.approved = question
    approval.close(options.state, approved=True)
    agent.record.note(
        "approved", "; in spite of: ".join([how, *plan.protection.manual_review_reasons(), *risks])
    )


def is_a_repeat(tracker: Tracker, digest: str, budget: Budget) -> bool:
    """Tell whether an earlier job with this digest gave a result here, or was paid for."""
    outcomes = set(tracker.outcomes_of(digest))
    return "done" in outcomes or (bool(outcomes) and any(job.digest == digest for job in budget.jobs))


def subject_of(network: bytes, known: Assignment) -> bytes:
    """Hash what an answer is about.

    With the ticket, an answer never passes to a job that a restored coordinator gives the same number.
    """
    job = frames.job_id(network, known.number) + known.ticket
    return approval.subject_of(job, known.plan.digest, known.neighbours)


async def _ask(agent: Agent, question: approval.Question) -> str:
    folder = agent.options.state
    storage.save(folder / approval.QUESTION, question)
    agent.enter("review")
    # A warning, so that a Python program that shows no other logs still says why it waits.
    log.warning(
        "the job awaits approval: prftps approve --state %s %s (or review, or decline)",
        folder,
        question.digest,
    )
    with _terminal(folder, question) as typed:
        while (approved := approval.answer_to(folder, question)) is None:
            try:
                agent.raise_any_failure()
            except PrftpsError:
                approval.close(folder, approved=False)
                raise
            await asyncio.sleep(_POLL)
    if not approved:
        raise approval.declined(folder, question)
    return "on the terminal" if typed else "with prftps approve"


@contextmanager
def _terminal(folder: Path, question: approval.Question) -> Iterator[list[bool]]:
    """Takes a yes or a no from the terminal, if there is one. The list then holds it."""
    typed: list[bool] = []
    if not _has_terminal():
        yield typed
        return
    loop, keyboard = asyncio.get_running_loop(), sys.stdin.fileno()

    def prompt() -> None:
        print("Approve this job? [yes/no] ", end="", file=sys.stderr, flush=True)

    def read() -> None:
        line = b""
        with suppress(OSError):  # the terminal has gone
            line = os.read(keyboard, 1024)
        reply = _REPLIES.get(line.decode(errors="replace").strip().lower())
        if line and reply is None:
            return prompt()
        loop.remove_reader(keyboard)
        if reply is not None:
            typed.append(reply)
            approval.answer(folder, question.digest, reply)

    prompt()
    was_blocking = os.get_blocking(keyboard)
    loop.add_reader(keyboard, read)
    os.set_blocking(keyboard, was_blocking)  # uvloop changes it, for the output and the user's shell too
    try:
        yield typed
    finally:
        loop.remove_reader(keyboard)


def _has_terminal() -> bool:
    """Tell whether a person can answer on the terminal.

    A shell would stop a background job that read from it.
    """
    if sys.stdin is None or not sys.stdin.isatty():
        return False
    with suppress(OSError):  # it is not this process's controlling terminal
        return os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()
    return True
