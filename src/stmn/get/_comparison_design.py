"""Which tests a comparison made, as a table."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._input.dataset import unwrap
from stmn._kinds import COMPARISON, DOMAIN_COMPARISON, GENE_COMPARISON
from stmn._store.comparison import read_comparison
from stmn._store.domain_comparison import read_domain_comparison
from stmn._store.gene_comparison import EVERY_CELL, GeneComparison, read_gene_comparison
from stmn._store.records import result_kinds

if TYPE_CHECKING:
    from anndata import AnnData
    from spatialdata import SpatialData


@doc_params
def comparison_design(
    adata: AnnData | SpatialData, comparison_key: str = "stmn_gene_comparison", *, table_key: str | None = None
) -> pd.DataFrame:
    """Which test a comparison made, on which replicates, and what it could not test.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.compare_genes`, :func:`stmn.tl.compare_domains` or :func:`stmn.tl.compare_networks`.
    comparison_key
        The `key_added` of any of these.
    $table_key

    Returns
    -------
    A row for each set of cells and each two conditions, with the columns

    `within`, `within_key`, `group_1`, `group_2`, `test`, `level_1`, `level_2`
        As in :func:`stmn.get.gene_difference`. For domains, it is the test of their shares.
    `reason`
        Why there is no test, or nothing.
    `replicates`, `left_out`
        The names of the replicates that were used, and of the others of these conditions, which had too few cells or
        no partner.
    `covariates`
        The columns that the replicates were adjusted for.
    `spillover`
        The share of the molecules that were modelled as the neighbours', or NaN if none were.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=1200, n_genes=30, n_samples=6)
    >>> adata.obs["treated"] = adata.obs["sample"].cat.codes >= 3
    >>> stmn.tl.compare_genes(adata, "treated", replicate_key="sample")
    >>> stmn.get.comparison_design(adata).loc[0, "test"]
    'unpaired'
    """
    adata = unwrap(adata, table_key)
    readers: dict[str, Any] = {COMPARISON.name: read_comparison, DOMAIN_COMPARISON.name: read_domain_comparison}
    found = readers.get(result_kinds(adata).get(comparison_key, GENE_COMPARISON.name), read_gene_comparison)(
        adata, comparison_key
    )
    if (design := found.design) is None:
        msg = "An earlier release made this comparison, and did not record its tests. Run it again."
        raise ValueError(msg)
    params, (strata, contrasts) = adata.uns[comparison_key]["params"], np.indices(design.names.shape).reshape(2, -1)
    names, keys, shares = [params.get("cell_type", EVERY_CELL)], [params.get("cell_type_key", "")], np.array([np.nan])
    if isinstance(found, GeneComparison) and found.spillover_shares is not None:
        names, keys, shares = found.strata, found.stratum_keys, found.spillover_shares
    used, left_out = [], []
    for stratum, contrast in zip(strata, contrasts, strict=True):
        own = np.unique(design.rows[design.is_used[contrast] & (design.rows[:, 0] == stratum), 2])
        used.append(", ".join(design.replicates[own]))
        left_out.append(", ".join(design.replicates[np.setdiff1d(np.flatnonzero(design.is_eligible[contrast]), own)]))
    first, second = found.contrasts[contrasts].T
    return pd.DataFrame(
        {
            "within": np.asarray(names, dtype=object)[strata],
            "within_key": np.asarray(keys, dtype=object)[strata],
            "group_1": pd.Categorical.from_codes(first, found.groups),
            "group_2": pd.Categorical.from_codes(second, found.groups),
            **design.columns(strata, contrasts),
            "reason": design.reasons[strata, contrasts],
            "replicates": used,
            "left_out": left_out,
            "covariates": ", ".join(params.get("sample_covariates", [])),
            "spillover": shares[strata],
        }
    )


def is_trend_comparison(adata: AnnData | SpatialData, comparison_key: str, table_key: str | None) -> bool:
    """Whether the groups of a stored comparison are the numbers of a trend."""
    return bool(unwrap(adata, table_key).uns[comparison_key]["params"].get("trend"))
