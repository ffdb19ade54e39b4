"""How the domains differ between groups, as a table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._input.cells.design import find_group
from stmn._input.checks.arguments import check_fraction
from stmn._input.checks.messages import first_few
from stmn._input.dataset import unwrap
from stmn._stats.significance import q_values
from stmn._store.domain_comparison import read_domain_comparison

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._domains.differences import Differences
    from stmn._store.domain_comparison import DomainComparison


@doc_params
def domain_difference(
    adata: AnnData | SpatialData,
    *,
    fdr: float = 1.0,
    groups: Sequence[str] | None = None,
    comparison_key: str = "stmn_domain_comparison",
    table_key: str | None = None,
) -> pd.DataFrame:
    """How each domain's share, and each module's score in it, differ between the groups of a comparison.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.compare_domains`.
    fdr
        Keep the rows with a q-value up to this. `1` gives every row, with those that could not be tested.
    groups
        Give only the change from the first of these two groups to the second. By default, all that were compared.
    comparison_key
        The `key_added` of the comparison.
    $table_key

    Returns
    -------
    A row for each domain, measure and two groups, most certain first, with the columns

    `domain`, `measure`, `group_1`, `group_2`
        What is compared. The measure is `"share"`, or a module's score, as `"module_0"`.
    `mean_1`, `mean_2`, `difference`
        The mean over each group's replicates, and the tested change: the second less the first, adjusted for any pairs
        and covariates. Shares are fractions of the labelled cells, and scores are in the cells' standard deviations.
    `n_1`, `n_2`, `paired`
        How many replicates were used, and whether each was compared with itself.
    `p_value`, `q_value`
        The test for no difference, and its Benjamini-Hochberg correction, over all shares and separately over all
        scores. They are NaN where a group has fewer than two replicates, or neither group has the domain.
    `genes_up`, `genes_down`
        How many of a module's genes rise and fall, each at a q-value of 0.05. They may cancel in the score. These
        columns need modules and counts.
    `test`, `level_1`, `level_2`
        As in :func:`stmn.get.gene_difference`, which also says what the change is in a trend or an interaction.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=1200, n_genes=10, n_samples=6)
    >>> adata.obs["treated"] = adata.obs["sample"].cat.codes >= 3
    >>> stmn.tl.compare_domains(adata, "treated", labels="domain", replicate_key="sample")
    >>> len(stmn.get.domain_difference(adata)), len(stmn.get.domain_difference(adata, fdr=0.05))
    (5, 0)
    """
    check_fraction("fdr", fdr)
    comparison = read_domain_comparison(unwrap(adata, table_key), comparison_key)
    p = np.stack([tests.p_values for tests in comparison.tests])
    q = np.concatenate([q_values(part.ravel()).reshape(part.shape) for part in (p[..., :1], p[..., 1:])], axis=-1)
    domains, measures = np.indices(p.shape[1:]).reshape(2, -1)

    tables = []
    for contrast, order in _contrasts(comparison, groups).items():
        tests, (first, second) = comparison.tests[contrast], comparison.contrasts[contrast, order]
        means, sizes = tests.means[order].reshape(2, -1), tests.n_replicates[order].reshape(2, -1)
        columns = {
            "domain": pd.Categorical.from_codes(domains, comparison.domains),
            "measure": pd.Categorical.from_codes(measures, comparison.measures),
            "group_1": pd.Categorical.from_codes(np.full(len(domains), first), comparison.groups),
            "group_2": pd.Categorical.from_codes(np.full(len(domains), second), comparison.groups),
            "mean_1": means[0],
            "mean_2": means[1],
            "difference": tests.changes.ravel() * (order[1] - order[0]),
            "n_1": sizes[0],
            "n_2": sizes[1],
            "paired": tests.paired.ravel(),
            "p_value": p[contrast].ravel(),
            "q_value": q[contrast].ravel(),
        }
        if comparison.changed_genes is not None:
            changed = np.pad(comparison.changed_genes[order, contrast], ((0, 0), (0, 0), (1, 0)))
            columns["genes_up"], columns["genes_down"] = changed.reshape(2, -1)
        if (design := comparison.design) is not None:
            columns |= design.columns(np.zeros_like(domains), np.full(len(domains), contrast))
            columns["test"] = _test_names(design.names[0, contrast], tests, is_share=measures == 0)
        tables.append(pd.DataFrame(columns))
    table = pd.concat(tables)
    if fdr < 1:
        table = table[table["q_value"] <= fdr]
    return table.sort_values("p_value", kind="stable", ignore_index=True)


def _test_names(of_shares: str, tests: Differences, *, is_share: np.ndarray) -> np.ndarray:
    """A score is tested in the replicates that have its domain, which need not be paired as the shares are."""
    kind = of_shares.partition("paired")[2]
    of_scores = np.where(tests.paired.ravel(), of_shares.replace("unpaired", "paired"), f"unpaired{kind}")
    return np.where(np.isnan(tests.p_values.ravel()), "none", np.where(is_share, of_shares, of_scores))


def replicate_values(
    adata: AnnData | SpatialData, measure: str, comparison_key: str, table_key: str | None
) -> dict[str, pd.DataFrame]:
    """For each group, one measure as replicates × domains, with NaN where a replicate has no value."""
    comparison = read_domain_comparison(unwrap(adata, table_key), comparison_key)
    values = comparison.values[..., comparison.measures.get_loc(measure)]
    return {
        group: pd.DataFrame(own, index=comparison.replicates, columns=comparison.domains)
        for group, own in zip(comparison.groups, values, strict=True)
    }


def level_values(
    adata: AnnData | SpatialData, measure: str, groups: Sequence[str], comparison_key: str, table_key: str | None
) -> dict[str, pd.DataFrame]:
    """`replicate_values` of an interaction, for each of its levels and each of these groups."""
    comparison = read_domain_comparison(unwrap(adata, table_key), comparison_key)
    design, values = comparison.design, comparison.level_values
    assert design is not None and values is not None
    table = pd.DataFrame(
        values[..., comparison.measures.get_loc(measure)], design.replicates[design.rows[:, 2]], comparison.domains
    )
    return {
        f"{level}: {group}": table[
            (design.rows[:, 3] == number) & (comparison.groups[design.rows[:, 1]] == group)
        ].reindex(design.replicates)
        for number, level in enumerate(design.levels)
        for group in groups
    }


def _contrasts(comparison: DomainComparison, groups: Sequence[str] | None) -> dict[int, list[int]]:
    """The contrasts that are asked for, each with the order in which to give its two groups."""
    if groups is None:
        return {contrast: [0, 1] for contrast in range(len(comparison.contrasts))}
    if not pd.api.types.is_list_like(groups) or len(groups) != 2:
        msg = f"`groups` must be two of {first_few(comparison.groups, 20)}, not {groups!r}."
        raise ValueError(msg)
    wanted = [find_group(comparison.groups, group) for group in groups]
    pairs = {number: pair for number, pair in enumerate(comparison.contrasts.tolist()) if set(pair) == set(wanted)}
    if pairs:
        return {number: [pair.index(group) for group in wanted] for number, pair in pairs.items()}
    msg = f"The groups {first_few(groups)} were not compared. Run `stmn.tl.compare_domains` with these `groups`."
    raise ValueError(msg)
