"""Every failure that a user can meet, by who is at fault. Anything else is a bug."""

from enum import StrEnum


class Code(StrEnum):
    """What code may need to know of an error beyond its class, so that it never reads the message."""

    OTHER = "other"
    ABORTED = "aborted"  # every site has ended the run at the same step
    FOLLOWED = "followed"  # another agent left without saying why, so the cause is to be found there
    LOST = "lost"  # members were given up, so this agent can never go on in this run


class PrftpsError(Exception):
    """The base of every error that a user can meet. The message names the cause and what to do."""

    exit_status = 2

    def __init__(self, *args: object, code: Code = Code.OTHER) -> None:
        super().__init__(*args)
        self.code = code


class InputError(PrftpsError, ValueError):
    """A job, file, option or value is unusable. From a peer's call, it ends this site's part in the run."""


class DataError(InputError):
    """A site's own data are unusable. Which site that is must stay its own secret."""


class MendableError(InputError):
    """A fault of this site's own that says nothing of its data. A serving agent waits for it to be mended."""


class AverageError(InputError):
    """One average failed at every agent, for an unusable value or unequal requests. The peer stays usable."""


class MemberLostError(AverageError):
    """A member was lost when part of this average may have been revealed. Go on to the next step."""


class StorageError(PrftpsError):
    """The state folder is in use, full, unwritable or damaged."""


class PeerError(PrftpsError):
    """Gave up on the network or on another agent. Starting again resumes, unless the message says not."""

    exit_status = 3


class MovedOnError(PeerError):
    """The others are no longer in this agent's job."""
