"""A result that cost some of a budget may never be had again, so nothing deletes it unasked."""

import asyncio

import pandas as pd

import prftps as api
from prftps_lab.testbed import coordinate
from processes import assert_refused, prftps, stored
from support import names, ring

TASK = {
    "kind": "study",
    "levels": {"g": ["u", "v"]},
    "analyses": [{"name": "T", "kind": "describe", "columns": ["g"]}],
}
JOB = """graph.kind = "ring"
agents = {a.site = "site.toml", b.site = "site.toml", c.site = "site.toml"}
disclosure.epsilon = 1.0
task = {kind = "study", levels.g = ["u", "v"], analyses = [{name = "T", kind = "describe", columns = ["g"]}]}
"""
ROWS = pd.DataFrame({"g": ["u", "v"] * 50})


def test_a_refused_run_leaves_it_and_a_new_one_moves_it(tmp_path):
    def run(job=JOB, budget=1.0):
        (tmp_path / "job.toml").write_text(job)
        (tmp_path / "site.toml").write_text(
            f"data.file = 'rows.csv'\npolicy.epsilon = {budget}\npolicy.delta = {budget}e-6"
        )
        return prftps("run", "job.toml", cwd=tmp_path)

    def results(folder="."):
        return [stored(tmp_path / "out" / name / folder / "result.json") for name in "abc"]

    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    assert run().returncode == 0 and all(paid := results())
    assert_refused(run(), "budget refuses")
    assert_refused(run(JOB + "misspelt = 1"), "unknown key")
    assert results() == paid
    assert run(budget=5.0).returncode == 0
    assert results("paid/1") == paid and all(results())


async def test_starting_over_moves_it(tmp_path):
    async def run(**options):
        sites = (
            api.take_part(server.invites[name].to_text(), ROWS, state=tmp_path / name, **options)
            for name in names(3)
        )
        return await asyncio.gather(*sites)

    with coordinate(ring(3), tmp_path, {"task": TASK, "disclosure": {"epsilon": 1.0}}) as server:
        paid = await run()
        await run(start_over=True)
    assert [stored(tmp_path / name / "paid" / "1" / "result.json") for name in names(3)] == paid
