"""The genes that differ between conditions, as a table."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._input.checks.arguments import check_fraction
from stmn._input.dataset import unwrap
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
    kind: Literal["gene", "program"] = "gene",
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
    kind
        `"program"` gives the programs of :func:`stmn.tl.gene_programs`, with a column `program` in place of `gene`.

    Returns
    -------
    A row for each gene, set of cells and two conditions, surest first, with the columns

    `gene`, `within`, `group_1`, `group_2`
        What is compared. `within` is the domain or type, or `"all"`.
    `log2_fold_change`
        `group_2` over `group_1`, which is the reference. In a trend, it is that for each unit of `groupby`, and the
        groups are its two ends. In an interaction, it is that in `level_2` less that in `level_1`.
    `p_value`, `q_value`
        The test for no difference, and its Benjamini-Hochberg correction over all rows with the same `within_key`.
        They are NaN where the replicates are too few.
    `n_1`, `n_2`
        The replicates that were used in each condition, or in all of a trend.
    `within_key`
        The column of `obs` that `within` is from, or nothing.
    `test`
        `"paired"`, `"partly paired"` or `"unpaired"`, with any `"trend"` or `"interaction"`; or `"none"`.
        :func:`stmn.get.comparison_design` names the replicates, and says why there is no test.
    `level_1`, `level_2`
        The two levels of any interaction.
    """
    adata = unwrap(adata, table_key)
    check_fraction("fdr", fdr)
    found = read_gene_comparison(adata, comparison_key, kind, gene_symbols)
    q = np.empty(found.p_values.shape)
    for own in (found.stratum_keys == key for key in found.stratum_keys.unique()):
        q[own] = q_values(found.p_values[own].ravel()).reshape(q[own].shape)
    strata, contrasts, genes = entries = np.nonzero(q <= fdr if fdr < 1 else ~np.isnan(found.log2_fold_changes))
    first, second = found.contrasts[contrasts].T
    sizes = np.zeros((2, *found.p_values.shape), dtype=np.int64)
    for stratum, contrast in zip(*np.unique([strata, contrasts], axis=1), strict=True):
        sizes[:, stratum, contrast] = [found.n_replicates(stratum, contrast, side) for side in (0, 1)]
    table = pd.DataFrame(
        {
            kind: found.genes[genes],
            "within": found.strata[strata],
            "group_1": pd.Categorical.from_codes(first, found.groups),
            "group_2": pd.Categorical.from_codes(second, found.groups),
            "log2_fold_change": found.log2_fold_changes[entries],
            "p_value": found.p_values[entries],
            "q_value": q[entries],
            "n_1": sizes[0][entries],
            "n_2": sizes[1][entries],
            "within_key": found.stratum_keys[strata],
        }
    )
    if found.design is not None:
        table = table.assign(**found.design.columns(strata, contrasts))
        table.loc[table["p_value"].isna(), "test"] = "none"
    return table.sort_values("p_value", kind="stable", ignore_index=True)


def replicate_expression(
    adata: AnnData | SpatialData,
    rows: pd.DataFrame,
    gene_symbols: str | None,
    comparison_key: str,
    table_key: str | None,
) -> list[pd.DataFrame]:
    """For each of these rows of `gene_difference`: each `replicate`, its `group`, any `level`, and its `value`."""
    adata = unwrap(adata, table_key)
    kind = "program" if "program" in rows else "gene"
    found = read_gene_comparison(adata, comparison_key, kind, gene_symbols)
    genes = found.genes.get_indexer(rows[kind])
    strata = pd.MultiIndex.from_arrays([found.stratum_keys, found.strata]).get_indexer(
        pd.MultiIndex.from_frame(rows[["within_key", "within"]])
    )
    sums = pd.DataFrame(
        {
            "group": pd.Categorical.from_codes(found.rows[:, 1], found.groups),
            "replicate": found.replicates[found.rows[:, 2]],
        }
    )
    if found.design is not None and len(found.design.levels):
        sums["level"] = pd.Categorical.from_codes(found.design.rows[:, 3], found.design.levels)
    return [
        sums.assign(value=found.expression[:, gene])[found.rows[:, 0] == stratum].dropna(subset="value")
        for gene, stratum in zip(genes, strata, strict=True)
    ]
