"""A fit sample by sample, wherever its cells are held."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import split_by_sample
from stmn._compute.per_sample import LocalSamples
from stmn._model.posterior.cell_matrices import no_entries
from stmn._model.types import FittedCells

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._compute.per_sample import PerSample
    from stmn._model.types import Posterior


def fitted_samples(posterior: Posterior, samples: np.ndarray, threads: Threads) -> PerSample[FittedCells]:
    """Each sample's order, weights and factor. Correlations are there only if workers hold them."""
    if posterior.sections is not None:
        return posterior.sections
    members, orders = split_by_sample(samples), split_by_sample(samples, posterior.cell_order)
    parts = [
        FittedCells(
            np.searchsorted(cells, order),
            posterior.cell_weights[cells],
            posterior.factor if len(members) == 1 else posterior.factor[cells][:, cells],
            no_entries(len(cells)),
        )
        for cells, order in zip(members, orders, strict=True)
    ]
    return LocalSamples(parts, list(map(len, members)), threads)
