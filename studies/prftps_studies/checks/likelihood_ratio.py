"""The likelihood-ratio test of two nested models. It takes no averages: each has its log-likelihood."""

from prftps_studies.checks.check import Check, one_row
from prftps_studies.fitting.inference import chi_squared_test
from prftps_studies.fitting.model import Model
from prftps_studies.fitting.result import FailedCheck, LikelihoodRatioResult, ModelResult
from prftps_studies.formulas.terms import Term, term_name
from prftps_studies.section import Section, p_value, short

_ROUNDING = 1e-8  # of a log-likelihood: by so much, a larger model may seem to fit worse
_SAME_IN_FORMULA = {
    "outcome": "outcome",
    "time": "time",
    "entry": "start time",
    "strata": "strata",
    "group": "random intercept",
}


class LikelihoodRatio(Check[LikelihoodRatioResult]):
    name, key = "against", "likelihood_ratio"

    def accept(self, model: Model) -> None:
        self.refuse(
            {
                "a penalty or bounds, which keep the fit from the maximum likelihood": (
                    model.is_penalised_or_bounded
                ),
                "robust errors, under which a likelihood-ratio test is not valid": model.is_robust,
                "a gaussian random intercept, whose REML criterion cannot compare fixed effects": (
                    model.group and model.family.is_least_squares
                ),
            }
        )

    def accept_pair(self, larger: Model, smaller: Model, differing_keys: list[str]) -> None:
        self.accept(larger)
        self.accept(smaller)
        parts = [
            words for key, words in _SAME_IN_FORMULA.items() if getattr(larger, key) != getattr(smaller, key)
        ]
        if differing := [*differing_keys, *parts]:
            raise ValueError(f"the two differ in {', '.join(differing)}: let only their terms differ")
        lacking = _lacking(larger, smaller)
        if lacking and _lacking(smaller, larger):
            raise ValueError(f"the two are not nested: add {', '.join(lacking)} to this formula")
        if lacking:
            raise ValueError("that is the larger model: give `against` to it, naming this one")
        if len(larger.names) <= len(smaller.names):
            raise ValueError("the two are the same model: add the terms that are to be tested")

    @staticmethod
    def between(
        larger: ModelResult | None, smaller: ModelResult | None, name: str
    ) -> LikelihoodRatioResult | FailedCheck:
        """Test the larger model against the smaller, which is called `name`. A failed analysis is None."""
        maxima = []
        for words, result in (("this model", larger), (f"the analysis {name!r}", smaller)):
            if result is None or not result["converged"] or result["log_likelihood"] is None:
                return {"error": f"{words} has no maximum likelihood: fix its fit first"}
            maxima.append(result["log_likelihood"])
        assert larger is not None and smaller is not None
        if larger["rows"] != smaller["rows"]:
            return {
                "error": f"{name!r} was fitted to other rows: exclude the rows with missing values by `where`"
            }
        gain = maxima[0] - maxima[1]
        if gain < -_ROUNDING * (1 + abs(maxima[1])):
            return {"error": f"{name!r} fits better, so a fit ended early: lower the solver's tolerance"}
        freedom = larger["parameters"] - smaller["parameters"]
        return {"against": name, **chi_squared_test(2 * max(gain, 0.0), freedom)}

    @staticmethod
    def add_to(section: Section, found: LikelihoodRatioResult, min_rows: int) -> None:
        test = short(found["statistic"]), found["df"], p_value(found["p_value"])
        section.tables.append([("likelihood ratio against", "chi2", "df", "p"), (found["against"], *test)])
        section.files["-likelihood-ratio"] = one_row(found)
        section.methods.append(
            f"It was compared with the nested model {found['against']}, on the same rows, by a "
            "likelihood-ratio test (twice the gain in log-likelihood, against the chi-squared distribution)."
        )


def _lacking(larger: Model, smaller: Model) -> list[str]:
    """List the smaller model's terms that the larger cannot express."""
    terms = [*larger.terms, ()] if larger.family.has_baseline_hazard else larger.terms
    return [
        term_name(term) or "an intercept"
        for term in smaller.terms
        if not any(_spans(each, term, larger) for each in terms)
    ]


def _spans(outer: Term, inner: Term, model: Model) -> bool:
    """Tell whether one term spans another, which has fewer of its factors or of its splines' knots."""
    left = list(outer)
    for variable in inner:
        same = [
            v for v in left if v.expression == variable.expression and set(v.knots) >= set(variable.knots)
        ]
        if not same:
            return False
        left.remove(same[0])
    return all(variable.levels_in(model.levels) for variable in left)
