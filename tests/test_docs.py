"""The docs' links resolve, their opening examples run as printed, and the reference is complete."""

import os
import re
import subprocess
import sys
from pathlib import Path

import click
import pytest
from msgspec import inspect

from prftps.cli import main
from prftps.site.policy import Policy
from prftps.tasks import kinds
from prftps_coordinator.job import _File
from prftps_studies.tables.rules import ReadingTables
from support import ROOT, long_run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.S | re.M)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(page, link):
    path, _, anchor = link.partition("#")
    target = (page.parent / path).resolve() if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


def first_example(name, language):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / name).read_text(), re.S)[1]


def output_of(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_relative_link_and_anchor_resolves(page):
    links = re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page))
    assert [link for link in links if not resolves(page, link)] == []


def reference_rows(heading):
    """Each row's cells, in the tables under that heading."""
    section = re.search(rf"^#+ {heading}\n(.*?)^#", (ROOT / "docs/reference.md").read_text(), re.S | re.M)
    return [row.split(" | ") for row in re.findall(r"^\| (\[?`.*) \|$", section[1] if section else "", re.M)]


def test_the_reference_has_every_command_and_flag_and_no_other(monkeypatch):
    monkeypatch.setattr(os, "environ", dict(os.environ))  # loading `run` sets thread limits
    usage = {
        re.match(r"`prftps (\w+)", row[0])[1]: row[0]
        for row in reference_rows("Commands")
        if "`prftps" in row[0]
    }
    assert usage.keys() == set(main.list_commands(None))
    for name, line in usage.items():
        text = " ".join([line, *(row[0] for row in reference_rows(f"prftps {name}"))])
        options = [
            p for p in main.get_command(None, name).params if isinstance(p, click.Option) and not p.hidden
        ]
        assert set(re.findall(r"--[\w-]+", text)) == {(p.secondary_opts or p.opts)[0] for p in options}, name


def keys_of(table):
    """By name, with each one's type, or its entries' if it is a table of tables."""
    return {field.encode_name: getattr(field.type, "value_type", field.type) for field in table.fields}


def test_the_reference_has_every_key_and_no_other():
    def quoted(cell):
        return re.findall(r"`([\w.-]+)`", cell.replace(".NAME", ""))

    def listed(heading):
        return sorted(
            (quoted(name)[0], sorted(quoted(keys)))
            for name, keys, *_ in reference_rows(heading)
            if keys != "its other keys"
        )

    job, site = (keys_of(inspect.type_info(file)) for file in (_File, ReadingTables))
    site["policy"] = inspect.type_info(Policy)
    del job["task"]
    tasks = {kind: keys_of(inspect.type_info(kinds.load(name))) for kind, name in kinds.KINDS.items()}
    expected = {"name", "task.kind", "task.ranges"}
    for name, kind in job.items():
        for table in getattr(kind, "types", [kind]):
            expected |= {f"{name}.{key}" for key in keys_of(table)} if hasattr(table, "fields") else set()
    assert {key for row in reference_rows("The job file") for key in quoted(row[0])} == expected

    analyses = [
        (each.tag, keys_of(each).keys() - {"name", "where", "share"})
        for each in tasks["study"]["analyses"].item_type.types
    ]
    assert listed("Tasks and analyses") == sorted(
        (kind, sorted(keys)) for kind, keys in [*tasks.items(), *analyses]
    )
    assert listed("The site file") == sorted((name, sorted(keys_of(table))) for name, table in site.items())


@pytest.mark.parametrize("name", ["README.md", "docs/start-library.md"])
def test_the_python_example_prints_what_its_last_comment_says(name, tmp_path):
    code = first_example(name, "python")
    assert output_of([sys.executable, "-c", code], tmp_path) == code.rpartition("  # ")[2]


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("docs/start-study.md", "== Marker"),
        ("docs/start-site.md", "Every member learns"),
        long_run("docs/differential-privacy.md", "left: epsilon 6"),
    ],
)
def test_the_shell_example_runs(name, shown, tmp_path):
    assert shown in output_of(["sh", "-ec", first_example(name, "sh")], tmp_path)
