"""Loads one file, and prints the seconds taken and the process's peak in megabytes."""

import json
import sys
import time
from pathlib import Path

from measuring import peak_megabytes

reader, path = sys.argv[1], Path(sys.argv[2])
if reader == "pandas":
    import pandas as pd

    start = time.monotonic()
    pd.read_csv(path)
else:
    import prftps_studies.tables.delimited_by_arrow  # noqa: F401 (imports are not timed on either side)
    from prftps.plan import Plan
    from prftps.site.inputs import Site

    task = {"kind": "regression", "target": "x0", "features": [f"x{k}" for k in range(1, 50)]}
    plan = Plan("load", task).completed()
    # Reading, dropping incomplete rows and building the design matrix.
    start = time.monotonic()
    next(Site(path).prepare(plan))
print(json.dumps([time.monotonic() - start, peak_megabytes()]))
