"""The docs' links resolve, and their opening examples run as printed."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from support import long_run

ROOT = Path(__file__).parent.parent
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
