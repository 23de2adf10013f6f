"""Cumulative incidence under competing risks, against R's survfit."""

import msgspec
import numpy as np
import pytest

from cohorts import LEVELS, ROWS, by_site
from direct import study_directly
from prftps.site.inputs import Site
from prftps_studies.analyses import CumulativeIncidence
from support import study_plan

WAYS = ["alive", "relapse", "death"]
COMPETING = ROWS.assign(how=np.array(WAYS)[ROWS.died * (1 + (ROWS.index % 3 == 0))])
# For the women, with conf.type = "log-log": estimates, errors and both limits, by cause and then by time.
FROM_R = [
    [0.1254156649, 0.3217921043, 0.4833897813, 0.03875600327, 0.1518720431, 0.2640366657],
    [0.01695451259, 0.02575775608, 0.03274865436, 0.009817366116, 0.01979247331, 0.02933862963],
    [0.09453994057, 0.2719583414, 0.4178569443, 0.02266630902, 0.1155255149, 0.2084053624],
    [0.1608357538, 0.3725683587, 0.5457633141, 0.06141846217, 0.1928504178, 0.3227877323],
]


def run(rows, times=(5, 20, 45), ways=WAYS, **options):
    analysis = {"kind": "cumulative-incidence", "formula": "Surv(days, how) ~ sex", "times": list(times)}
    plan = study_plan(analysis, levels=LEVELS | ({"how": ways} if ways else {}), **options)
    return study_directly(plan, [Site(part) for part in by_site(rows)])["analyses"]["0"]


def joined(result, key):
    return np.concatenate([own[key] for own in result["curves"]["F"]["causes"].values()])


def test_it_is_rs_with_the_guard_off():
    result = run(COMPETING, min_rows=1)
    found = [joined(result, "incidence"), joined(result, "standard_errors"), *joined(result, "intervals").T]
    np.testing.assert_allclose(found, FROM_R, rtol=1e-8)


def test_under_the_guard_the_bounds_hold_and_thin_counts_are_hidden():
    rows, times = COMPETING.assign(days=ROWS.days + ROWS.years / 3), np.arange(1, 50, 0.5).tolist()
    exact, guarded = (run(rows, times, min_rows=k) for k in (1, 3))
    truth, (low, high) = joined(exact, "incidence"), joined(guarded, "incidence_between").T
    assert (low <= truth + 1e-12).all() and (truth <= high + 1e-12).all() and (high - low).max() < 0.05
    assert np.abs(joined(guarded, "incidence") - truth).max() < 0.015
    assert {1, 2} <= set(joined(exact, "events")) and not {1, 2} & set(joined(guarded, "events"))
    section = CumulativeIncidence.section(guarded, {"min_rows": 3})
    assert len(section.figures) == 2 and len(section.files[""]) == 1 + 4 * len(times)
    assert "of Aalen-Johansen's own" in section.notes[-1]


def test_a_rare_cause_is_refused_and_the_causes_must_be_declared():
    rows = COMPETING.assign(how=COMPETING.how.mask(ROWS.index == 50, "other"))
    assert "how=other" in run(rows, ways=[*WAYS, "other"])["error"]
    with pytest.raises(msgspec.ValidationError, match="first the one for the censored"):
        run(rows, ways=None)
