"""The likelihood-ratio test of two nested models. It takes no averages: each has its log-likelihood."""

from prftps_studies.checks.check import Check, one_row
from prftps_studies.fitting.inference import chi_squared
from prftps_studies.fitting.model import Model
from prftps_studies.formulas.terms import Term, term_name
from prftps_studies.section import Result, Section, Stored, p_value, short

_ROUNDING = 1e-8  # of a log-likelihood: by so much, a larger model may seem to fit worse
_SAME_IN_FORMULA = {
    "outcome": "outcome",
    "time": "time",
    "entry": "start time",
    "strata": "strata",
    "group": "random intercept",
}


class LikelihoodRatio(Check):
    name, key = "against", "likelihood_ratio"

    def accept(self, model: Model) -> None:
        self.refuse(
            {
                "a penalty or bounds, which keep the likelihood from its maximum": model.is_restrained,
                "robust errors, which say that the likelihood is not to be trusted": model.is_robust,
                "a gaussian random intercept, whose REML criterion compares no fixed effects": (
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
    def between(larger: Stored, smaller: Stored, name: str) -> Result:
        for words, result in (("this model", larger), (f"the analysis {name!r}", smaller)):
            if "error" in result or not result["converged"] or result["log_likelihood"] is None:
                return {"error": f"{words} has no maximum likelihood: mend its fit first"}
        if larger["rows"] != smaller["rows"]:
            return {"error": f"{name!r} was fitted to other rows: leave out those with gaps by `where`"}
        gain = larger["log_likelihood"] - smaller["log_likelihood"]
        if gain < -_ROUNDING * (1 + abs(smaller["log_likelihood"])):
            return {"error": f"{name!r} fits better, so a fit ended early: lower the solver's tolerance"}
        freedom = larger["parameters"] - smaller["parameters"]
        return {"against": name, **chi_squared(2 * max(gain, 0.0), freedom)}

    @staticmethod
    def add_to(section: Section, found: Stored, min_rows: int) -> None:
        test = short(found["statistic"]), found["df"], p_value(found["p_value"])
        section.tables.append([("likelihood ratio against", "chi2", "df", "p"), (found["against"], *test)])
        section.files["-likelihood-ratio"] = one_row(found)
        section.methods.append(
            f"It was compared with the nested model {found['against']}, on the same rows, by referring "
            "twice the gain in log-likelihood to the chi-squared distribution."
        )


def _lacking(larger: Model, smaller: Model) -> list[str]:
    """The smaller's terms that the larger cannot express."""
    terms = [*larger.terms, ()] if larger.family.is_within_sites else larger.terms
    return [
        term_name(term) or "an intercept"
        for term in smaller.terms
        if not any(_spans(each, term, larger) for each in terms)
    ]


def _spans(outer: Term, inner: Term, model: Model) -> bool:
    """A term spans those with fewer of its factors, and a spline those with fewer of its knots, or none."""
    left = list(outer)
    for variable in inner:
        same = [
            v for v in left if v.expression == variable.expression and set(v.knots) >= set(variable.knots)
        ]
        if not same:
            return False
        left.remove(same[0])
    return all(variable.levels_in(model.levels) for variable in left)
