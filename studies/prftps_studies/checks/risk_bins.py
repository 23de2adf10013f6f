"""Bins of predicted risk that hold enough people. No outcome is counted until the bins are settled."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Program, Request, any_sites
from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps_studies.checks.check import Check, Found
from prftps_studies.fitting.model import Model
from prftps_studies.fitting.of_model import Fitted
from prftps_studies.guard.rules import FULL_INTERVAL, NEVER, Flags, Guard
from prftps_studies.models.logistic import Logistic

Integers = NDArray[np.int64]

_HALVINGS = 24  # each costs an average where risks are tied; risks within 6e-8 then count as one
_STEPS = 2**_HALVINGS
_OFF_ROUND = 0.382  # of a step, so that no edge is at a risk such as 1/2, whose ties rounding would part
_FINEST_SHARE = 1e-3  # of the people: bins this small move the AUC by about 0.0005 at most


class OfRisks(Check[Found]):
    cannot_hide = (
        "counts of outcomes by predicted risk can give the outcomes of a small number of people to a member "
        "who knows the covariates",
    )

    def accept(self, model: Model) -> None:
        self.refuse(
            {
                'any family but "binomial"': model.family.name != "binomial",
                "a weight or trials, since it counts each row as one person": model.weight or model.trials,
                "a random intercept, whose groups' own risks are not estimated": model.group,
            }
        )


class Bins(NamedTuple):
    starts: Integers  # each one's first step of risk
    people: Floats  # pooled
    are_ties: Flags  # whether all in it have one risk

    def joined(self, opens: Flags) -> "Bins":
        """Merge each bin that does not open a new one into the one before it."""
        firsts = np.flatnonzero(opens)
        alone = np.diff(firsts, append=opens.size) == 1
        return Bins(self.starts[firsts], np.add.reduceat(self.people, firsts), self.are_ties[firsts] & alone)


@dataclass(frozen=True)
class Risks:
    """This site's rows, from the lowest predicted risk up."""

    risks: Floats
    steps: Integers
    outcomes: Floats
    guard: Guard

    @classmethod
    def of(cls, fitted: Fitted) -> Program["Risks"]:
        problem, guard = fitted.problem, fitted.setting.guard
        family, response = problem.model.family, problem.response
        assert isinstance(family, Logistic)
        refusal = InputError("some site has an outcome between 0 and 1: this check needs one or the other")
        yield from guard.refuse_if(not np.isin(response.y, (0, 1)).all(), refusal)
        predictor = problem.objective.columns.predictor(fitted.solution.unknowns) + response.offset
        risks = family.risks(predictor)
        order = risks.argsort()
        steps = np.minimum(risks[order] * _STEPS + _OFF_ROUND, _STEPS - 1).astype(np.int64)
        return cls(risks[order], steps, response.y[order], guard)

    def totals(self, bins: Bins, values: Floats) -> Floats:
        places = np.append(self.steps.searchsorted(bins.starts), self.steps.size)
        found: Floats = np.diff(np.append(0.0, values.cumsum())[places])
        return found

    def own(self, bins: Bins) -> Floats:
        """Count this site's people in each bin, with the outcome and without."""
        return np.array([self.totals(bins, self.outcomes), self.totals(bins, 1 - self.outcomes)])

    def count(self, bins: Bins) -> Program[Floats]:
        counts = yield from self.guard.count(self.own(bins), b"outcomes", "counts of outcomes by risk")
        if counts is None:
            reason = f"{NEVER} has too few people with the outcome, or without it"
            raise self.guard.refusal("cells", reason, "Leave this check out", waive=())
        return counts

    def bins(self, rows: int) -> Program[Bins]:
        """Merge adjacent bins until each holds enough people, whichever member takes its own away."""
        guard = self.guard
        least = FULL_INTERVAL * guard.min_rows if guard.is_on else 1
        bins = yield from self._halved(rows, max(2 * least, rows * _FINEST_SHARE))
        opens, held, left = np.zeros(bins.people.size, bool), least, rows
        for at, people in enumerate(bins.people.tolist()):
            opens[at] = at == 0 or (held >= least and left >= least)
            held, left = people + (0 if opens[at] else held), left - people
        bins = bins.joined(opens)
        while guard.is_on and bins.people.size > 1:
            own = self.own(bins)
            objects = guard.are_small(bins.people - own.sum(axis=0)) | self._withheld(own)
            thin = np.array((yield from any_sites(objects.tolist(), b"thin risks")))
            if not thin.any():
                break
            # In pairs, or a run of thin bins would become one. An odd one at the end joins the last pair.
            opens = np.ones(thin.size, bool)
            opens[1::2] = ~(thin[1::2] | thin[:-1:2])
            opens[-1] &= ~thin[-1]
            bins = bins.joined(opens)
        if bins.people.size == 1 and not bins.are_ties[0]:
            reason = (
                'there are too few people, in all or at a site with small_cells = "never", for two bins of '
                "risk"
            )
            raise guard.refusal("cells", reason, "Include more rows, or leave this check out", waive=())
        return bins

    def _halved(self, rows: int, full: float) -> Program[Bins]:
        """Bin the risks adaptively, halving only full ranges, so that no bin narrows down to a few people."""
        starts, people, are_open = np.zeros(1, np.int64), np.array([rows], float), np.ones(1, bool)
        for width in _STEPS >> np.arange(1, _HALVINGS + 1):
            are_open &= people >= full
            if not are_open.any():
                break
            at = np.flatnonzero(are_open)
            own = np.diff(self.steps.searchsorted(starts[at] + width * np.arange(3)[:, None]), axis=0)
            entered = np.where(self._withheld(own), np.nan, own[1])
            request = Request(entered.copy, b"risks", divisor=1, about="counts of people by predicted risk")
            upper = (yield replace(request, parts=(1,) * at.size)).checked()
            are_open[at] = allowed = ~np.isnan(upper)
            at, upper = at[allowed], upper[allowed]
            people[at] -= upper
            starts = np.insert(starts, at + 1, starts[at] + width)
            people, are_open = np.insert(people, at + 1, upper), np.insert(are_open, at + 1, True)
        # The outermost steps hold all risks that round to 0 or 1, however they differ.
        are_ties = are_open & (starts > 0) & (starts < _STEPS - 1)
        return Bins(starts[people > 0], people[people > 0], are_ties[people > 0])

    def _withheld(self, own: Floats | Integers) -> Flags:
        """Tell, for each column of counts, whether this site's policy withholds it."""
        return np.logical_and(self.guard.are_small(own).any(axis=0), not self.guard.trusts_others)
