"""`prftps inspect` reads the same job files as the operator's commands."""

from prftps.plan import OPERATOR_TABLES, Plan
from prftps_coordinator.job import _File
from prftps_lab.examples import write_example
from processes import prftps


def test_inspect_passes_over_every_table_that_is_not_in_the_plan(tmp_path):
    assert set(OPERATOR_TABLES) == set(_File.__struct_fields__) - set(Plan.__struct_fields__)
    job = write_example("clinics", tmp_path)
    job.write_text(job.read_text() + "[testbed]\ndelay = 0.005\n")
    done = prftps("inspect", job, "--site", tmp_path / "north.toml")
    assert done.returncode == 0 and "rows used" in done.stdout, done.stderr
