"""What was run, and the expression that it was run on, for the report."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._compute import slices
from stmn._compute.block_sizes import CHUNK_VALUES
from stmn._input.cells.labels import read_labels, read_samples, sample_columns
from stmn._input.container import read_column
from stmn._input.dataset import open_dataset, unwrap
from stmn._input.genes.symbols import to_symbols
from stmn._kinds import CELL_TYPES, DOMAINS, FIT, KINDS, MODULES, PROGRAMS, Kind
from stmn._store.domains import read_patterns
from stmn._store.fit import stored_source
from stmn._store.history import CLEANING, LEFT_OUT, StoredResult, read_history, read_sentences
from stmn._store.records import as_strings, read_record
from stmn.get._gene_programs import program_scores
from stmn.get._modules import module_scores
from stmn.get._modules import modules as module_table

if TYPE_CHECKING:
    from collections.abc import Iterator

    from anndata import AnnData
    from scipy import sparse
    from spatialdata import SpatialData

    from stmn._matrix import Rows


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
    """The table; one result of each kind, by its role; and every comparison and result within a cell type.

    What is not named belongs to the same fit as what is. Of several, the one with the shortest key is taken.
    """
    adata = unwrap(data, table_key)
    history = [_with_genes(adata, result) for result in read_history(adata)]
    if not history:
        msg = "There are no results to report. Run `stmn.tl.fit` first."
        raise KeyError(msg)

    def choose(kind: Kind, name: str | None, argument: str) -> StoredResult | None:
        fitting = [result for result in history if KINDS[result.kind].role == kind.role]
        if name is None:
            own = [result for result in fitting if result.fit_key in (None, fit_key)]
            own = [result for result in own if not result.params.get("cell_type")]
            return min(own, key=lambda result: (not result.key.startswith("stmn"), len(result.key)), default=None)
        if not any(result.key == name for result in fitting):
            read_record(adata, name, kind, argument=argument)  # for its error, which lists the keys that there are
        return next(result for result in fitting if result.key == name)

    if fit_key is None:
        fit_key = next((result.fit_key for result in history if result.key in (key, module_key)), None)
    fit = choose(FIT, fit_key, "fit_key")
    fit_key = None if fit is None else fit.key
    named = {FIT.role: (fit_key, "fit_key"), DOMAINS.role: (key, "key"), MODULES.role: (module_key, "module_key")}
    roles = [kind for kind in KINDS.values() if kind.role == kind.name and not kind.is_comparison]
    steps = {kind.role: step for kind in roles if (step := choose(kind, *named.get(kind.role, (None, "key"))))}
    column = cell_type_column(steps)
    steps = {role: step for role, step in steps.items() if _column_of(step) in (None, column)}
    others = [result for result in history if KINDS[result.kind].is_comparison or result.params.get("cell_type")]
    return adata, steps, others


def _with_genes(adata: AnnData, result: StoredResult) -> StoredResult:
    """The domains keep their genes with their patterns."""
    if result.kind != DOMAINS.name or "programs" not in adata.uns[result.key]:
        return result
    return replace(result, genes=list(read_patterns(adata, result.key).index))


def cell_type_column(steps: Mapping[str, StoredResult]) -> str | None:
    """The column of `obs` with the types of these results. The furthest step decides."""
    return next(filter(None, map(_column_of, reversed(list(steps.values())))), None)


def _column_of(step: StoredResult) -> str | None:
    return step.key if step.kind == CELL_TYPES.name else step.params.get("cell_type_key")


def is_derived(adata: AnnData, key: str, slot: str) -> bool:
    """Whether the result under `key` was made from this entry, such as `"obs/name"`."""
    return slot in as_strings(adata.uns[key].get("derived_from", []))


def sentences(adata: AnnData) -> tuple[list[str], list[str]]:
    """What `pp.clean` did, and which steps `tl.analyze` left out."""
    return read_sentences(adata, CLEANING), read_sentences(adata, LEFT_OUT)


def replicate_names(adata: AnnData, params: Mapping[str, Any]) -> dict[str, list[str]]:
    """Each group's replicates in the comparison with these `params`, as far as `obs` still names them."""
    columns = sample_columns(params.get("replicate_key") or params.get("library_key"))
    if not columns or not {params["groupby"], *columns} <= set(adata.obs.columns):
        return {}
    groups, group_names = read_labels(adata, params["groupby"], argument="groupby", allow_missing=True)
    replicates, names = read_samples(adata, columns, allow_missing=True)
    return {
        group: list(names[np.unique(replicates[(groups == code) & (replicates >= 0)])])
        for code, group in enumerate(group_names)
    }


def expression(adata: AnnData, result: StoredResult) -> ScaledGenes:
    """The matrix that a result was made from."""
    present = open_dataset(adata).present_expression(stored_source(result.params))
    rows = present.normalization.apply(present.stored(np.arange(len(present.genes))))
    unit = "log-normalised expression"
    if present.normalization.values == "as_is":
        unit = "log(1 + expression)" if "log(1 + x)" in " ".join(sentences(adata)[0]) else "expression as given"
    return ScaledGenes(present.genes, unit, rows)


def gene_labels(adata: AnnData, genes: pd.Index, gene_symbols: str | None) -> pd.Index:
    """How these genes are shown."""
    return to_symbols(adata, genes, gene_symbols)


def confidence(adata: AnnData, key: str) -> np.ndarray | None:
    """That of each cell's label, unless the column was dropped."""
    return _numbers(adata, f"{key}_confidence")


def module_score_table(adata: AnnData, key: str, cell_type: str | None) -> pd.DataFrame:
    """The scores that are still there, as cells × modules. With a `cell_type`, `key` is that of the types' networks."""
    table, scores = module_table(adata, key=key, cell_type=cell_type, networks_key=key), {}
    for number, name in enumerate(table["module"].cat.categories):
        with suppress(KeyError):
            scores[name] = module_scores(adata, number, key, cell_type, key, None).astype(np.float32)
    return pd.DataFrame(scores)


def genes_of_programs(adata: AnnData, key: str) -> tuple[pd.DataFrame, list[pd.Index]]:
    """Each `program`, as a position, with each `gene` and `weight`; and the genes that were tested in each type.

    Genes have their own names here, where the public getters give any symbols that the tool was told of.
    """
    record = read_record(adata, key, PROGRAMS)
    genes, members = pd.Index(as_strings(record["genes"])), pd.DataFrame(dict(record["members"]))
    tested = [genes[row] for row in np.asarray(record["types"]["is_tested"])]
    return members.assign(gene=genes[members["gene"].to_numpy()]), tested


def scores_of_programs(adata: AnnData, key: str, names: list[str]) -> pd.DataFrame:
    """Cells × these programs, or × none if the scores are gone or stale."""
    try:
        return program_scores(adata, names, key=key)
    except (KeyError, ValueError):
        return pd.DataFrame(index=adata.obs_names)


def shares(adata: AnnData, key: str) -> pd.DataFrame | None:
    """Spots × types, unless they were dropped."""
    found = adata.obsm.get(key)
    return found.fillna(0) if isinstance(found, pd.DataFrame) else None


def _numbers(adata: AnnData, column: str) -> np.ndarray | None:
    if column not in adata.obs.columns:
        return None
    return read_column(adata, "obs", column, argument="key").to_numpy(dtype=np.float32, na_value=np.nan)
