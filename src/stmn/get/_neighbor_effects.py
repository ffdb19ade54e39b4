"""The effects of neighbours, as a table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._input.checks.arguments import check_fraction
from stmn._input.dataset import unwrap
from stmn._input.genes.symbols import to_symbols
from stmn._store.cell_types import EFFECTS
from stmn._store.records import as_strings, read_record

if TYPE_CHECKING:
    from anndata import AnnData
    from spatialdata import SpatialData


@doc_params
def neighbor_effects(
    adata: AnnData | SpatialData,
    *,
    fdr: float = 0.05,
    gene_symbols: str | None = None,
    key: str = "stmn_neighbor_effects",
    table_key: str | None = None,
) -> pd.DataFrame:
    """The genes and modules of each cell type that change with another type nearby.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.neighbor_effects`.
    fdr
        Keep the effects with a q-value up to this. `1` gives every test.
    $gene_symbols
    key
        The `key_added` of :func:`stmn.tl.neighbor_effects`.
    $table_key

    Returns
    -------
    A row for each effect, surest first, with the columns

    `cell_type`, `neighbor`
        The type whose gene changes, and the type nearby.
    `gene`
        The gene, or a module of the type, such as `"module 0"`.
    `effect`
        The log2 fold change from a cell with no such neighbour to one that has them as half of its 15 nearest. It is
        a linear estimate, so large values are rough. For a module, it is in standard deviations of the score.
    `lower`, `upper`
        A 95% interval.
    `p_value`, `q_value`
        The test for no effect, and its Benjamini-Hochberg correction over all types, neighbours and genes.
    `n_samples`
        The samples in which the effect could be measured.
    """
    adata = unwrap(adata, table_key)
    check_fraction("fdr", fdr)
    record = read_record(adata, key, EFFECTS)
    tests = pd.DataFrame({name: np.asarray(column) for name, column in record["tests"].items()})
    tests = tests[tests["q_value"] <= fdr].sort_values("p_value", kind="stable", ignore_index=True)
    types, genes = pd.Index(as_strings(record["types"]["names"])), pd.Index(as_strings(record["genes"]))
    modules = [f"module {number}" for number in range(np.max(tests["response"].to_numpy(), initial=0) + 1 - len(genes))]
    responses = pd.Index([*to_symbols(adata, genes, gene_symbols), *modules])
    return pd.DataFrame(
        {
            "cell_type": types[tests["cell_type"]],
            "neighbor": types[tests["neighbor"]],
            "gene": responses[tests["response"]],
            "effect": tests["effect"],
            "lower": tests["effect"] - tests["reach"],
            "upper": tests["effect"] + tests["reach"],
            **tests[["p_value", "q_value", "n_samples"]],
        }
    )
