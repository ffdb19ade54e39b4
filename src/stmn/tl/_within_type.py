"""The input of a tool that is run with `cell_type=`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from stmn._cell_types.own_genes import Verdict
from stmn._input.cells.usual_columns import find_sample_column
from stmn._input.checks.messages import first_few, warn
from stmn._input.genes.choice import AUTO, masked_genes
from stmn._input.source import make_source
from stmn._store.cell_types import NETWORKS, SPILLOVER, find_type
from stmn._store.fit import read_library_key
from stmn._store.records import result_keys
from stmn.tl._segmented import FEWEST_FITTED_GENES, Segmented
from stmn.tl._spillover import stored_or_new

if TYPE_CHECKING:
    from stmn._input.dataset import Dataset
    from stmn._input.genes.choice import GeneChoice
    from stmn.tl._segmented import TypeTissue


def within_type(
    dataset: Dataset,
    cell_type: str,
    cell_type_key: str | None,
    mask_var: GeneChoice,
    gene_symbols: str | None,
    *,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[Segmented, TypeTissue]:
    """The study as an earlier result read it, and the type's cells. A `mask_var` chooses among the type's own genes."""
    adata = dataset.adata
    earlier = [
        adata.uns[key]["params"] for kind in (NETWORKS, SPILLOVER) for key in sorted(result_keys(adata, kind), key=len)
    ]
    params = next((params for params in earlier if cell_type_key in (None, params["cell_type_key"])), None)
    if params is None and cell_type_key is None:
        msg = "`cell_type` needs the cells' types. Run `stmn.tl.cell_type_networks` first, or set `cell_type_key`."
        raise KeyError(msg)
    params = params or {"cell_type_key": cell_type_key, "library_key": find_sample_column(adata)}
    where = {name: params[name] for name in ("layer", "use_raw", "spatial_key") if name in params}
    source = make_source(adata, library_key=read_library_key(params), **where)
    study = Segmented.open(dataset, params["cell_type_key"], source, n_jobs=n_jobs)
    own = study.within(stored_or_new(dataset, study, progress)[0], find_type(study.names, cell_type))
    verdicts, expression = own.verdicts.copy(), study.expression
    if mask_var is not AUTO and mask_var is not None:
        wanted = masked_genes(expression.table, expression.resolve_mask(mask_var, gene_symbols))
        if len(foreign := expression.genes[np.setdiff1d(wanted, own.own_genes)]):
            warn(f"Left out {first_few(foreign)}, which are rare in {str(cell_type)!r} or mostly from other cells.")
        verdicts[own.own_genes] = np.where(np.isin(own.own_genes, wanted), Verdict.FITTED, Verdict.NOT_CHOSEN)
    if own.tissue is None or np.count_nonzero(verdicts == Verdict.FITTED) < 2:
        msg = (
            f"The cell type {str(cell_type)!r} has under {FEWEST_FITTED_GENES} genes of its own. Choose a larger type."
        )
        raise ValueError(msg)
    return study, replace(own, verdicts=verdicts)
