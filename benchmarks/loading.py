"""Reading a site's file, beside pandas."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from measuring import HERE, ms, output, table


def loading():
    def rows(folder):
        rng = np.random.default_rng(0)
        block = pd.DataFrame(rng.normal(size=(100_000, 50)).round(6)).add_prefix("x")
        block.loc[::100, "x7"] = np.nan
        text = folder / "site.csv"
        parquet = folder / "site.parquet"
        load = (sys.executable, HERE / "load_table.py")
        commands = [
            (*load, "prftps", text),
            (*load, "pandas", text),
            (*load, "prftps", parquet),
        ]
        for blocks in range(1, 11):
            block.to_csv(text, mode="a", header=blocks == 1, index=False)
            if blocks in (1, 3, 10):
                pd.concat([block] * blocks).to_parquet(parquet, index=False)
                runs = [[json.loads(output(*command)) for command in commands] for _ in range(5)]
                seconds, peaks = np.median(runs, axis=0).T
                times = (f"{ms(each)} ({each / seconds[0]:.2f})" for each in seconds[1:])
                yield (
                    f"{blocks * 100_000:,}",
                    ms(seconds[0]),
                    *times,
                    f"{peaks[0]:.0f} MB",
                    f"{peaks[2]:.0f} MB",
                )

    with tempfile.TemporaryDirectory() as folder:
        header = ("rows", "CSV", "pandas.read_csv", "Parquet", "CSV's peak", "Parquet's peak")
        table("Loading 50 columns", header, rows(Path(folder)))
