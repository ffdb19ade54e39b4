"""The genes that differ between conditions, as a table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._input.checks.arguments import check_fraction
from stmn._input.dataset import unwrap
from stmn._input.genes.symbols import to_symbols
from stmn._stats.significance import q_values
from stmn._store.gene_comparison import read_gene_comparison

if TYPE_CHECKING:
    from anndata import AnnData
    from spatialdata import SpatialData


@doc_params
def gene_difference(
    adata: AnnData | SpatialData,
    *,
    fdr: float = 0.05,
    gene_symbols: str | None = None,
    comparison_key: str = "stmn_gene_comparison",
    table_key: str | None = None,
) -> pd.DataFrame:
    """The genes that differ between the conditions of :func:`stmn.tl.compare_genes`.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.compare_genes`.
    fdr
        Keep the rows with a q-value up to this. `1` gives every gene with counts, even if it could not be tested.
    $gene_symbols
    comparison_key
        The `key_added` of the comparison.
    $table_key

    Returns
    -------
    A row for each gene, set of cells and two conditions, surest first, with the columns

    `gene`, `within`, `group_1`, `group_2`
        What is compared. `within` is the domain or type, or `"all"`.
    `log2_fold_change`
        `group_2` over `group_1`, which is the reference.
    `p_value`, `q_value`
        The test for no difference, and its Benjamini-Hochberg correction over all rows with the same `within_key`.
        They are NaN where a condition has only one replicate.
    `n_1`, `n_2`
        The replicates in each condition.
    `within_key`
        The column of `obs` that `within` is from, or nothing.
    """
    adata = unwrap(adata, table_key)
    check_fraction("fdr", fdr)
    found = read_gene_comparison(adata, comparison_key)
    q = np.empty(found.p_values.shape)
    for own in (found.stratum_keys == key for key in found.stratum_keys.unique()):
        q[own] = q_values(found.p_values[own].ravel()).reshape(q[own].shape)
    strata, contrasts, genes = entries = np.nonzero(q <= fdr if fdr < 1 else ~np.isnan(found.log2_fold_changes))
    first, second = found.contrasts[contrasts].T
    table = pd.DataFrame(
        {
            "gene": to_symbols(adata, found.genes, gene_symbols)[genes],
            "within": found.strata[strata],
            "group_1": pd.Categorical.from_codes(first, found.groups),
            "group_2": pd.Categorical.from_codes(second, found.groups),
            "log2_fold_change": found.log2_fold_changes[entries],
            "p_value": found.p_values[entries],
            "q_value": q[entries],
            "n_1": found.n_replicates[strata, first],
            "n_2": found.n_replicates[strata, second],
            "within_key": found.stratum_keys[strata],
        }
    )
    return table.sort_values("p_value", kind="stable", ignore_index=True)


def replicate_expression(
    adata: AnnData | SpatialData,
    rows: pd.DataFrame,
    gene_symbols: str | None,
    comparison_key: str,
    table_key: str | None,
) -> list[pd.DataFrame]:
    """For each of these rows of `gene_difference`: each `replicate`, its `group`, and its `value` per cell."""
    adata = unwrap(adata, table_key)
    found = read_gene_comparison(adata, comparison_key)
    genes = to_symbols(adata, found.genes, gene_symbols).get_indexer(rows["gene"])
    strata = pd.MultiIndex.from_arrays([found.stratum_keys, found.strata]).get_indexer(
        pd.MultiIndex.from_frame(rows[["within_key", "within"]])
    )
    sums = pd.DataFrame(
        {
            "group": pd.Categorical.from_codes(found.rows[:, 1], found.groups),
            "replicate": found.replicates[found.rows[:, 2]],
        }
    )
    return [
        sums.assign(value=found.expression[:, gene])[found.rows[:, 0] == stratum]
        for gene, stratum in zip(genes, strata, strict=True)
    ]
