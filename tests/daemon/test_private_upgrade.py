"""A private run that an earlier release's own processes left half way, having paid."""

import pandas as pd
import pytest
from test_upgrade import coordinator, released  # noqa: F401

from prftps.site.budget import load_budget
from processes import Site, until

JOB = """
graph.edges = [["a", "b"], ["b", "c"], ["c", "a"]]
disclosure.epsilon = 3.0
task.kind = "study"
task.ranges = {x = [0, 10], y = [0, 30]}
task.analyses = [{name = "fit", kind = "regression", formula = "y ~ x"}]
"""


@pytest.mark.parametrize("released", [3], indirect=True)
async def test_it_is_drawn_and_paid_for_anew_once_the_budget_allows(tmp_path, released, coordinator):  # noqa: F811
    def allow(name, epsilon):
        text = f"data.file = 'rows.csv'\npolicy.approval = 'automatic'\npolicy.epsilon = {epsilon}"
        (tmp_path / f"{name}.toml").write_text(text)

    def payments():
        return [len(load_budget(site.state).jobs) for site in sites]

    x = pd.Series(range(3000)) % 11
    pd.DataFrame({"x": x, "y": 2 * x + x.index % 7}).to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "job.toml").write_text(JOB)
    for name, epsilon in zip("abc", [3.0, 8.0, 8.0], strict=True):
        allow(name, epsilon)
    sites = [Site(tmp_path, name, "--site", tmp_path / f"{name}.toml") for name in "abc"]
    try:
        coordinator("job.toml", released)
        for site in sites:
            site.start("--wait-for-invite=60", env=released)
        await until(lambda: sites[0].commitments > 4)
        for site in sites:
            site.kill()
        assert payments() == [1] * 3 and not any(site.stored("result.json") for site in sites)

        coordinator("job.toml")
        sites[0].start()
        assert await sites[0].exit_status() == 2 and "budget refuses" in sites[0].log
        assert "charged to the privacy budget again" in sites[0].log and payments() == [1] * 3
        allow("a", 8.0)
        for site in sites:
            site.start()
        assert [await site.exit_status() for site in sites] == [0] * 3
    finally:
        for site in sites:
            site.kill()
    first, *others = (site.stored("result.json")["analyses"] for site in sites)
    assert others == [first] * 2 and first["fit"]["coefficients"]["x"] == pytest.approx(2, abs=0.2)
    assert payments() == [2] * 3
