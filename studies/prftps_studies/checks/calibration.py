"""Observed against expected outcomes, by about tenths of predicted risk."""

import math

import numpy as np

from prftps.core.averaging import Program, Request
from prftps_studies.checks.risk_bins import OfRisks, Risks
from prftps_studies.fitting.inference import Z_95
from prftps_studies.fitting.of_model import Fitted
from prftps_studies.fitting.result import CalibrationResult
from prftps_studies.guard.suppression import suppressed_in_line
from prftps_studies.section import Line, Lines, Section, count, fixed

_GROUPS = 10
_KEYS = "rows", "observed", "expected"


class Calibration(OfRisks[CalibrationResult]):
    name, key, words = "calibration", "calibration", "with its calibration"
    reveals = (
        "counts of people in narrow bins of predicted risk, and outcomes and summed risks by decile of risk"
    )

    def run(self, fitted: Fitted) -> Program[CalibrationResult]:
        risks, rows = (yield from Risks.of(fitted)), fitted.result["rows"]
        # Whole bins of the AUC, so that the two checks' counts cannot differ by a few people.
        bins = yield from risks.bins(rows)
        tenths = (bins.people.cumsum() - bins.people / 2) * _GROUPS // rows
        groups = bins.joined(np.diff(tenths, prepend=-1) > 0)
        cases, controls = yield from risks.count(groups)
        own, about = risks.totals(groups, risks.risks), "sums of predicted risks"
        expected = (yield Request(own.copy, b"expected", divisor=1, about=about)).checked()
        hidden = suppressed_in_line(risks.guard, cases) | suppressed_in_line(risks.guard, controls)
        return {
            "groups": [
                {"rows": int(people), "observed": None if hide else int(seen), "expected": float(total)}
                for people, seen, total, hide in zip(groups.people, cases, expected, hidden, strict=True)
            ]
        }

    @staticmethod
    def add_to(section: Section, found: CalibrationResult, min_rows: int) -> None:
        groups = [
            (at, group["rows"], group["observed"], group["expected"])
            for at, group in enumerate(found["groups"], 1)
        ]
        section.files["-calibration"] = [("group", *_KEYS), *groups]
        rows = [(at, count(n, min_rows), count(seen, min_rows), fixed(e, 1)) for at, n, seen, e in groups]
        section.tables.append([("group of risk", *_KEYS), *rows])
        points = [(e / n, seen / n, _wilson(seen, n)) for _, n, seen, e in groups if seen is not None]
        if points:
            line = Line(*zip(*points, strict=True))
            section.figures.append(Lines("predicted risk", "observed risk", {"": line}, diagonal=True))
        section.methods.append(
            "Calibration compares the observed outcomes with the sum of the predicted risks, in approximate "
            "deciles of risk among the rows to which the model was fitted, with Wilson's 95% intervals. A "
            "group is not drawn if its count is suppressed."
        )


def _wilson(cases: int, rows: int) -> tuple[float, float]:
    middle, half_width = cases + Z_95**2 / 2, Z_95 * math.sqrt(cases * (rows - cases) / rows + Z_95**2 / 4)
    return (middle - half_width) / (rows + Z_95**2), (middle + half_width) / (rows + Z_95**2)
