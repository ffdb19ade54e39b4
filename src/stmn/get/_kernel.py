"""The fitted correlation by distance."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._input.dataset import unwrap
from stmn._model.prior.kernel import kernel_correlation
from stmn._store.fit import read_gene_fit

if TYPE_CHECKING:
    from anndata import AnnData
    from numpy.typing import ArrayLike
    from spatialdata import SpatialData

    from stmn._store.fit import GeneFit

_N_DISTANCES = 60


@doc_params
def kernel(
    adata: AnnData | SpatialData,
    *,
    distances: ArrayLike | None = None,
    fit_key: str = "stmn",
    table_key: str | None = None,
) -> pd.DataFrame:
    """How the correlation between two cells falls with their distance, in each sample.

    This is the kernel that the prior is centred on. The posterior of any one pair departs from it as far as the data
    ask; see :func:`stmn.get.cell_correlation`.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.fit` with `prior="kernel"`.
    distances
        In the unit of the positions. By default, from half the spacing of the cells to about the size of the sample.
    $fit_key
    $table_key

    Returns
    -------
    A row for each `sample` and `distance`, with the columns

    `correlation`
        In a direction of average reach.
    `along`, `across`
        In the directions in which correlation reaches furthest and least far.
    `anisotropy`
        The ratio of these two reaches, 1 if there is no preferred direction.
    `angle`
        The direction of `along`, in degrees from the first axis toward the second, from 0 to 180.
    """
    fit = read_gene_fit(unwrap(adata, table_key), fit_key)
    if fit.settings.prior != "kernel":
        msg = (
            f"The fit {fit_key!r} used `prior='paper'`, which has no kernel. Run `stmn.tl.fit` with `prior='kernel'`, "
            "or see the posterior correlations with `stmn.pl.correlation_by_distance`."
        )
        raise ValueError(msg)
    if distances is not None:
        distances = np.asarray(distances, dtype=np.float64).ravel()
        if not (np.isfinite(distances) & (distances >= 0)).all():
            msg = "`distances` must be finite and not negative."
            raise ValueError(msg)
    table = pd.concat([_curves(fit, sample, distances) for sample in range(len(fit.samples))], ignore_index=True)
    return table.astype({"sample": pd.CategoricalDtype(fit.samples)})


def _curves(fit: GeneFit, sample: int, distances: np.ndarray | None) -> pd.DataFrame:
    ranges, weights, spacing = fit.kernel_ranges[sample], fit.kernel_weights[sample], fit.spacings[sample]
    if distances is None:
        distances = np.geomspace(spacing / 2, max(ranges.max() / 4, 4 * spacing), _N_DISTANCES)
    # The metric shortens distances most in the direction in which correlation reaches furthest.
    stretches, directions = np.linalg.eigh(fit.metrics[sample])
    x, y, *_ = *directions[:, 0], 0.0
    return pd.DataFrame(
        {
            "sample": fit.samples[sample],
            "distance": distances,
            "correlation": kernel_correlation(distances, ranges, weights),
            "along": kernel_correlation(distances * stretches[0], ranges, weights),
            "across": kernel_correlation(distances * stretches[-1], ranges, weights),
            "anisotropy": stretches[-1] / stretches[0],
            "angle": np.degrees(np.arctan2(y, x)) % 180,
        }
    )
