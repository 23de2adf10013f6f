"""Runs every example of the README, the docs and the public docstrings, page by page and in order.

A block's first line may say what it is: `# NAME.toml` or `# NAME.py` is a file, and `# add to NAME` its
end. A `text` block is the output of the commands before it, and a comment after `print(...)` is that line's.
"""

import asyncio
import inspect
import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import prftps
import prftps_lab
from prftps.site.file import load_site_file
from prftps_coordinator.job import load_job
from prftps_lab.testbed import coordinate, free_port
from support import ROOT, long_run, names, ring

NEEDS_OTHER_HOSTS = ("# on ", "# with Docker")
INSTALLS = "# in a clone\npython3 -m venv"  # which is how this test came to run
# These start many processes, for commands that other tests run too.
SLOW = {"algorithms", "custom", "differential-privacy", "examples", "models", "paper", "studies", "testbeds"}
PATIENCE = 200  # seconds, which only a failing test uses up


def blocks(text):
    return [
        (language, textwrap.dedent(code))
        for language, code in re.findall(r"```(\w*)\n(.*?) *```", text, re.S)
    ]


def is_for_here(code):
    return not code.startswith((*NEEDS_OTHER_HOSTS, INSTALLS))


PAGES = [
    long_run(page) if page.stem in SLOW else page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if any(is_for_here(code) for _, code in blocks(page.read_text()))
]
CALLS = [prftps.join, prftps.connect, prftps.take_part, prftps_lab.simulate, prftps_lab.seen_by]
METHODS = [each for name, each in inspect.getmembers(prftps.Peer, inspect.isfunction) if name[0] != "_"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    variables, printed, modules = {}, "", set(sys.modules)

    def run(language, code):
        nonlocal printed
        if file := re.match(r"# (add to )?(\S+\.(toml|py))\n", code):
            write(Path(file[2]), code, is_added=bool(file[1]))
        elif language == "text":
            assert code in printed
        elif language == "sh":
            printed = shell(code)
        elif code.startswith("# at each site"):
            asyncio.run(at_each_site(code, tmp_path))
        else:
            assert language == "python", f"say what this is, in its first line: {code}"
            exec(code, variables)
            expected = re.findall(r"^print\(.*\)  # (.*)", code, re.M)
            assert not expected or capsys.readouterr().out.splitlines() == expected
            capsys.readouterr()

    yield run
    for name in {file.stem for file in tmp_path.glob("*.py")} - modules:
        sys.modules.pop(name, None)


def write(path, code, is_added):
    with path.open("a" if is_added else "w") as file:
        file.write(f"\n{code}")
    if path.suffix == ".toml":
        load_site_file(path) if path.name == "site.toml" else load_job(path, needs_task=False)


def shell(code):
    if code.startswith("# in a clone"):
        Path("examples").symlink_to(ROOT / "examples")
    code = code.replace("127.0.0.1:7700", f"127.0.0.1:{free_port()}")
    done = subprocess.run(["sh", "-ec", code], capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0 and "error:" not in done.stderr, done.stderr
    return done.stdout


async def at_each_site(code, folder):
    task = (
        {"kind": "mean", "columns": ["x"]}
        if code.startswith("# at each site of a study")
        else {"kind": "custom"}
    )
    with coordinate(ring(3), folder, {"task": task}) as coordinator:
        for name in names(3):
            (folder / name).mkdir()
            (folder / name / "invite.txt").write_text(coordinator.invites[name].to_text())
            (folder / name / "rows.csv").write_text("x\n1\n")
        command = [sys.executable, "-c", code]
        await asyncio.gather(
            *(
                asyncio.to_thread(subprocess.run, command, cwd=name, check=True, timeout=PATIENCE)
                for name in names(3)
            )
        )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_print_what_it_says(page, run):
    for language, code in blocks(page.read_text()):
        if is_for_here(code):
            run(language, code)


@pytest.mark.parametrize("function", CALLS + METHODS, ids=lambda function: function.__name__)
def test_a_public_docstring_has_its_arguments_errors_and_an_example_that_runs(function, run):
    text = inspect.getdoc(function)
    assert "Args:" in text and "Raises:" in text
    ((language, code),) = blocks(text)
    if function in METHODS:
        job = {"graph": {"edges": ring(3)}, "task": {"kind": "custom"}}
        code = f"async def program(name, peer):\n{textwrap.indent(code, '    ')}\n"
        code += f"import prftps_lab; prftps_lab.simulate({job}, program=program)"
    run(language, code)
