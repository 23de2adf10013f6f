"""What a reading does about a fault that it could read past."""

import numpy as np
from numpy.typing import NDArray

from prftps.errors import DataError
from prftps_studies.tables.cells import Batch
from prftps_studies.tables.request import ReadRequest
from prftps_studies.tables.rules import ColumnError


class FaultHandler:
    """Stops at the first fault. If a subclass's method returns instead, the reading goes on."""

    def in_table(self, reason: str) -> None:
        """Handle a fault that belongs to no single column."""
        raise DataError(reason) from None

    def in_column(self, name: str, reason: str) -> None:
        """Handle a fault of a whole column."""
        raise ColumnError(reason, name)

    def in_values(
        self, request: ReadRequest, batch: Batch, at: int, rows: NDArray[np.intp], rows_above: int
    ) -> None:
        """Handle the unreadable cells of one column in a batch. They count as missing if this returns."""
        raise DataError(request.fault_with_hints(batch, int(rows[0]), at, rows_above))
