"""The score test that each coefficient does not change with time, as R's cox.zph, by sums within sites.

Time enters as t / (t + time_scale), because R's default transform needs the pooled survival curve at every
event. As in R, the test ignores clusters and robust errors.
"""

import numpy as np

from prftps.core.averaging import Program, Request
from prftps.core.encoding import Floats
from prftps.solvers.algebra import dot, solve, symmetric, upper_half
from prftps_studies.checks.of_hazards import OfHazards
from prftps_studies.fitting.coordinates import exact_sums
from prftps_studies.fitting.inference import chi_squared_test
from prftps_studies.fitting.matrix import Columns
from prftps_studies.fitting.model import Model
from prftps_studies.fitting.of_model import Fitted
from prftps_studies.fitting.result import ChiSquaredTest, ProportionalHazardsResult
from prftps_studies.formulas.terms import term_name
from prftps_studies.guard.cells import MORE_ROWS, check_cells, off_commonest
from prftps_studies.section import Section, p_value, short

_LEAST_PIVOT = 1e-10  # of its diagonal entry; below this, rounding decides the statistic


class ProportionalHazards(OfHazards[ProportionalHazardsResult]):
    name, key = "proportional-hazards", "proportional_hazards"
    words = "with a test of proportional hazards"
    reveals = (
        "the events' typical time, to a power of two, and the model's gradient and sums of products again, "
        "with each event weighted by its time"
    )
    cannot_hide = ("a test of proportional hazards can give the times of a level's events, if those are few",)

    def accept(self, model: Model) -> None:
        super().accept(model)
        self.refuse({"a penalty or bounds": model.is_penalised_or_bounded})

    def run(self, fitted: Fitted) -> Program[ProportionalHazardsResult]:
        model, guard, likelihood = fitted.problem.model, fitted.setting.guard, self.likelihood(fitted)
        times = likelihood.follow_up.times[likelihood.sets.deaths]
        cell = off_commonest(times, guard.min_rows)._replace(remedy=MORE_ROWS)
        yield from check_cells(guard, {"the events at other times than the most common one": cell})
        # R's own scale needs the pooled curve at every event. This one is bounded too, so that no late
        # event decides the test or shows through the sums.
        powers = np.frexp(times[times > 0])[1]
        own, about = np.array([powers.size, powers.sum()], float), "the events' typical time"
        events, total = (yield Request(own.copy, b"typical", divisor=1, about=about)).checked()
        typical = 2.0 ** (int(total) // max(int(events), 1))

        sums = self._sums(fitted, (times - typical) / (times + typical))  # t / (t + typical), centred
        about = "the gradient and sums of products, weighted by time"
        pooled = yield from exact_sums(Request(lambda: sums, b"by time", about=about))
        size = len(model.names)
        score, information = pooled[: 2 * size], symmetric(pooled[2 * size :], 2 * size)

        def test(changing: list[int]) -> ChiSquaredTest:
            chosen = [*range(size), *(size + at for at in changing)]
            step = solve(information[np.ix_(chosen, chosen)], score[chosen], _LEAST_PIVOT)
            if step is None:
                return {"statistic": None, "df": len(changing), "p_value": None}
            return chi_squared_test(dot(step, score[chosen]), len(changing))

        terms: dict[str, list[int]] = {}
        for at, coefficient in enumerate(model.coefficients):
            terms.setdefault(term_name(coefficient.term), []).append(at)
        return {
            "time_scale": typical,
            "terms": {name: test(places) for name, places in terms.items()},
            "overall": test(list(range(size))),
            "ignores_robust_errors": model.is_robust,
        }

    def _sums(self, fitted: Fitted, scale: Floats) -> Floats:
        """Return the score and information of the columns, and of each times the deaths' `scale`."""
        likelihood, columns = self.likelihood(fitted), fitted.problem.objective.columns
        sets, matrix = likelihood.sets, columns.matrix
        _, risks, totals, _ = likelihood.hazards(columns.predictor(fitted.solution.unknowns))
        means = likelihood.means(matrix, risks, totals)
        scores, blocks = [], []
        for power in range(3):
            weights = likelihood.death_weights * scale**power
            expected = risks * sets.over_lives((weights / totals)[:, None])[:, 0]
            observed = likelihood.weights[sets.deaths] * scale**power
            scores.append(observed @ matrix[sets.deaths] - weights @ means)
            gram = Columns(matrix).gram  # which takes no negative weights
            blocks.append(gram(expected.clip(0)) - gram((-expected).clip(0)) - (means.T * weights) @ means)
        return np.concatenate([*scores[:2], upper_half(np.block([blocks[:2], blocks[1:]]))])

    @staticmethod
    def add_to(section: Section, found: ProportionalHazardsResult, min_rows: int) -> None:
        named = [*found["terms"].items(), ("all terms", found["overall"])]
        tests = [(name, test["statistic"], test["df"], test["p_value"]) for name, test in named]
        section.files["-proportional-hazards"] = [("term", "statistic", "df", "p_value"), *tests]
        rows = [(name, short(statistic), df, p_value(p)) for name, statistic, df, p in tests]
        section.tables.append([("proportional hazards of", "chi2", "df", "p"), *rows])
        if found["overall"]["statistic"] is None:
            section.notes.append("A term has no test of proportional hazards if it acts at only one time.")
        if found["ignores_robust_errors"]:
            section.notes.append(
                "The test of proportional hazards is not robust: as in R, it takes rows as independent and "
                "weights as counts."
            )
        section.methods.append(
            "Proportional hazards were tested by the score test for an interaction of each term with "
            f"t / (t + {found['time_scale']:g}), where t is the time, as in R's cox.zph."
        )
