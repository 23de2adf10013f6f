"""Whether the sites agree on a coefficient: a meta-analysis of each one's own fit, by sums.

Six sums are pooled, and each site has two unknowns in them: its estimate and its variance. So with up to
about four sites, a member can solve for the others'.
"""

import math
from functools import partial
from itertools import compress

import numpy as np

from prftps.core.averaging import Program, Request, any_sites
from prftps.core.program import run_locally
from prftps.errors import AverageError, InputError
from prftps.schema import INTERCEPT
from prftps.tasks.protection import Rule
from prftps_studies import section as sections
from prftps_studies.checks.check import Check, one_row, with_interval
from prftps_studies.computation import Setting
from prftps_studies.fitting.coordinates import exact_sums
from prftps_studies.fitting.inference import chi_squared_test
from prftps_studies.fitting.model import Model
from prftps_studies.fitting.of_model import Fitted, OfModel
from prftps_studies.fitting.reporting import ratio_of
from prftps_studies.fitting.result import HeterogeneityResult
from prftps_studies.fitting.specification import SITE
from prftps_studies.guard.rules import WITHOUT, RefusalError
from prftps_studies.guard.screen import screen
from prftps_studies.section import Section, p_value, short


class Heterogeneity(Check[HeterogeneityResult]):
    name, key = "by_site", "heterogeneity"
    reveals = (
        "how many sites can fit the model alone, which of the guard's rules prevent any site from doing so, "
        "and weighted sums of their own estimates"
    )
    risks = (
        "by_site pools six sums of the sites' own estimates and their precisions: where few sites take "
        "part, another member can work out this site's own estimate and its standard error",
    )

    def __init__(self, analysis: OfModel, coefficient: str) -> None:
        self._analysis, self._coefficient = analysis, coefficient
        self.words = f"with how {coefficient} differs between the sites"

    def accept(self, model: Model) -> None:
        if self._coefficient not in model.names:
            raise ValueError(
                f"by_site names {self._coefficient!r}, which is not a coefficient: choose from "
                f"{', '.join(model.names)}"
            )
        self.refuse(
            {
                "a penalty or bounds, which leave no standard errors": model.is_penalised_or_bounded,
                "the intercept of a model that has thresholds in its place": (
                    self._coefficient == INTERCEPT and not model.family.shows_intercept
                ),
                "a random intercept for the site, which no site can fit alone": model.group == SITE,
            }
        )

    def run(self, fitted: Fitted) -> Program[HeterogeneityResult]:
        own, rule = self._own_estimate(fitted)
        about = "the count of sites that can fit the model alone"
        counts = np.array([own is not None, own is None], float)
        sites, left_out = map(int, (yield Request(counts.copy, b"alone", divisor=1, about=about)).checked())
        refused_by = (yield from _rules_of_any_site(rule)) if left_out else []
        if sites < 2:
            raise InputError(
                "fewer than two sites can fit the whole model alone, and on enough rows for the guard: use "
                f"fewer terms, and none that is constant within a site{_of_the_guard(refused_by)}"
            )
        centre = fitted.result["coefficients"][self._coefficient]  # so that Q is no difference of large sums
        gap, variance = (own[0] - centre, own[1] ** 2) if own else (0.0, math.inf)
        weight = 1 / variance
        total, squares, first, second = yield from _sums(weight, weight**2, weight * gap, weight * gap**2)
        q, freedom = max(0.0, second - first**2 / total), sites - 1
        excess = max(0.0, q - freedom)
        between = excess / (total - squares / total) if excess else 0.0
        total, first = yield from _sums(1 / (variance + between), gap / (variance + between))
        return {
            "coefficient": self._coefficient,
            "sites": sites,
            "sites_left_out": left_out,
            "refused_by": refused_by,
            "q": q,
            "df": freedom,
            "p_value": chi_squared_test(q, freedom)["p_value"],
            "i_squared": excess / q if excess else 0.0,
            "tau_squared": between,
            **with_interval(centre + first / total, total**-0.5, -math.inf, math.inf),
            "ratio": fitted.result.get("ratio"),
        }

    def _own_estimate(self, fitted: Fitted) -> tuple[tuple[float, float] | None, Rule | None]:
        """Fit this site alone, and return the estimate with its error, or else any rule that refused it.

        It may become known, so the guard judges it with no cover from other sites.
        """
        analysis, cohort, guard = self._analysis, fitted.cohort, fitted.setting.guard
        if cohort.rows < len(analysis.model.names) + guard.min_rows:
            return None, None
        try:
            cleared = run_locally(screen(guard, partial(analysis.rows, cohort)))
            setting = Setting(guard=guard, rows=cohort.rows)
            result = run_locally(analysis.fit(cohort, setting, cleared)).result
        except RefusalError as refusal:
            return None, refusal.rule
        except (InputError, AverageError):
            return None, None
        error = (result["standard_errors"] or {}).get(self._coefficient) or 0
        own = result["coefficients"][self._coefficient], error
        return (own if 0 < error < math.inf else None), None

    @staticmethod
    def add_to(section: Section, found: HeterogeneityResult, min_rows: int) -> None:
        values = [found["estimate"], *found["interval"]]
        estimate, low, high = map(ratio_of, values) if found["ratio"] else values
        middle, interval = sections.with_interval(estimate, low, high, null=1 if found["ratio"] else 0)
        section.tables.append(
            [
                ("between sites", found["coefficient"]),
                ("sites", f"{found['sites']} of {found['sites'] + found['sites_left_out']}"),
                (f"random-effects {found['ratio'] or 'estimate'}", f"{middle} ({interval})"),
                ("Cochran's Q", f"{short(found['q'])} on {found['df']} df"),
                ("p", p_value(found["p_value"])),
                ("I squared", f"{found['i_squared']:.0%}"),
                ("tau squared", short(found["tau_squared"])),
            ]
        )
        numbers = {key: value for key, value in found.items() if key not in ("ratio", "refused_by")}
        section.files["-heterogeneity"] = one_row(numbers)
        section.methods.append(
            f"{found['sites']} sites each fitted the model alone. Their estimates of {found['coefficient']} "
            "were compared by Cochran's Q, and combined by DerSimonian and Laird's method, with a normal 95% "
            "interval, which is too narrow where sites are few."
        )
        if left_out := found["sites_left_out"]:
            rules = found["refused_by"]
            cause = "or not under the guard" if rules else "or only on too few rows"
            section.notes.append(
                f"The comparison of sites leaves out {left_out} that could not fit the whole model alone, "
                f"{cause}{_of_the_guard(rules)}."
            )


def _rules_of_any_site(own: Rule | None) -> Program[list[Rule]]:
    return list(compress(WITHOUT, (yield from any_sites([rule == own for rule in WITHOUT], b"kept out"))))


def _of_the_guard(rules: list[Rule]) -> str:
    """Return a sentence to append if the guard kept some site out."""
    if not rules:
        return ""
    names = " and ".join(f'"{rule}"' for rule in rules)
    return (
        f". The disclosure guard kept at least one site out by its rule {names}, since other sites' rows do "
        "not count towards a site's own fit. A waiver in [disclosure] lifts that, if a person at each site "
        "approves"
    )


def _sums(*own: float) -> Program[list[float]]:
    about = "weighted sums of the sites' own estimates"
    pooled = yield from exact_sums(Request(lambda: np.array(own), b"by site", about=about))
    return [float(value) for value in pooled]
