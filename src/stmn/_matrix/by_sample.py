"""Expression sample by sample, wherever it is held."""

from __future__ import annotations

from typing import TYPE_CHECKING

from stmn._compute import split_by_sample
from stmn._compute.per_sample import LocalSamples
from stmn._matrix.worker_rows import WorkerRows

if TYPE_CHECKING:
    import numpy as np

    from stmn._compute import Threads
    from stmn._compute.per_sample import PerSample
    from stmn._matrix.rows import Rows


def rows_by_sample(expression: Rows | WorkerRows, samples: np.ndarray, threads: Threads) -> PerSample[Rows]:
    """Each sample's rows, which are those of `split_by_sample(samples)`. Nothing is copied."""
    if isinstance(expression, WorkerRows):
        return expression.sections
    cells = split_by_sample(samples)
    return LocalSamples([expression.subset(cells=own) for own in cells], list(map(len, cells)), threads)
