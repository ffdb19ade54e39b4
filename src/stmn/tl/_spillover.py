"""The molecules that each cell has from its neighbours."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from stmn._docs import doc_params
from stmn._input.checks.messages import recording_warnings
from stmn._kinds import SPILLOVER
from stmn._store.records import Result
from stmn._study.call import Call
from stmn._study.segmented import Segmented
from stmn._study.spillover import estimate

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from distributed import Client
    from spatialdata import SpatialData


@doc_params
@recording_warnings()
def spillover(
    adata: AnnData | SpatialData,
    cell_type_key: str,
    *,
    library_key: str | Sequence[str] | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    spatial_key: str = "spatial",
    table_key: str | None = None,
    n_jobs: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    key_added: str = "stmn_spillover",
    copy: bool = False,
    values: Literal["auto", "counts", "log_normalized"] = "auto",
    depth_key: str | None = None,
) -> AnnData | None:
    """Estimate which of each cell's molecules came from cells of other types, and take them out.

    Segmentation gives a cell pieces of its neighbours, and of cells above and below it. So T cells seem to hold
    keratins, and fibroblasts antibodies. Only counts, positions and types are needed to find these.

    What passes between cells of one lineage cannot be seen, and is left in. So types may be as fine as you like. If
    foreign molecules do not follow the neighbours at all, nothing is removed.

    Parameters
    ----------
    adata
        Counts or log-normalised counts of segmented cells, with positions.
    $cell_type_key
    $library_key
    $layer
    $use_raw
    $spatial_key
    $table_key
    $n_jobs
    $client
    $progress
    key_added
        The key of the result. With another key, the layer is `f"{key_added}_own"`.
    $copy
    values, depth_key
        As in :func:`stmn.tl.fit`.

    Returns
    -------
    The copy if `copy`, and else nothing. These are set:

    `obs["stmn_spillover"]`
        The share of the cell's molecules that came from other types or from the background. Missing for a cell with no
        label.
    `layers["stmn_own"]`
        The counts without those molecules: whole and sparse, and lazy if the input is. Use them as any counts.
    `obsm["stmn_spillover_sources"]`, `uns["stmn_spillover"]`
        The share of each source in each cell, and the sums that :func:`stmn.get.spillover` reads.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.segmented_cells(n_cells=1000)
    >>> stmn.tl.spillover(adata, "cell_type")
    >>> bool(adata.layers["stmn_own"].sum() < 0.9 * adata.X.sum())
    True
    """
    call = Call.open(adata, table_key, SPILLOVER, key_added, n_jobs=n_jobs, client=client, progress=progress, copy=copy)
    call = call.reading(
        library_key=library_key,
        layer=layer,
        use_raw=use_raw,
        spatial_key=spatial_key,
        values=values,
        depth_key=depth_key,
    )
    return call.store(run_spillover(call, cell_type_key, key_added))


def run_spillover(call: Call, cell_type_key: str, key: str = SPILLOVER.key) -> list[Result]:
    """`spillover`, up to storing."""
    return [estimate(Segmented.open(call, cell_type_key), key)[1]]
