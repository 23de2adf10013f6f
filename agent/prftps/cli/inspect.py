"""`prftps inspect`."""

import json
from pathlib import Path
from typing import Any

import click

from prftps.cli import options
from prftps.errors import InputError
from prftps.plan import Plan
from prftps.settings import convert_settings, read_settings
from prftps.site.inputs import Site
from prftps.site.policy import Policy
from prftps.site.preview import preview
from prftps.site.review import as_sections, printable
from prftps.studies.section import aligned


@click.command()
@click.argument("job_file", metavar="JOB", type=options.FILE)
@options.site_file
# The reader says what to give in place of a folder.
@click.option(
    "--data", type=click.Path(path_type=Path), help="This site's data, in place of any that --site names."
)
@options.as_json
def inspect(job_file: Path, site_file: Path | None, data: Path | None, as_json: bool) -> None:
    """Show how this site's file reads for a job, and what would be refused. Sends nothing."""
    tables = read_settings(job_file, dict[str, Any], {"name": job_file.stem})
    plan = convert_settings(
        {k: v for k, v in tables.items() if k not in ("graph", "agents")}, Plan, str(job_file)
    )
    site = Site(data).under(site_file)
    if site.data is None or not plan.task.columns:
        raise InputError("give --site FILE or --data FILE, and a job that uses columns")
    policy = site.policy or Policy()
    report: dict[str, Any] = {"job": plan.name, "digest": plan.digest, "file": site.describe()}
    report |= preview(site.read(plan), plan.task, plan.min_rows if plan.min_rows > 1 else Policy().min_rows)
    report["refusals"] = policy.objections(plan, ()) if site.policy else []
    click.echo(json.dumps(report, indent=2) if as_json else _describe(report, policy))


def _describe(report: dict[str, Any], policy: Policy) -> str:
    columns = [
        (printable(name), column["missing"], printable(_values(column)))
        for name, column in report["columns"].items()
    ]
    head, *lines = aligned([("column", "missing"), *(column[:2] for column in columns)]).splitlines()
    cover = "which the guard refuses or hides"
    if policy.small_cells == "covered":
        cover += " unless other sites have rows in them too"
    thin = [f"{name}: {count}" for name, count in report["thin_cells"].items()]
    return "\n".join(
        [
            f"{report['file']}, for the job {printable(report['job'])} with digest {report['digest']}",
            f"{report['rows_used']:,} rows used, and {report['rows_dropped']:,} dropped\n",
            f"{head}  values in the rows used",
            *(f"{line}  {column[2]}" for line, column in zip(lines, columns, strict=True)),
            as_sections(
                "",
                {
                    "Warnings": report["warnings"] or ["none"],
                    f"Cells of under {report['min_rows']} rows, {cover}": thin or ["none"],
                    "The policy refuses the job, because": report["refusals"],
                },
            ),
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
