"""The cell types in each spot or bin."""

from __future__ import annotations

import re
from dataclasses import asdict
from os import PathLike
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique

from stmn._cell_types.composition import fit_composition, lacking_markers, without_overlaps
from stmn._compute import Threads, progress_bar, split_by_sample
from stmn._docs import doc_params
from stmn._input.checks.messages import recording_warnings, warn
from stmn._input.genes.symbols import to_symbols
from stmn._input.reference import read_reference
from stmn._kinds import COMPOSITION
from stmn._store.records import Result
from stmn._study.call import Call
from stmn._study.unlabeled import Unlabeled

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from distributed import Client
    from spatialdata import SpatialData

    from stmn._cell_types.reference import Reference

_MARKERS_SHOWN, _TYPES_SHOWN = 5, 4
_FEWEST_SPOTS = 150  # about as many as the smallest tissue of the benchmarks has


@doc_params
@recording_warnings()
def deconvolve(
    adata: AnnData | SpatialData,
    reference: AnnData | str | PathLike[str],
    reference_key: str,
    *,
    gene_symbols: str | None = None,
    library_key: str | Sequence[str] | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    spatial_key: str = "spatial",
    values: Literal["auto", "counts", "log_normalized"] = "auto",
    depth_key: str | None = None,
    table_key: str | None = None,
    n_jobs: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    key_added: str = "stmn_composition",
    copy: bool = False,
) -> AnnData | None:
    """Estimate each cell type's share of each spot or bin, from a dissociated reference.

    A spot's molecules are a mixture of the types' profiles. Each gene gets a factor and a background for the platform,
    and the profiles then adapt a little to the tissue. The shares are of molecules, so a type of large cells gets more
    than its share of the cells. Each sample of 150 spots or more is fitted alone. No fit is needed.

    The molecules of a type that the reference lacks go to the most similar ones. A warning then names their genes.

    Parameters
    ----------
    adata
        Counts or log-normalised counts of spots or bins. For segmented cells, use :func:`stmn.tl.cell_types`.
    $reference
    $gene_symbols
    $library_key
    $layer
    $use_raw
    $spatial_key
    $values
    $depth_key
    $table_key
    $n_jobs
    $client
    $progress
    key_added
        The key of the result.
    $copy

    Returns
    -------
    The copy if `copy`, and else nothing. These are set:

    `obsm["stmn_composition"]`
        A DataFrame of spots × types, with rows that sum to 1. An empty spot has the tissue's mean, and a slash in
        a name becomes `_` so that it can be saved. As `covariates` of
        :func:`stmn.tl.fit`, this key leaves the edges that the mixture of types does not explain.
    `obs["stmn_composition_explained"]`
        The share of the spot's molecules that the reference accounts for, among the genes that tell types apart.
    `uns["stmn_composition"]["lacking"]`
        The markers of each type that the reference seems to lack.

    Examples
    --------
    >>> import stmn
    >>> cells = stmn.datasets.segmented_cells(n_cells=1000, n_types=3)
    >>> spots = cells[::2].copy()
    >>> spots.X = cells.X[::2] + cells.X[1::2]
    >>> stmn.tl.deconvolve(spots, cells, "cell_type")
    >>> list(spots.obsm["stmn_composition"])
    ['type_1', 'type_2', 'type_3']
    """
    call = Call.open(
        adata, table_key, COMPOSITION, key_added, n_jobs=n_jobs, client=client, progress=progress, copy=copy
    )
    call = call.reading(
        library_key=library_key,
        layer=layer,
        use_raw=use_raw,
        spatial_key=spatial_key,
        values=values,
        depth_key=depth_key,
        finds_samples=True,
    )
    return call.store(run_deconvolve(call, reference, reference_key, gene_symbols, key_added))


def run_deconvolve(
    call: Call,
    reference: AnnData | str | PathLike[str],
    reference_key: str | None,
    gene_symbols: str | None = None,
    key: str = COMPOSITION.key,
) -> list[Result]:
    """`deconvolve`, up to storing."""
    expression = call.counts()
    with Threads(call.n_jobs) as threads:
        spots = Unlabeled.open(expression, threads)
        symbols = to_symbols(call.adata, spots.var.index, gene_symbols)
        known = open_reference(reference, reference_key, spots.var)
        shares = np.empty((call.adata.n_obs, len(known.names)), dtype=np.float32)
        explained, unknown = np.empty(len(shares), dtype=np.float32), []
        with progress_bar("Deconvolution", total=len(shares), show=call.progress) as bar:
            for rows, learned_from in _parts(spots.samples, expression.normalization.size_factors):
                counts = spots.of_rows(learned_from).learning_counts()
                unknown += (own := lacking_markers(counts, known))
                composition = fit_composition(counts, known, threads, own)
                shares[rows], explained[rows] = spots.of_rows(rows).map(composition.shares)
                bar.update(len(rows))
    if lacking := [", ".join(symbols[genes[:_MARKERS_SHOWN]]) for genes in without_overlaps(unknown)]:
        listed = "; and one with ".join(lacking[:_TYPES_SHOWN])
        warn(
            f"The reference seems to lack a cell type or state with the markers {listed}. "
            f"Its molecules were given to other types, where `obs['{key}_explained']` is low. Add it to the reference."
        )
    params = {"n_types": len(known.names), "reference_key": reference_key, **asdict(call.source), "covariates": None}
    record = {"params": params, "types": known.names, "n_shared_genes": len(known.genes), "lacking": lacking}
    # A slash would make the name of a column a path in HDF5 and zarr.
    columns = make_index_unique(pd.Index([re.sub(r"[/\\]|^\.+$|^_index$", "_", name) for name in known.names]))
    table = pd.DataFrame(shares, call.adata.obs_names, columns)
    return [Result(COMPOSITION, key, record, obs={f"{key}_explained": explained}, obsm={key: table})]


def _parts(samples: np.ndarray, sizes: np.ndarray | None) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows that share a mixture, and those that it is learned from. Small samples learn from the whole study.

    Each other sample has its own. In one for all, a type comes to stand for whatever sets one patient apart.
    """
    assert sizes is not None
    is_large = np.bincount(samples, sizes > 0) >= _FEWEST_SPOTS
    parts = [(rows, rows) for rows, own in zip(split_by_sample(samples), is_large, strict=True) if own]
    return parts if is_large.all() else [*parts, (np.flatnonzero(~is_large[samples]), np.arange(len(samples)))]


def open_reference(reference: AnnData | str | PathLike[str], reference_key: str | None, var: pd.DataFrame) -> Reference:
    """`read_reference`, of an AnnData or of a file."""
    if isinstance(reference, str | PathLike):
        from stmn.io._read import read_reference as read_file

        reference = read_file(reference)
    return read_reference(reference, reference_key, var)
