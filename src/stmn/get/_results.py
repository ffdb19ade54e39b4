"""What was run, and the expression that it was run on, for the report."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._compute import slices
from stmn._compute.block_sizes import CHUNK_VALUES
from stmn._input.container import read_column
from stmn._input.dataset import open_dataset, unwrap
from stmn._input.genes.symbols import to_symbols
from stmn._input.source import Source
from stmn._store.history import StoredResult, read_history
from stmn._store.modules import read_module_table
from stmn._store.records import read_record

if TYPE_CHECKING:
    from collections.abc import Iterator

    from anndata import AnnData
    from scipy import sparse
    from spatialdata import SpatialData

    from stmn._matrix import Rows

_DOMAIN_KINDS = ("spectral_domains", "transfer_domains")


@dataclass(frozen=True)
class ScaledGenes:
    """Every gene of the present cells, on the scale of the fit."""

    genes: pd.Index
    unit: str
    rows: Rows

    def blocks(self, genes: np.ndarray) -> Iterator[tuple[slice, np.ndarray | sparse.csr_matrix]]:
        """Consecutive runs of cells, each with its values of these columns. A sparse matrix stays sparse."""
        n_cells, matrix = self.rows.shape[0], self.rows.matrix
        values_per_cell = len(genes) if isinstance(matrix, np.ndarray) else 1 + matrix.nnz // n_cells
        for cells in slices(n_cells, 1 + CHUNK_VALUES // (4 * values_per_cell)):
            block = self.rows.subset(genes=genes).detach(np.arange(cells.start, cells.stop))
            yield cells, block.scaled().matrix.astype(np.float32, copy=False)


def results(
    data: AnnData | SpatialData, *, fit_key: str | None, key: str | None, module_key: str | None, table_key: str | None
) -> tuple[AnnData, dict[str, StoredResult], list[StoredResult]]:
    """The table; one `fit`, `domains`, `coexpression` and `modules` each, if there is any; and every comparison.

    What is not named belongs to the same fit as what is. Of several, the one with the shortest key is taken.
    """
    adata = unwrap(data, table_key)
    history = read_history(adata)
    if not history:
        msg = "There are no results to report. Run `stmn.tl.fit` first."
        raise KeyError(msg)

    def choose(kinds: tuple[str, ...], name: str | None, argument: str) -> StoredResult | None:
        fitting = [result for result in history if result.kind in kinds]
        if name is None:
            own = [result for result in fitting if result.fit_key in (None, fit_key)]
            return min(own, key=lambda result: (not result.key.startswith("stmn"), len(result.key)), default=None)
        if not any(result.key == name for result in fitting):
            read_record(adata, name, kinds[0], argument=argument)  # for its error, which lists the keys that there are
        return next(result for result in fitting if result.key == name)

    if fit_key is None:
        fit_key = next((result.fit_key for result in history if result.key in (key, module_key)), None)
    fit = choose(("fit",), fit_key, "fit_key")
    fit_key = None if fit is None else fit.key
    chosen = {
        "fit": fit,
        "domains": choose(_DOMAIN_KINDS, key, "key"),
        "coexpression": choose(("coexpression",), None, "key"),
        "modules": choose(("gene_modules",), module_key, "module_key"),
    }
    comparisons = [result for result in history if result.kind.startswith("compare_")]
    return adata, {role: result for role, result in chosen.items() if result is not None}, comparisons


def expression(adata: AnnData, result: StoredResult) -> ScaledGenes:
    """The matrix that a result was made from."""
    names = ("layer", "values", "depth_key", "use_raw")
    source = Source(**{name: result.params[name] for name in names if name in result.params})
    present = open_dataset(adata).present_expression(source)
    rows = present.normalization.apply(present.stored(np.arange(len(present.genes))))
    unit = "expression as given" if present.normalization.values == "as_is" else "log-normalised expression"
    return ScaledGenes(present.genes, unit, rows)


def gene_labels(adata: AnnData, genes: pd.Index, gene_symbols: str | None) -> pd.Index:
    """How these genes are shown."""
    return to_symbols(adata, genes, gene_symbols)


def confidence(adata: AnnData, key: str) -> np.ndarray | None:
    """That of each cell's domain, unless the column was dropped."""
    return _numbers(adata, f"{key}_confidence")


def modules(adata: AnnData, key: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The `module`, `membership` and `hub` of each gene that has a module, and the scores as cells × modules."""
    table = read_module_table(adata, key).query("module >= 0")
    scores = {str(number): _numbers(adata, f"{key}_{number}") for number in np.unique(table["module"])}
    return table, pd.DataFrame({name: values for name, values in scores.items() if values is not None})


def _numbers(adata: AnnData, column: str) -> np.ndarray | None:
    if column not in adata.obs.columns:
        return None
    return read_column(adata, "obs", column, argument="key").to_numpy(dtype=np.float32, na_value=np.nan)
