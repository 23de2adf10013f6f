"""The disclosure guard: it stops sums that would show a few rows by accident. It is no proof.

A threshold on a pooled count would be unsound, because a member can subtract its own rows, and one at each
site would shut out small sites. So sites vote. What two sites vote for is *covered*: whichever member is
curious, another site's `min_rows` rows are in it. A site objects to what is thin at home and not covered.
An objection is one bit, with no name.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from prftps.core.averaging import Outcome, Problem, Program, Request, any_sites
from prftps.core.encoding import Floats
from prftps.errors import InputError

Flags = NDArray[np.bool_]

COVERING_VOTES = 2
HEAVY = 4  # in powers of two: a row that is 16 times heavier than the others shows through their sum
HEAVY_IN_A_CLASS = 6  # which has few rows: at 16 times, half of all fits with ordinary exposures would stop
_POWERS = np.arange(-64.0, 64.0)  # that can be voted for; weights beyond them get no cover
_LISTED = 30  # cells in a message
_VOTES = "the guard's votes"

UNEVEN = (
    "one row at some site would carry nearly all of a sum's weight. Look for a far-out weight or offset "
    "(an offset is a logarithm), for bounds that force steep coefficients, or for a feature that nearly "
    "separates the outcomes"
)


class Load(NamedTuple):
    """The rows that some sum runs over."""

    log_weights: Floats  # to base 2
    heavy: int = HEAVY


@dataclass(frozen=True)
class Guard:
    min_rows: int = 1  # the job's, so that all agents take the same averages
    trusts_votes: bool = True  # the site's own choice

    @property
    def is_on(self) -> bool:
        return self.min_rows > 1

    def tally(self, votes: ArrayLike, topic: bytes) -> Program[Floats]:
        outcome = yield Request(lambda: np.array(votes, float), topic, divisor=1, about=_VOTES)
        return outcome.checked()

    def votes_for(self, rows: ArrayLike) -> Flags:
        """Counts from 0 to `min_rows` - 1 look alike."""
        votes: Flags = np.asarray(rows) >= self.min_rows
        return votes

    def thin(self, rows: ArrayLike, tally: Floats) -> Flags:
        """The cells to which this site objects."""
        covered = (tally >= COVERING_VOTES) & self.trusts_votes
        thin: Flags = (np.asarray(rows) > 0) & ~self.votes_for(rows) & ~covered
        return thin

    def thin_by_policy(self, rows: Floats | NDArray[np.intp]) -> bool:
        """For cells that pooled counts cover, to which only a site that trusts nobody objects."""
        return not self.trusts_votes and bool(self.thin(rows, np.zeros(rows.size)).any())

    def cell_objection(self, cells: Mapping[str, int], tally: Floats) -> dict[str, bool]:
        uncovered = [name for name, votes in zip(cells, tally, strict=True) if votes < COVERING_VOTES]
        reason = f"some site has too few rows (under {self.min_rows}) in a cell"
        if uncovered:
            reason += f". Fewer than two sites have {self.min_rows} rows in these: {listed(uncovered)}"
        else:
            reason += ', and its policy is small_cells = "never"'
        remedy = (
            "Merge levels, leave the column out, or list a rare value as missing: `prftps inspect` shows a "
            "site its own"
        )
        return {f"{reason}. {remedy}": bool(self.thin(list(cells.values()), tally).any())}

    def cover(self, cells: Mapping[str, int], objections: Mapping[str, bool] | None = None) -> Program[None]:
        """Goes on only if each cell is safe, and no site has one of the other objections."""
        if self.is_on:
            tally = yield from self.tally(self.votes_for(list(cells.values())), b"cells")
            yield from self.refuse_on(self.cell_objection(cells, tally) | dict(objections or {}))

    def refuse_on(self, objections: Mapping[str, bool]) -> Program[None]:
        """If any site objects, every agent raises the same error."""
        raised = yield from any_sites(list(objections.values()), b"objections")
        if any(raised):
            raise self.refusal(list(objections)[raised.index(True)])

    def refusal(self, reason: str) -> InputError:
        return InputError(f"the disclosure guard (min_rows = {self.min_rows}) stopped the run: {reason}")

    def is_outweighed(self, loads: Iterable[Load]) -> Program[bool]:
        """Whether one row of this site stands out from its own heaviest and from what the votes cover."""
        tops = self._tops(loads)
        return self._stands_out(tops, (yield from self.tally(self._weight_votes(tops), b"weights")))

    def weigh(
        self,
        request: Request,
        loads: Callable[[], Iterable[Load]],
        objects: bool = False,
        reason: str = UNEVEN,
    ) -> Program[Outcome]:
        """Takes a weighted sum, after a vote. An objection rides on the sum, and fills it with noise."""
        if not self.is_on:
            return (yield request)
        values, tops = request.compute(), self._tops(loads())
        # Overflow shows in the vote, where the solver can step back from it as usual.
        votes = self._weight_votes(tops) * (1.0 if request.form.fits(values) else np.nan)
        tally = yield Request(lambda: votes, b"weights" + request.topic, divisor=1, about=_VOTES)
        if tally.problem:
            return tally
        entered = values * np.nan if objects or self._stands_out(tops, tally.mean) else values
        outcome = yield replace(request, compute=lambda: entered)
        if outcome.problem is Problem.UNUSABLE:
            raise self.refusal(reason)
        return outcome

    def _tops(self, loads: Iterable[Load]) -> Floats:
        """For each load, its `min_rows`-th heaviest row, and the least that would cover its heaviest."""
        tops = []
        for load, heavy in loads:
            enough = load.size >= self.min_rows
            kth = np.partition(load, -self.min_rows)[-self.min_rows] if enough else -np.inf
            tops.append((kth, load.max(initial=-np.inf) - heavy))
        return np.array(tops)

    def _weight_votes(self, tops: Floats) -> Floats:
        # Only for rows that are alike. Among far-apart weights, the k-th would be one person's own value.
        kth, needed = tops.T[:, :, None]
        votes: Floats = ((kth >= _POWERS) & (kth >= needed)).astype(float).ravel()
        return votes

    def _stands_out(self, tops: Floats, tally: Floats) -> bool:
        covered = (tally.reshape(len(tops), -1) >= COVERING_VOTES) & self.trusts_votes
        floor = np.maximum(tops[:, 0], np.where(covered, _POWERS, -np.inf).max(axis=1))
        return not (floor >= tops[:, 1]).all()


def listed(names: Sequence[str]) -> str:
    rest = f"; and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return "; ".join(names[:_LISTED]) + rest
