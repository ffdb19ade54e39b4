"""A temporary copy of expression on disk, which can be read in any order."""

from __future__ import annotations

import tempfile
from typing import TYPE_CHECKING

import numpy as np

from stmn._matrix.rows import Rows

if TYPE_CHECKING:
    from collections.abc import Iterable


def spool(chunks: Iterable[tuple[int, np.ndarray]], shape: tuple[int, int], dtype: np.dtype) -> Rows:
    """Copy dense chunks of cells, each with the number of its first row, to an unnamed temporary file.

    Spatial neighbours are scattered over the rows of a backed or lazy matrix, which is slow to read out of order.
    One pass gives a file that can be read in any order, and need not fit in memory.
    """
    with tempfile.TemporaryFile() as file:
        for first_row, chunk in chunks:
            file.seek(first_row * shape[1] * dtype.itemsize)
            file.write(np.ascontiguousarray(chunk, dtype=dtype).data)
        file.flush()
        return Rows(np.memmap(file, dtype=dtype, mode="r", shape=shape), np.arange(shape[1]))
