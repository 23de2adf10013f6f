"""`prftps inspect`."""

import json
import logging
from pathlib import Path
from typing import Any

import click

from prftps.cli import options
from prftps.errors import DataError, InputError
from prftps.notices import printable
from prftps.plan import OPERATOR_TABLES, Plan
from prftps.settings import convert_settings, read_settings
from prftps.site.inputs import Site
from prftps.site.policy import Policy
from prftps.site.review import as_sections
from prftps.text import aligned
from prftps_studies.computation import TableTask
from prftps_studies.inspection.dictionary import as_toml, dictionary
from prftps_studies.inspection.preview import preview
from prftps_studies.protections import RowProtection
from prftps_studies.tables.rules import Rules
from prftps_studies.tables.validation import ValidationProblem, read_all

_SHOWN_VALUES = 50  # of one problem: any real set of levels, but not a whole column of text


@click.command()
@click.argument("job_file", metavar="[JOB]", type=options.FILE, required=False)
@options.site_file
# The reader says what to give in place of a folder.
@click.option(
    "--data",
    type=click.Path(path_type=Path),
    help="This site's data file, with no site file or in place of the one that it names.",
)
@options.as_json
def inspect(job_file: Path | None, site_file: Path | None, data: Path | None, as_json: bool) -> None:
    """Check how this site's data file is read. Sends nothing.

    With the job file JOB, it shows the rows and values that the job would use, with every validation error,
    small cell and refusal by the site's policy. With no JOB, it prints a dictionary of the file's columns
    and common levels, for the study's lead. It needs --site or --data.

    In the JSON for a job, `misfits` lists the validation errors, `thin_cells` the small cells, and
    `refusals` the policy's objections.
    """
    site = Site(data).under(site_file)
    if site.data is None:
        raise InputError("give --site FILE or --data FILE")
    if job_file:
        _try_job(job_file, site, as_json)
        return
    found, notes = dictionary(site.data, site.rules or Rules(), site.policy or Policy())
    for note in notes:
        logging.getLogger("prftps").warning("%s", printable(note))
    click.echo(json.dumps(found, indent=2) if as_json else as_toml(found))


def _try_job(job_file: Path, site: Site, as_json: bool) -> None:
    tables = read_settings(job_file, dict[str, Any], {"name": job_file.stem})
    plan_tables = {key: table for key, table in tables.items() if key not in OPERATOR_TABLES}
    plan = convert_settings(plan_tables, Plan, str(job_file))
    plan.check(str(job_file))
    protection = plan.completed().protection
    if not isinstance(protection, RowProtection):
        raise InputError("the job uses no columns: give one that does, or no job for a dictionary")
    policy = site.policy or Policy()
    report: dict[str, Any] = {"job": plan.name, "digest": plan.digest, "file": site.describe()}
    min_rows = protection.min_rows if protection.min_rows > 1 or protection.cost else Policy().min_rows
    problems = []
    try:
        report |= preview(protection.read(site.data, site.rules), protection.rows, min_rows)
    except DataError as error:
        # In a private study, no value is an error.
        problems = ([] if protection.cost else _find_problems(site, protection.rows)) or [
            ValidationProblem(None, str(error))
        ]
    report["misfits"] = [vars(problem) for problem in problems]
    report["refusals"] = refusals = policy.objections(plan, ()) if site.policy else []
    if as_json:
        click.echo(json.dumps(report, indent=2))
    elif problems:
        # Not through the log, which travels: these quote cells.
        click.echo("\n".join(f"- {printable(each)}" for each in [*map(_line, problems), *refusals]), err=True)
    else:
        click.echo(_describe(report, policy))
    if reasons := [*(problem.reason for problem in problems), *refusals]:
        # Beside JSON, the error is all that a person sees.
        what = "; and ".join(reasons) if as_json else f"fix the {len(reasons)} above, or have the job changed"
        raise InputError(printable(f"the job {plan.name} has validation errors at this site: {what}"))


def _find_problems(site: Site, task: TableTask) -> list[ValidationProblem]:
    columns = task.columns_to_read()
    table, problems = read_all(site.data, columns, site.rules or Rules())
    if len(table.columns) == len(columns):
        try:
            task.cohort(table)
        except DataError as error:
            problems.append(ValidationProblem(None, str(error)))
    return problems


def _line(problem: ValidationProblem) -> str:
    values = [f"{value!r} ({rows:,})" for value, rows in problem.values.most_common(_SHOWN_VALUES)]
    if (more := len(problem.values) - len(values)) > 0:
        values.append(f"and {more:,} more, which --json lists")
    return problem.reason + (f". The values, with their rows: {', '.join(values)}" if values else "")


def _describe(report: dict[str, Any], policy: Policy) -> str:
    columns = report["columns"]
    missing = [(printable(name), column["missing"]) for name, column in columns.items()]
    head, *lines = aligned([("column", "missing"), *missing]).splitlines()
    values = [printable(_values(column)) for column in columns.values()]
    fate = "which the guard refuses or suppresses"
    if policy.small_cells == "covered":
        fate += " unless other sites have rows in them too"
    small = [f"{name}: {count}" for name, count in report["thin_cells"].items()]
    sections = {"Warnings": report["warnings"] or ["none"]}
    if report["min_rows"] > 1:
        sections[f"Cells of under {report['min_rows']} rows, {fate}"] = small or ["none"]
    sections["The policy refuses the job, because"] = report["refusals"]
    return "\n".join(
        [
            f"{report['file']}, for the job {printable(report['job'])} with digest {report['digest']}",
            f"{report['rows_used']:,} rows used, and {report['rows_dropped']:,} dropped\n",
            f"{head}  values in the rows used",
            *(f"{line}  {shown}" for line, shown in zip(lines, values, strict=True)),
            as_sections("", sections),
        ]
    )


def _values(column: dict[str, Any]) -> str:
    if "groups" in column:
        return f"{column['groups']:,} groups"
    if "levels" in column:
        return ", ".join(f"{level}: {count:,}" for level, count in column["levels"].items())
    if isinstance(column["min"], str):  # dates
        return f"{column['min']} to {column['max']}"
    return "none" if column["min"] is None else f"{column['min']:.10g} to {column['max']:.10g}"
