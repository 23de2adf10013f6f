"""A site's rows by cluster, or by the group of a random intercept."""

import numpy as np

from prftps.core.encoding import Floats


class Groups:
    def __init__(self, labels: Floats) -> None:
        _, self.of_row, self.sizes = np.unique(labels, return_inverse=True, return_counts=True)

    def sums(self, by_row: Floats) -> Floats:
        if by_row.ndim == 1:
            return np.bincount(self.of_row, by_row, self.sizes.size).astype(float)
        return np.array([self.sums(column) for column in by_row.T]).T
