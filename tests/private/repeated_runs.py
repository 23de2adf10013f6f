"""Private studies that are cheap to run hundreds of times, for tests of their accuracy."""

from direct import run_directly, study_directly
from prftps.site.inputs import Site
from prftps_studies.private.gaussian_mechanism import Unstored
from prftps_studies.tables.reader import Table
from support import make_plan


def job(epsilon, *analyses, **keys):
    named = [{"name": str(at), **each} for at, each in enumerate(analyses)]
    return make_plan({"kind": "study", "analyses": named, **keys}, disclosure={"epsilon": epsilon})


def model(formula, family="gaussian"):
    return {"kind": "regression", "formula": formula, "family": family}


def whole_result(plan, rows):
    parts = [part for _, part in rows.groupby("site")] if "site" in rows else [rows[at::3] for at in range(3)]
    return study_directly(plan, [Site(part) for part in parts])


def first(plan, rows):
    return whole_result(plan, rows)["analyses"]["0"]


def unread(plan, rows):
    """As `first`, from columns of numbers, since reading would take most of the time of 500 runs."""
    study, size = plan.protection.study, len(next(iter(rows.values()))) // 3
    tables = [Table({name: 1.0 * each[at::3] for name, each in rows.items()}, size, []) for at in range(3)]
    result, _ = run_directly([study.run(study.cohort(each), Unstored(), False) for each in tables])
    return result["analyses"]["0"]
