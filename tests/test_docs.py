"""The docs are short, their links resolve, and the reference has every key."""

import re

import click
import pytest
from msgspec import inspect

from prftps.cli import main
from prftps.site.policy import Policy
from prftps.tasks import kinds
from prftps_coordinator.job import _File
from prftps_studies.tables.rules import ReadingTables
from support import ROOT

MOST_WORDS = 25_000  # which a reader can get through in an afternoon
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


def test_the_manual_stays_short():
    assert sum(len(page.read_text().split()) for page in PAGES) <= MOST_WORDS


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_relative_link_and_anchor_resolves(page):
    links = re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page))
    assert [link for link in links if not resolves(page, link)] == []


def rows(page, heading):
    """Each row's cells, in the tables under that heading."""
    text = (ROOT / "docs" / page).read_text()
    section = re.search(rf"^#+ {heading}\n(.*?)^#+ ", re.sub(r"```.*?```", "", text, flags=re.S), re.S | re.M)
    return [row.split(" | ") for row in re.findall(r"^\| (\[?`.*) \|$", section[1], re.M)]


def test_every_command_and_flag_has_help_for_the_generated_reference(monkeypatch):
    monkeypatch.setattr("os.environ", {})  # loading `run` sets thread limits
    for name in main.list_commands(None):
        command = main.get_command(None, name)
        flags = [each for each in command.params if isinstance(each, click.Option) and not each.hidden]
        assert command.help and [flag.name for flag in flags if not flag.help] == [], name


def keys_of(table):
    """By name, with each one's type, or its entries' if it is a table of tables."""
    return {field.encode_name: getattr(field.type, "value_type", field.type) for field in table.fields}


def test_the_reference_has_every_key_and_no_other():
    def quoted(cell):
        return re.findall(r"`([\w.-]+)`", cell.replace(".NAME", ""))

    def listed(heading):
        return sorted(
            (quoted(name)[0], sorted(quoted(keys)))
            for name, keys, *_ in rows("reference.md", heading)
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
    assert {key for row in rows("reference.md", "The job file") for key in quoted(row[0])} == expected

    analyses = [
        (each.tag, keys_of(each).keys() - {"name", "where", "share"})
        for each in tasks["study"]["analyses"].item_type.types
    ]
    assert listed("Tasks and analyses") == sorted(
        (kind, sorted(keys)) for kind, keys in [*tasks.items(), *analyses]
    )
    documented = rows("files.md", "The site file") + rows("site.md", "The policy")
    assert sorted(key for row in documented for key in quoted(row[0])) == sorted(
        key for table in site.values() for key in keys_of(table)
    )
