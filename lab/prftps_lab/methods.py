"""The methods that `compare` draws: the product's own, the baselines, and those in a user's files."""

import inspect
import math
import re
import traceback
from collections.abc import AsyncIterator, Iterable
from typing import Any

import msgspec
import numpy as np

from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.site.objective import load_objective
from prftps_lab.baselines import BASELINES, PAPERS_STEPS, Baseline, Points

OURS = "prftps-gd"

_NAME = re.compile(r"[^\W_][\w .+-]*")  # which is plain text in a CSV file and in a legend
_FORM = "write it as `async def method(peer, gradient, x, step, random)`, which yields x after each iteration"


class Method(msgspec.Struct, frozen=True):
    name: str
    source: str | None = None  # FILE.py:FUNCTION, for a user's own
    step: float | None = None  # if it is not to be searched

    def load(self) -> Baseline:
        if self.source is None:
            return BASELINES[self.name]
        function = load_objective(self.source, "--method")

        async def checked(peer: Any, gradient: Any, start: Floats, *rest: Any) -> Points:
            try:
                points = function(peer, gradient, start.copy(), *rest)
            except InputError as error:
                raise InputError(f"{error}, and {_FORM}") from None
            if not inspect.isasyncgen(points):
                getattr(points, "close", lambda: None)()  # or Python warns that it never ran
                raise InputError(f"{self.source} is no method: {_FORM}")
            rounds = peer.rounds
            while (x := await self._next(points)) is not None:
                if x.shape != start.shape or peer.rounds == rounds:
                    raise InputError(
                        f"{self.source} must yield an array of shape {start.shape}, with an exchange or "
                        "an average before each"
                    )
                rounds = peer.rounds
                yield x

        return checked

    async def _next(self, points: AsyncIterator[Any]) -> Floats | None:
        try:
            return np.asarray(await anext(points), float)
        except StopAsyncIteration:
            return None
        except Exception as error:
            # Its text may be shown, since whoever compares holds all the data.
            frames = traceback.extract_tb(error.__traceback__)[1:]
            own = [frame for frame in frames if frame.filename == frames[0].filename]
            place = f" at line {own[-1].lineno}" if own else ""
            raise InputError(f"{self.source} raised {type(error).__name__}{place}: {error}") from None


def choose(own: Iterable[str] = (), steps: Iterable[str] = (), as_in_the_paper: bool = False) -> list[Method]:
    """List the methods that --method, --step and --paper ask for."""
    fixed: dict[str, float] = dict(PAPERS_STEPS) if as_in_the_paper else {}
    sources: dict[str, str | None] = dict.fromkeys(fixed or (OURS, *BASELINES))
    for text in own:
        name, _, source = text.partition("=")
        if not (_NAME.fullmatch(name) and all(source.rpartition(":")[::2])):
            raise InputError(
                f"{text!r} names no method: write --method NAME=FILE.py:FUNCTION, with letters, digits and "
                "hyphens in the name"
            )
        if name in sources or name in BASELINES:
            raise InputError(f"there is a method {name} already: give yours another name")
        sources[name] = source
    for text in steps:
        name, _, number = text.partition("=")
        if name not in sources:
            raise InputError(f"--step {text} names no method: choose from {', '.join(sources)}")
        fixed[name] = _positive(number, name)
    methods = [Method(name, source, fixed.get(name)) for name, source in sources.items()]
    for method in methods:
        if method.source:  # so that a mistake shows before the others are tuned
            method.load()
    return methods


def _positive(text: str, name: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"a step is a number above zero: write --step {name}=0.1")
