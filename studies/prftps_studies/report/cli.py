"""`prftps report`."""

import importlib.util
import logging
from pathlib import Path
from typing import Any

import click

from prftps import storage
from prftps.cli import options
from prftps.errors import InputError
from prftps_studies.decoding import NoResultError, ProgramResultError, decode
from prftps_studies.report.page import page
from prftps_studies.report.tidy import csv_files
from prftps_studies.results import TASKS


@click.command()
@click.argument("result_file", metavar="RESULT_JSON", type=options.FILE)
@click.option("--out", type=options.FOLDER, required=True, help="The folder for report.html and the tables.")
def report(result_file: Path, out: Path) -> None:
    """Write a result as an HTML page and CSV tables.

    RESULT_JSON is the result.json in an agent's state folder. The page is self-contained, and each table
    gets a CSV file. Figures need matplotlib.
    """
    result = storage.load(result_file, dict[str, Any])
    if result is None:
        raise InputError(f"there is no {result_file}: give the result.json in an agent's state folder")
    try:
        decoded = decode(result)
    except ProgramResultError:
        raise InputError(
            f"{result_file} holds what a program returned, which has no report: read its `value`"
        ) from None
    except NoResultError:
        raise InputError(
            f"{result_file} is not a result of prftps: give the result.json in an agent's state folder"
        ) from None
    with_figures = importlib.util.find_spec("matplotlib") is not None
    if not with_figures:
        logging.getLogger("prftps").warning(
            'figures need matplotlib: in the checkout, run pip install ".[plot]"'
        )
    sections = TASKS[decoded.kind].sections(decoded.result)
    files = {"report.html": page(result, sections, with_figures), **csv_files(sections)}
    with storage.writing(out):
        out.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (out / name).write_text(text, "utf-8", newline="")
    click.echo(out / "report.html")
