"""The edges that differ between groups, as a table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._input.cells.design import find_group
from stmn._input.checks.arguments import check_fraction
from stmn._input.checks.messages import first_few
from stmn._input.dataset import unwrap
from stmn._input.genes.symbols import to_symbols
from stmn._kinds import COMPARISON
from stmn._stats.correlations import pair_genes
from stmn._stats.significance import q_values
from stmn._store.cell_types import key_within
from stmn._store.comparison import read_comparison

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._store.comparison import Comparison


@doc_params
def network_difference(
    adata: AnnData | SpatialData,
    *,
    fdr: float = 0.05,
    groups: Sequence[str] | None = None,
    comparison_key: str = "stmn_comparison",
    table_key: str | None = None,
    gene_symbols: str | None = None,
    cell_type: str | None = None,
) -> pd.DataFrame:
    """The edges that differ between the groups of :func:`stmn.tl.compare_networks`.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.compare_networks`.
    fdr
        Keep the rows with a q-value up to this. `1` gives every pair that was tested.
    groups
        Give only the change from the first of these two groups to the second. By default, all that were compared.
    comparison_key
        The `key_added` of the comparison.
    $table_key
    $gene_symbols
    cell_type
        Give the result within this cell type, if the tool was run with it.

    Returns
    -------
    A row for each edge and each two groups, most certain first, with the columns

    `gene_1`, `gene_2`, `group_1`, `group_2`
        What is compared. A gene that is constant in either group has no row.
    `partial_correlation_1`, `partial_correlation_2`
        The edge in each group, corrected for shrinkage. If the groups differ in depth, it is that at equal depth.
    `difference`
        The second less the first.
    `p_value`, `q_value`
        The test for no difference, and its Benjamini-Hochberg correction over all pairs of genes and of groups.
    `n_1`, `n_2`
        The replicates in each group. With one, the test speaks of these cells and not of a population.
    `test`
        Such as `"paired"`. :func:`stmn.get.comparison_design` names the replicates.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=600, n_genes=20, n_samples=2)
    >>> adata.obs["deep"] = adata.obs["domain"].cat.codes > 2
    >>> stmn.tl.compare_networks(adata, "deep", library_key="sample")
    >>> table = stmn.get.network_difference(adata, groups=("False", "True"))
    """
    check_fraction("fdr", fdr)
    adata = unwrap(adata, table_key)
    comparison = read_comparison(adata, key_within(adata, comparison_key, COMPARISON, cell_type))
    return _table(comparison, to_symbols(adata, comparison.genes, gene_symbols), groups, fdr)


def surest_differences(adata: AnnData, comparison_key: str, fdr: float, fewest: int) -> tuple[pd.DataFrame, int]:
    """`network_difference` with at least the `fewest` surest rows of each two groups; and the number of tests."""
    comparison = read_comparison(adata, comparison_key)
    return _table(comparison, comparison.genes, None, fdr, fewest), int(np.isfinite(comparison.p_values).sum())


def _table(
    comparison: Comparison, names: pd.Index, groups: Sequence[str] | None, fdr: float, fewest: int = 0
) -> pd.DataFrame:
    q = q_values(comparison.p_values.ravel(), exact_up_to=1 if fewest else fdr).reshape(comparison.p_values.shape)

    tables: list[pd.DataFrame] = []
    for contrast, (first, second) in _contrasts(comparison, groups).items():
        if len(pairs := np.flatnonzero(q[contrast] <= fdr)) < fewest:
            pairs = np.argsort(comparison.p_values[contrast])[: min(fewest, np.isfinite(q[contrast]).sum())]
        if not len(pairs) and tables:
            continue
        genes = pair_genes(pairs, len(comparison.genes))
        before, after = (_partial_correlation(comparison, group, genes) for group in (first, second))
        if contrast in comparison.matched:
            before, after = np.tanh(comparison.matched[contrast][:, pairs].astype(float))[
                :: 1 if first < second else -1
            ]
        columns = {
            "gene_1": names[genes[0]],
            "gene_2": names[genes[1]],
            "group_1": pd.Categorical.from_codes(np.full(len(pairs), first), comparison.groups),
            "group_2": pd.Categorical.from_codes(np.full(len(pairs), second), comparison.groups),
            "partial_correlation_1": before,
            "partial_correlation_2": after,
            "difference": after - before,
            "p_value": comparison.p_values[contrast, pairs],
            "q_value": q[contrast, pairs],
            "n_1": comparison.n_replicates[first],
            "n_2": comparison.n_replicates[second],
        }
        if comparison.design is not None:
            columns["test"] = comparison.design.names[0, contrast]
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables).sort_values("p_value", kind="stable", ignore_index=True)


def key_of_comparison(adata: AnnData | SpatialData, key: str, cell_type: str | None, table_key: str | None) -> str:
    """Where the comparison within a cell type is stored."""
    return key_within(unwrap(adata, table_key), key, COMPARISON, cell_type)


def compared(
    adata: AnnData | SpatialData, groups: Sequence[str] | None, comparison_key: str, table_key: str | None
) -> tuple[pd.Index, list[str]]:
    """The genes of a comparison, and the groups that `network_difference` reports on."""
    comparison = read_comparison(unwrap(adata, table_key), comparison_key)
    positions = dict.fromkeys(group for pair in _contrasts(comparison, groups).values() for group in pair)
    return comparison.genes, list(comparison.groups[list(positions)])


def edges_by_group(
    adata: AnnData | SpatialData, pairs: pd.DataFrame, comparison_key: str, table_key: str | None
) -> pd.DataFrame:
    """For these rows of `network_difference`, the partial correlation in every group, or NaN."""
    comparison = read_comparison(unwrap(adata, table_key), comparison_key)
    genes = comparison.genes.get_indexer(pairs["gene_1"]), comparison.genes.get_indexer(pairs["gene_2"])
    columns = {name: _partial_correlation(comparison, group, genes) for group, name in enumerate(comparison.groups)}
    return pd.DataFrame(columns, index=pairs.index)


def _contrasts(comparison: Comparison, groups: Sequence[str] | None) -> dict[int, tuple[int, int]]:
    """The rows of `p_values` that are asked for, each with its first and second group."""
    contrasts = {row: (first, second) for row, (first, second) in enumerate(comparison.contrasts.tolist())}
    if groups is None:
        return contrasts
    if not pd.api.types.is_list_like(groups) or len(groups) != 2:
        msg = f"`groups` must be two of {first_few(comparison.groups, 20)}, not {groups!r}."
        raise ValueError(msg)
    first, second = (find_group(comparison.groups, group) for group in groups)
    for row, contrast in contrasts.items():
        if {first, second} == set(contrast):
            return {row: (first, second)}
    msg = f"The groups {first_few(groups)} were not compared. Run `stmn.tl.compare_networks` with these `groups`."
    raise ValueError(msg)


def _partial_correlation(comparison: Comparison, group: int, genes: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    varies = comparison.varies[group]
    own = np.cumsum(varies) - 1
    values = np.tanh(comparison.networks[group].fisher_z[own[genes[0]], own[genes[1]]])
    return np.where(varies[genes[0]] & varies[genes[1]], values, np.nan)
