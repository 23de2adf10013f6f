"""The area under the ROC curve of the pooled rows, from counts in bins of predicted risk."""

import math

from prftps.core.averaging import Program
from prftps.errors import InputError
from prftps_studies.checks.check import one_row, shown, with_interval
from prftps_studies.checks.risk_bins import OfRisks, Risks
from prftps_studies.fitting.of_model import Fitted
from prftps_studies.fitting.result import AucResult
from prftps_studies.section import Section, fixed

_PLACES = 4


class Auc(OfRisks[AucResult]):
    name, key, words = "auc", "auc", "with its AUC"
    reveals = "counts of people, and of their outcomes, in narrow bins of predicted risk"

    def run(self, fitted: Fitted) -> Program[AucResult]:
        risks = yield from Risks.of(fitted)
        bins = yield from risks.bins(fitted.result["rows"])
        counts = yield from risks.count(bins)
        totals = counts.sum(axis=1)
        if totals.min() < 2:
            raise InputError("its error needs two people with the outcome and two without: include more rows")
        cases, controls = counts / totals[:, None]
        # DeLong's placements: the share of the other kind that each bin's people are rightly ranked with.
        of_cases, of_controls = controls.cumsum() - controls / 2, 1 - cases.cumsum() + cases / 2
        area = float((cases * of_cases).sum())
        variance = (cases * (of_cases - area) ** 2).sum() / (totals[0] - 1)
        variance += (controls * (of_controls - area) ** 2).sum() / (totals[1] - 1)
        # A pair within one bin counts a half, and is truly worth from 0 to 1.
        bound = float((cases * controls)[~bins.are_ties].sum() / 2)
        return {**with_interval(area, math.sqrt(variance), 0, 1), "binning_error": bound, "bins": cases.size}

    @staticmethod
    def add_to(section: Section, found: AucResult, min_rows: int) -> None:
        bound = fixed(math.ceil(found["binning_error"] * 10**_PLACES) / 10**_PLACES, _PLACES)
        header = "", "estimate", "95% interval", "binning error"
        section.tables.append([header, ("AUC", *shown(found), f"at most {bound}")])
        section.files["-auc"] = one_row(found)
        section.methods.append(
            "The AUC is over all pooled rows, to which the model was also fitted, so it is optimistic. It is "
            f"from counts in {found['bins']:,} bins of predicted risk, which move it by at most {bound}. Its "
            "standard error is DeLong's, on those bins, and takes the rows as independent."
        )
