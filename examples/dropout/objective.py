"""Least squares on five sites, of which any one may be lost. The others then fit their own rows.

    prftps run examples/dropout/job.toml --objective examples/dropout/objective.py:squares

The gradients from before and after a loss let the survivors work out the lost site's part.
"""

import time

import numpy as np

PAUSE = 0.5  # seconds, which stand in for a long computation and leave time to kill a site


def squares(x, rows):
    time.sleep(PAUSE)
    design = np.column_stack([rows[:, :-1], np.ones(len(rows))])
    error = design @ x - rows[:, -1]
    return error @ error / 2, design.T @ error
