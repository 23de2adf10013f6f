"""A job's life: its states, what moves it between them, how an agent leaves it, and what a site says of it.

A single run has the same life cycle as a serving agent, for one job. Only ENDINGS tells them apart.

Three rules keep a job from being lost or run twice:

1. A job ends only by the table below. Absence, a timeout, or a fault that a site can mend is a wait.
2. The coordinator puts each of a member's jobs to it until the member has told how it ended.
3. A site knows a job by an id that is never used again, and answers from memory for one that it has ended.

So whichever side is restored from a backup, the other still knows. None of the rules rests on the order of
jobs: a site may set one aside for another, and later resumes it as it would after a crash.

`daemon/tracker.py` is the site's side of this, and the coordinator's `job_states.py` the other, with
`scheduler.py` for the order. None has sockets, a clock or files.
"""

from enum import Enum, auto
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct

from prftps.errors import Code, DataError, MendableError, MovedOnError, PeerError, PrftpsError, StorageError
from prftps.schema import Name, Text

State = Literal["queued", "running", "done", "failed", "withdrawn"]
Outcome = Literal["done", "failed"]  # all that a site tells of a job's end
Event = Literal["all ready", "one waits", "withdraw"] | Outcome

# An event that is not listed changes nothing. A site says "done" only with a result in hand, so that word
# overrules a withdrawal or a failure that came too late.
TRANSITIONS: dict[State, dict[Event, State]] = {
    "queued": {"all ready": "running", "done": "done", "failed": "failed", "withdraw": "withdrawn"},
    "running": {"one waits": "queued", "done": "done", "failed": "failed", "withdraw": "withdrawn"},
    "done": {},
    "failed": {"done": "done"},
    "withdrawn": {"done": "done"},
}
OPEN: tuple[State, ...] = ("queued", "running")
FREES_ITS_NAME: tuple[State, ...] = ("failed", "withdrawn")


class Why(Enum):
    """Why an agent leaves a job."""

    DONE = auto()
    RESTART = auto()  # SIGTERM, or the job is set aside
    STOP = auto()  # Ctrl-C, or its task is cancelled
    NETWORK = auto()  # or another site. A fault in its own data counts as this, or it would name the site.
    OWN_FAULT = auto()  # that the site can mend
    OVER = auto()  # the job has ended elsewhere
    ABORTED = auto()  # alike at every site, and all know it
    FAILED = auto()  # declined, refused, or it cannot be computed
    CRASH = auto()  # an exception that is not ours


class Then(Enum):
    EXIT = auto()
    PAUSE = auto()  # and try the same job again, unless the coordinator says that it has ended
    NEXT_JOB = auto()


class Ending(NamedTuple):
    tells_neighbours: bool  # or else they wait for it
    last_word: Literal["stopped"] | Outcome | None  # to the coordinator, from a process that will be gone
    then: Then


# fmt: off
ENDINGS: dict[Why, tuple[Ending, Ending]] = {
    #               a single run                          a serving agent
    Why.DONE:      (Ending(False, "done",    Then.EXIT),  Ending(False, None, Then.NEXT_JOB)),
    Why.RESTART:   (Ending(False, None,      Then.EXIT),  Ending(False, None, Then.EXIT)),
    Why.STOP:      (Ending(True,  None,      Then.EXIT),  Ending(False, None, Then.EXIT)),
    Why.NETWORK:   (Ending(True,  "stopped", Then.EXIT),  Ending(True,  None, Then.PAUSE)),
    Why.OWN_FAULT: (Ending(True,  "stopped", Then.EXIT),  Ending(True,  None, Then.PAUSE)),
    Why.OVER:      (Ending(True,  "stopped", Then.EXIT),  Ending(True,  None, Then.PAUSE)),
    Why.ABORTED:   (Ending(False, "failed",  Then.EXIT),  Ending(False, None, Then.NEXT_JOB)),
    Why.FAILED:    (Ending(True,  "failed",  Then.EXIT),  Ending(True,  None, Then.NEXT_JOB)),
    Why.CRASH:     (Ending(True,  None,      Then.EXIT),  Ending(True,  None, Then.EXIT)),
}
# fmt: on
SINGLE_RUN, SERVING_AGENT = ({why: row[column] for why, row in ENDINGS.items()} for column in (0, 1))


def why_of(error: BaseException) -> Why:
    if not isinstance(error, PrftpsError):
        return Why.CRASH if isinstance(error, Exception) else Why.STOP
    if error.code is Code.ABORTED:
        return Why.ABORTED
    if error.code is Code.LOST:
        return Why.FAILED
    if isinstance(error, MovedOnError):
        return Why.OVER
    if isinstance(error, PeerError | DataError):
        return Why.NETWORK
    return Why.OWN_FAULT if isinstance(error, StorageError | MendableError) else Why.FAILED


# Data that do not fit the job are none of these: such a site is ready, and the job fails alike everywhere.
Stage = Literal["preparing", "approval", "paused", "ready", "stopped"]
JobId = Annotated[str, Meta(max_length=64)]
NEXT_JOB = ""  # in place of an id, from a single run that has none
Nonce = Annotated[bytes, Meta(max_length=16)]


class LossReport(Struct, frozen=True, array_like=True):
    """What one site knows to be lost in a job. The lists are cut to fit a hello."""

    job: JobId
    members: tuple[Name, ...]
    sources: tuple[Name, ...]  # whose links to this site are lost


class Report(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """All that a site says of its jobs."""

    copy: Nonce = b""  # names a serving process; a single run has none
    job: JobId | None = None  # that it is in
    stage: Stage = "preparing"
    ended: tuple[JobId, Outcome] | None = None
    has_compared: bool = False  # its memory with the jobs that it has told of, since it started
    losses: LossReport | None = None  # of the latest job that may lose something
    starts_over: bool = False  # a job that may lose members, and has yet to link up again


class Account(
    Struct,
    frozen=True,
    omit_defaults=True,
    rename={"unreported": "untold", "reported": "told", "duplicates": "twins"},
):
    """What the coordinator says to a serving site, besides the job whose turn it is."""

    unreported: tuple[JobId, ...] = ()  # the site's jobs, of whose end it has yet to tell
    reported: tuple[JobId, ...] | None = None  # the others, until the site has compared
    duplicates: tuple[Text, ...] = ()  # the addresses from which copies of the site call


def after(state: State, event: Event) -> State:
    return TRANSITIONS[state].get(event, state)


def job_id(number: int, ticket: bytes = b"") -> str:
    """Name a job. A restored coordinator uses a number again, but not its random ticket."""
    return f"{number}-{ticket.hex()}"
