"""Cell types for those who have no labels."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique
from scipy import sparse

from stmn._cell_types.cells import take_counts
from stmn._cell_types.lineages import find_profiles, label_cells, marker_genes
from stmn._compute import Threads, evenly_chosen, in_cell_order, progress_bar, split_by_sample
from stmn._docs import doc_params
from stmn._input.checks.arguments import check_count
from stmn._input.checks.messages import recording_warnings, warn
from stmn._input.genes.symbols import to_symbols
from stmn._kinds import CELL_TYPES
from stmn._matrix.by_sample import rows_by_sample
from stmn._notes import Refusal
from stmn._store.colors import colors_entry
from stmn._store.records import Result
from stmn._study.call import Call

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from distributed import Client
    from spatialdata import SpatialData


_LEARNING_CELLS, _MOST_TYPES = 10_000, 100
_MARKERS_IN_NAME = 2


@doc_params
@recording_warnings()
def cell_types(
    adata: AnnData | SpatialData,
    n_types: int | None = None,
    *,
    gene_symbols: str | None = None,
    library_key: str | Sequence[str] | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    spatial_key: str = "spatial",
    table_key: str | None = None,
    n_jobs: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    key_added: str = "stmn_cell_type",
    copy: bool = False,
    values: Literal["auto", "counts", "log_normalized"] = "auto",
    depth_key: str | None = None,
) -> AnnData | None:
    """Sort segmented cells into lineages, each named by its two best markers.

    Clusters that are nearly mixtures of the others are dissolved. That leaves lineages, such as T cells and
    fibroblasts, and neither their states nor clusters of badly segmented cells. Nothing is known of any gene
    beforehand, so read the markers, and prefer your own annotation if you have one. No fit is needed.

    Parameters
    ----------
    adata
        Counts or log-normalised counts of segmented cells.
    n_types
        How many types to find, up to 100. By default, it follows from the data.
    $gene_symbols
    $library_key
    $layer
    $use_raw
    $spatial_key
    $table_key
    $n_jobs
    $client
    $progress
    key_added
        The name of the column of types.
    $copy
    values, depth_key
        As in :func:`stmn.tl.fit`.

    Returns
    -------
    The copy if `copy`, and else nothing. `obs["stmn_cell_type"]` has names such as `"CD3E+TRAC"`, from the largest type
    down, and none for an empty cell. `uns["stmn_cell_type"]["markers"]` has ten markers of each type.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.segmented_cells(n_cells=1000)
    >>> stmn.tl.cell_types(adata)
    >>> adata.obs["stmn_cell_type"].nunique()
    5
    """
    call = Call.open(
        adata, table_key, CELL_TYPES, key_added, n_jobs=n_jobs, client=client, progress=progress, copy=copy
    )
    if n_types is not None:
        check_count("n_types", n_types, least=1, most=min(_MOST_TYPES, call.adata.n_obs))
    call = call.reading(
        library_key=library_key,
        layer=layer,
        use_raw=use_raw,
        spatial_key=spatial_key,
        values=values,
        depth_key=depth_key,
    )
    return call.store(run_cell_types(call, gene_symbols, n_types, key_added))


def run_cell_types(
    call: Call, gene_symbols: str | None, n_types: int | None = None, key: str = CELL_TYPES.key
) -> list[Result]:
    """`cell_types`, up to storing."""
    adata, dataset, expression, spatial_key = call.adata, call.dataset, call.counts(), call.source.spatial_key
    samples, sizes = expression.samples, expression.normalization.size_factors
    genes = np.flatnonzero(expression.is_measured)
    symbols = to_symbols(adata, expression.genes[genes], gene_symbols)
    if sizes is None or np.count_nonzero(sizes) < 3 or len(genes) < 2:
        msg = "Cell types need at least three cells with counts, and two genes that every sample measured."
        raise Refusal(msg)

    keys = (
        dataset.coordinates(spatial_key).T
        if dataset.has_positions(spatial_key)
        else [adata.obs_names.argsort().argsort()]
    )
    order = np.lexsort((*keys, samples))  # so that the order of the rows has no effect
    chosen = evenly_chosen([order[sizes[order] > 0]], _LEARNING_CELLS)
    own_rows = (
        np.searchsorted(cells, chosen[samples[chosen] == own]) for own, cells in enumerate(split_by_sample(samples))
    )
    with Threads(call.n_jobs) as threads, progress_bar("Cell types", total=2, show=call.progress) as bar:
        rows = rows_by_sample(expression.normalization.counts(expression.stored(genes)), samples, threads)
        counts = sparse.vstack(list(rows.gather(take_counts, own_rows)), format="csr")
        profiles = find_profiles(counts[np.diff(counts.indptr) > 0], n_types, threads)
        bar.update()
        by_sample, sums = zip(*rows.gather(label_cells, profiles=profiles, threads=rows.threads), strict=True)

    labels = in_cell_order(by_sample, samples)
    n_cells = np.bincount(labels + 1, minlength=len(profiles) + 1)[1:]
    kept = np.argsort(-n_cells, kind="stable")[: np.count_nonzero(n_cells)]
    numbers = np.full(len(profiles) + 1, -1)
    numbers[kept] = np.arange(len(kept))
    markers = symbols.to_numpy(dtype=object)[marker_genes(np.sum(sums, axis=0)[kept])]
    names = make_index_unique(pd.Index(["+".join(own[:_MARKERS_IN_NAME]) for own in markers], dtype=object))
    if n_types is None and len(names) == 1:
        warn("The cells do not fall into distinct lineages, so all have one type. Set `n_types` to divide them anyway.")
    record = {"params": {"n_types": len(names), **asdict(call.source), "covariates": None}, "markers": markers}
    types = pd.Categorical.from_codes(numbers[labels], names)
    return [Result(CELL_TYPES, key, record, obs={key: types}, uns=colors_entry(key, names))]
