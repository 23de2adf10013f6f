"""What to do about a fault, in words that hold for the way in which the agent was started.

Code that meets a fault knows its cause, and not the mode. So it writes f"the cause: {Remedy.RESUME}".
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto


class Mode(Enum):
    SINGLE = auto()  # `prftps agent`, and every command that is not named below
    SERVING = auto()
    COMPOSE = auto()
    RUN = auto()  # an agent that `prftps run` started
    PYTHON = auto()


_mode = ContextVar("mode", default=Mode.PYTHON)


@contextmanager
def working_as(mode: Mode) -> Iterator[None]:
    token = _mode.set(mode)
    try:
        yield
    finally:
        _mode.reset(token)


class Remedy(Enum):
    RESUME = auto()  # the run has stopped everywhere, and can go on
    AFTER_FAILURE = auto()  # the job has failed everywhere, and its cause is mended
    START_OVER = auto()  # the stored run cannot go on
    RETRY_HERE = auto()  # only this site has stopped
    THIRD_AGENT = auto()
    MORE_TIME = auto()
    AWAIT_A_JOB = auto()
    CLEAR_THE_FOLDER = auto()
    NEW_RUN = auto()  # after one that has its result
    NEXT_JOB = auto()  # this one has ended elsewhere
    GO_ON_WITHOUT = auto()  # a site that is gone

    def __str__(self) -> str:
        return _WORDS[self][_mode.get()]


def option(flag: str) -> str:
    """Spell a flag of `prftps agent` as this user would give it."""
    return f"{flag.removeprefix('--').replace('-', '_')}=" if _mode.get() is Mode.PYTHON else flag


# Compose and `prftps run` always begin afresh, and their users give an agent no flags.
_AFRESH = {Mode.COMPOSE: "run `docker compose up` again", Mode.RUN: "give the same `prftps run` again"}
_RESUBMIT = "have the operator submit the job again"
_WITHOUT = "If a site is gone for good, the operator can withdraw the job, and queue it again with --without"
_JOBS_LIMIT = "raise compute_limit in the job's [protocol]"

_WORDS = {
    Remedy.RESUME: {
        Mode.SINGLE: "start every agent again to resume",
        Mode.SERVING: "the job goes on by itself",
        Mode.PYTHON: "run every site's program again to resume",
        **_AFRESH,
    },
    Remedy.AFTER_FAILURE: {
        Mode.SINGLE: "start every agent again",
        Mode.SERVING: _RESUBMIT,
        Mode.PYTHON: "run every site's program again",
        **_AFRESH,
    },
    Remedy.START_OVER: {
        Mode.SINGLE: "pass --start-over at every site",
        Mode.SERVING: "have the operator withdraw the job, if it has not failed, and submit it again",
        Mode.PYTHON: "pass start_over=True (--start-over to the command) at every site",
        **_AFRESH,
    },
    Remedy.RETRY_HERE: {
        Mode.SINGLE: "run the same command again",
        Mode.SERVING: "this agent goes on by itself, unless it has exited",
        Mode.PYTHON: "run the program again",
        **_AFRESH,
    },
    Remedy.THIRD_AGENT: {
        Mode.SINGLE: "add a third, or accept that with --allow-two-agents",
        Mode.SERVING: "have the job submitted again, with a third or once both sites pass --allow-two-agents",
        Mode.PYTHON: "add a third, or accept that with allow_two_agents=True",
        Mode.COMPOSE: "add a third, or accept that with `prftps compose --allow-two-agents`",
        Mode.RUN: "add a third, or accept that with --allow-two-agents",
    },
    Remedy.MORE_TIME: {
        Mode.SINGLE: "raise --compute-limit",
        Mode.SERVING: f"{_JOBS_LIMIT} (or any --compute-limit here), and {_RESUBMIT}",
        Mode.PYTHON: "raise compute_limit",
        Mode.COMPOSE: _JOBS_LIMIT,
        Mode.RUN: _JOBS_LIMIT,
    },
    Remedy.AWAIT_A_JOB: {
        Mode.SINGLE: "pass --serve to wait for one",
        Mode.SERVING: "this agent waits for one",
        Mode.PYTHON: "run the program again once the operator has queued one",
        **_AFRESH,
    },
    Remedy.NEW_RUN: {
        Mode.SINGLE: "pass --start-over at every site",
        Mode.SERVING: "have the operator submit it under another name",
        Mode.PYTHON: "pass start_over=True (--start-over to the command) at every site",
        **_AFRESH,
    },
    Remedy.NEXT_JOB: {
        Mode.SINGLE: "the same command takes the next job",
        Mode.SERVING: "this agent goes on by itself",
        Mode.PYTHON: "run the program again for the next job",
        **_AFRESH,
    },
    Remedy.GO_ON_WITHOUT: {
        **dict.fromkeys([Mode.SINGLE, Mode.SERVING, Mode.PYTHON], _WITHOUT),
        **dict.fromkeys(_AFRESH, "To go on without a site, take it out of the job"),
    },
    Remedy.CLEAR_THE_FOLDER: {
        Mode.SINGLE: "use a new folder, or discard the run with --start-over",
        Mode.SERVING: f"move that folder away, and {_RESUBMIT}",
        Mode.PYTHON: "use a new folder, or discard the run with start_over=True",
        Mode.COMPOSE: "discard it with `docker compose down --volumes`",
        Mode.RUN: "choose another --out",
    },
}
