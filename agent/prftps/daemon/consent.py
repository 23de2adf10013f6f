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
from prftps.errors import InputError, PrftpsError
from prftps.site import approval, review
from prftps.site.budget import NO_BUDGET, load_budget
from prftps.site.policy import Policy

log = logging.getLogger("prftps")

_POLL = 0.1
_REPLIES = {"y": True, "yes": True, "n": False, "no": False}


async def seek_consent(agent: Agent, policy: Policy | None, risks: Sequence[str] = ()) -> None:
    """Wait until the site has approved the job. `risks` are those that only a person may accept."""
    options, known = agent.options, agent.assignment
    assert known is not None
    plan, neighbours = known.plan, known.neighbours
    if serving := agent.process.serving:
        risks = [*risks, *serving.risks()]
    cost = None
    if price := plan.protection.cost:
        budget = load_budget(options.state, policy).without(agent.noisy_outputs.run)
        budget.check(plan.name, price)
        cost, risks = budget.in_words(price), [*risks, *([] if budget.allowed else [NO_BUDGET])]
        # Starting an agent for one job is a person's approval of it. Leaving one to serve is not.
        policy = policy or (Policy(site_totals=True) if options.serve else None)
    accepted = options.accept is not None and options.accept.strip().lower() == plan.digest
    if policy:
        text = review.review(plan, neighbours, risks, cost, policy)
        log.info("%s", text)
        policy.check(plan, neighbours.names)
    else:
        log.info("%s", review.summary(plan))
        for warning in plan.protection.warnings():
            log.warning("%s", warning)
    if options.accept is not None and not accepted and not (options.serve and policy):
        raise InputError(
            f"the job's digest is {plan.digest}, not the one given to --accept: it is another job, or it has "
            "changed. Review it, and accept that digest"
        )
    if policy is None:
        for risk in risks:
            log.warning("%s", risk)
        return agent.record.note("approved", "by starting the agent, which has no site file")

    subject = subject_of(options.invite.job, known)
    question = approval.Question(plan.name, plan.digest, subject, text, list(risks))
    if approval.answer_to(options.state, question):
        how = "earlier"
    elif accepted:
        how = "with --accept"
        storage.save(options.state / approval.ANSWER, question.answered(True))
    elif policy.approval == "automatic" and not (risks or plan.protection.manual_review_reasons()):
        how = "automatically, by the policy"
    else:
        how = await _ask(agent, question)
    approval.close(options.state, approved=True)
    agent.record.note(
        "approved", "; in spite of: ".join([how, *plan.protection.manual_review_reasons(), *risks])
    )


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
        approval.close(folder, approved=False)
        raise InputError(f"this site declined the job {question.job}, and sent nothing of its data")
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
