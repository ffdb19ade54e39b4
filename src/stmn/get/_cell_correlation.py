"""The correlations between cells: as a matrix, and for the pairs that figures draw."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._compute import slices
from stmn._docs import doc_params
from stmn._input.checks.arguments import check_count, check_fits_in_memory
from stmn._input.dataset import open_dataset
from stmn._input.genes.choice import find
from stmn._model.posterior.cell_covariance import CellCovariance
from stmn._model.prior.kernel import kernel_correlation
from stmn._study.fitted import read_cell_fit
from stmn.get._sections import Section, choose

if TYPE_CHECKING:
    from collections.abc import Collection, Iterable, Iterator

    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._study.fitted import CellFit

_PAIRS_SEARCHED, _PAIRS_AT_ONCE = 25_000_000, 4_000_000
_MOST_SAMPLED, _FEWEST_SAMPLED = 200, 20
_PARTNERS_PER_CELL = 100
_DISTANT_SHARE_OF_DIAMETER = 0.25


@doc_params
def cell_correlation(
    adata: AnnData | SpatialData,
    *,
    cells: Collection[str] | Collection[int] | Collection[bool] | None = None,
    fit_key: str = "stmn",
    table_key: str | None = None,
) -> pd.DataFrame:
    """The exact posterior correlation between any cells, near or far.

    For the nearest neighbours of all cells, use the sparse `obsp["stmn_correlations"]`.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.fit`, with the same cells and expression.
    cells
        Names, positions or a boolean mask. By default, all cells. A result that would take more than a quarter of
        the machine's memory is refused.
    $fit_key
    $table_key

    Returns
    -------
    Cells × cells, in the order given. Cells of different samples have a correlation of zero.
    """
    dataset = open_dataset(adata, table_key)
    adata = dataset.adata
    rows = np.arange(adata.n_obs) if cells is None else find(adata.obs_names, cells, kind="obs", argument="cells")
    check_fits_in_memory(
        (len(rows), len(rows)),
        what="The cell correlation",
        remedy=f"Choose fewer with `cells`, or use the sparse `adata.obsp['{fit_key}_correlations']`.",
    )
    fit = read_cell_fit(dataset, fit_key)
    values = CellCovariance(fit.factor, fit.cell_order).correlation(rows)
    return pd.DataFrame(values, index=adata.obs_names[rows], columns=adata.obs_names[rows], copy=False)


@dataclass(frozen=True)
class Decay:
    """How correlation falls with distance in one sample. Distance is measured as the model measures it."""

    name: str
    pairs: pd.DataFrame
    """`first` and `second` (positions among the sample's cells), `distance` and `correlation`."""
    kernel: pd.DataFrame | None
    """`distance` and `correlation`, if the prior has a kernel."""
    is_stretched: bool
    """Whether the model's distance differs from the plain one."""


@dataclass(frozen=True)
class DistantPairs:
    """The most correlated of one sample's pairs that are at least `min_distance` apart."""

    section: Section
    pairs: pd.DataFrame
    """`first` and `second` (positions in the section) and `correlation`, strongest first."""
    min_distance: float
    n_searched: int
    """How many cells had all their pairs looked at."""


def decays(
    adata: AnnData | SpatialData,
    *,
    samples: str | Iterable[str] | None,
    rng: int | np.random.Generator | None,
    fit_key: str,
    table_key: str | None,
) -> list[Decay]:
    """Some random cells of each sample, each with partners from its nearest to its farthest."""
    fit, rng = read_cell_fit(open_dataset(adata, table_key), fit_key), np.random.default_rng(rng)
    return [_decay(fit, sample, rng) for sample in choose(fit.samples, samples, argument="samples")]


def distant_pairs(
    adata: AnnData | SpatialData,
    *,
    n_pairs: int,
    min_distance: float | None,
    samples: str | Iterable[str] | None,
    rng: int | np.random.Generator | None,
    fit_key: str,
    table_key: str | None,
) -> list[DistantPairs]:
    """Search every pair of a small sample, and the pairs of some random cells of a large one."""
    check_count("n_pairs", n_pairs, least=1)
    if min_distance is not None and not min_distance >= 0:
        msg = f"`min_distance` must be zero or more, in the units of the coordinates, not {min_distance}."
        raise ValueError(msg)
    fit, rng = read_cell_fit(open_dataset(adata, table_key), fit_key), np.random.default_rng(rng)
    chosen = choose(fit.samples, samples, argument="samples")
    return [_distant_pairs(fit, sample, n_pairs, min_distance, rng) for sample in chosen]


def _decay(fit: CellFit, sample: int, rng: np.random.Generator) -> Decay:
    section, metric = _section(fit, sample), fit.metrics[sample]
    positions = section.positions @ metric
    # Ranks that grow by a constant factor are spread evenly along a logarithmic axis of distance.
    ranks = np.unique(np.geomspace(1, len(positions), _PARTNERS_PER_CELL).round().astype(int)) - 1
    tables = []
    for cell, correlations in _correlations(fit, section, _sample_cells(section, _PAIRS_AT_ONCE, rng)[:_MOST_SAMPLED]):
        distances = np.linalg.norm(positions - positions[cell], axis=1)
        partners = np.argsort(distances)[ranks]
        columns = {"second": partners, "distance": distances[partners], "correlation": correlations[partners]}
        tables.append(pd.DataFrame({"first": cell, **columns}))
    pairs = pd.concat(tables, ignore_index=True).query("distance > 0")

    kernel = None
    if fit.kernel_ranges.shape[1] and len(pairs):
        distances = np.geomspace(pairs["distance"].min(), pairs["distance"].max(), 200)
        curve = kernel_correlation(distances, fit.kernel_ranges[sample], fit.kernel_weights[sample])
        kernel = pd.DataFrame({"distance": distances, "correlation": curve})
    return Decay(section.name, pairs, kernel, not np.allclose(metric, np.eye(len(metric))))


def _distant_pairs(
    fit: CellFit, sample: int, n_pairs: int, min_distance: float | None, rng: np.random.Generator
) -> DistantPairs:
    section = _section(fit, sample)
    positions, sampled = section.positions, _sample_cells(section, _PAIRS_SEARCHED, rng)
    if min_distance is None:
        min_distance = _DISTANT_SHARE_OF_DIAMETER * float(np.linalg.norm(np.ptp(positions, axis=0)))
    unseen = np.ones(len(positions), dtype=bool)
    found = []
    for cell, correlations in _correlations(fit, section, sampled):
        unseen[cell] = False  # so that no pair is found from both of its ends
        partners = np.flatnonzero(unseen & (np.linalg.norm(positions - positions[cell], axis=1) >= min_distance))
        if len(partners) > n_pairs:
            partners = partners[np.argpartition(-correlations[partners], n_pairs)[:n_pairs]]
        found.append((np.full(len(partners), cell), partners, correlations[partners]))
    columns = map(np.concatenate, zip(*found, strict=True))
    pairs = pd.DataFrame(dict(zip(["first", "second", "correlation"], columns, strict=True)))
    return DistantPairs(section, pairs.nlargest(n_pairs, "correlation"), min_distance, len(sampled))


def _section(fit: CellFit, sample: int) -> Section:
    cells = np.flatnonzero(fit.tissue.samples == sample)
    return Section(fit.samples[sample] if fit.source.library_key else "", cells, fit.tissue.coordinates[cells])


def _sample_cells(section: Section, n_pairs: int, rng: np.random.Generator) -> np.ndarray:
    """Random cells that have about this many pairs with the cells of the section."""
    n_cells = len(section.cells)
    return rng.choice(n_cells, min(n_cells, max(_FEWEST_SAMPLED, n_pairs // n_cells)), replace=False)


def _correlations(fit: CellFit, section: Section, sampled: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each sampled cell, and its correlation with every cell of the section."""
    cells = section.cells
    order = np.searchsorted(cells, fit.cell_order[np.isin(fit.cell_order, cells)])
    covariance = CellCovariance(fit.factor[cells][:, cells], order)
    deviations = np.sqrt(covariance.variances())
    for part in slices(len(sampled), max(1, _PAIRS_AT_ONCE // len(cells))):
        for cell, column in zip(sampled[part], covariance.columns(sampled[part]).T, strict=True):
            yield cell, column / (deviations * deviations[cell])
