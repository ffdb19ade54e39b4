"""Cell types for those who have no labels, with names if they have a reference or markers."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique

from stmn._cell_types.cells import MOST_TYPES
from stmn._cell_types.labeling import fit_classifier
from stmn._cell_types.lineages import N_MARKERS, marker_genes
from stmn._compute import Threads, progress_bar
from stmn._docs import doc_params
from stmn._input.checks.arguments import check_count
from stmn._input.checks.messages import first_few, recording_warnings, warn
from stmn._input.genes.symbols import to_symbols
from stmn._input.reference import read_marker_lists
from stmn._kinds import CELL_TYPES
from stmn._notes import Refusal, count, say
from stmn._store.colors import colors_entry
from stmn._store.records import Result
from stmn._study.call import Call
from stmn._study.unlabeled import Unlabeled
from stmn.tl._deconvolve import open_reference

if TYPE_CHECKING:
    from collections.abc import Collection, Mapping, Sequence
    from os import PathLike

    from anndata import AnnData
    from distributed import Client
    from spatialdata import SpatialData


_MARKERS_IN_NAME = 2


@doc_params
@recording_warnings()
def cell_types(
    adata: AnnData | SpatialData,
    n_types: int | None = None,
    *,
    reference: AnnData | str | PathLike[str] | None = None,
    reference_key: str | None = None,
    markers: Mapping[str, Collection[str]] | None = None,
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
    """Sort segmented cells into lineages, and name them from a reference, from lists of markers, or by their own.

    A lineage has markers that no mixture of the others explains. That gives T cells, B cells and fibroblasts, and
    neither their states nor clusters of badly segmented cells. Only the counts are used, and nothing is random.

    A reference divides a lineage further where it can tell the cells apart. A lineage that it lacks keeps a name from
    its markers, with a warning. No fit is needed.

    Parameters
    ----------
    adata
        Counts or log-normalised counts of segmented cells. For spots, use :func:`stmn.tl.deconvolve`.
    n_types
        How many lineages to find. By default, it follows from the data.
    $reference
    markers
        In place of a reference, a list of genes for each type, such as `{"T cell": ["CD3E", "TRAC"], ...}`.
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
    The copy if `copy`, and else nothing. These are set:

    `obs["stmn_cell_type"]`
        The types, from the largest down. One with no other name is called by its best markers, as in `"CD3E+TRAC"`.
        Debris, a cell of under three molecules and a cell that cannot be told have no label.
    `obs["stmn_cell_type_confidence"]`
        The chance of the cell's likeliest type, if the types themselves are right.
    `uns["stmn_cell_type"]`
        Up to ten `markers` of each type, and `n_unlabeled`.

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
        check_count("n_types", n_types, least=1, most=min(MOST_TYPES, call.adata.n_obs))
    call = call.reading(
        library_key=library_key,
        layer=layer,
        use_raw=use_raw,
        spatial_key=spatial_key,
        values=values,
        depth_key=depth_key,
    )
    known: dict[str, Any] = {"reference": reference, "reference_key": reference_key, "markers": markers}
    return call.store(run_cell_types(call, gene_symbols, n_types, key_added, **known))


def run_cell_types(
    call: Call,
    gene_symbols: str | None,
    n_types: int | None = None,
    key: str = CELL_TYPES.key,
    *,
    reference: AnnData | str | PathLike[str] | None = None,
    reference_key: str | None = None,
    markers: Mapping[str, Collection[str]] | None = None,
    warns_of_one: bool = True,
) -> list[Result]:
    """`cell_types`, up to storing."""
    if reference is not None and markers is not None:
        msg = "Give either `reference` or `markers`, not both."
        raise ValueError(msg)
    if reference is None and reference_key is not None:
        msg = "`reference_key` names a column of `reference`, which is missing. Give both, or neither."
        raise ValueError(msg)
    with Threads(call.n_jobs) as threads, progress_bar("Cell types", total=2, show=call.progress) as bar:
        cells = Unlabeled.open(call.counts(), threads)
        symbols = to_symbols(call.adata, cells.var.index, gene_symbols).to_numpy(dtype=object)
        known = None if markers is None else read_marker_lists(markers, cells.var)
        known = known if reference is None else open_reference(reference, reference_key, cells.var)
        classifier = fit_classifier(cells.learning_counts(), n_types, known, threads)
        bar.update()
        labels, confidence, sums = cells.map(classifier.label, n_sums=1)

    n_cells = np.bincount(labels + 1, minlength=classifier.n_types + 1)[1:]
    if not n_cells.any():
        msg = "No cell has enough molecules for its type to be told. Check `layer`, or use larger bins."
        raise Refusal(msg)
    kept = np.argsort(-n_cells, kind="stable")[: np.count_nonzero(n_cells)]
    numbers = np.full(len(n_cells) + 1, -1)
    numbers[kept] = np.arange(len(kept))
    found = [list(symbols[genes]) for genes in marker_genes(sums[kept], n_cells[kept])]
    given = [] if known is None else known.names
    names = [
        given[own] if own < len(given) else "+".join(genes[:_MARKERS_IN_NAME]) or "no markers"
        for own, genes in zip(kept, found, strict=True)
    ]
    types = pd.Categorical.from_codes(numbers[labels], make_index_unique(pd.Index(names, dtype=object)))
    named_from = None if known is None else "reference" if markers is None else "markers"
    unnamed = types.categories[kept >= len(given)]
    if n_unlabeled := int(np.sum(labels < 0)):
        say(f"Left {count(n_unlabeled, 'cell')} with no type: debris, too few molecules, or between two types.")
    if named_from and len(unnamed):
        warn(f"Nothing in `{named_from}` fits the types {first_few(unnamed, 20)}, so they are named by their markers.")
    elif warns_of_one and n_types is None and len(names) == 1 and not named_from:
        warn("The cells do not fall into distinct lineages, so all have one type. Set `n_types` to divide them anyway.")
    params = {"n_types": len(names), "named_from": named_from, "reference_key": reference_key}
    record = {
        "params": params | asdict(call.source) | {"covariates": None},
        "markers": np.array([own + [""] * (N_MARKERS - len(own)) for own in found], dtype=object),
        "n_unlabeled": n_unlabeled,
    }
    obs = {key: types, f"{key}_confidence": confidence}
    return [Result(CELL_TYPES, key, record, obs=obs, uns=colors_entry(key, types.categories))]
