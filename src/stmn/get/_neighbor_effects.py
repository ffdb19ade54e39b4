"""The effects of neighbours, as a table."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from stmn._docs import doc_params
from stmn._input.cells.labels import read_labels
from stmn._input.checks.arguments import check_fraction
from stmn._input.dataset import open_dataset, unwrap
from stmn._input.genes.choice import find
from stmn._input.genes.symbols import to_names, to_symbols
from stmn._input.source import Source
from stmn._kinds import EFFECTS, SPILLOVER
from stmn._store.cell_types import find_type, own_layer, results_of_types, type_names
from stmn._store.records import as_strings, read_record
from stmn.get._modules import module_scores

if TYPE_CHECKING:
    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn.get._sections import Section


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
    types, genes = type_names(adata, record), pd.Index(as_strings(record["genes"]))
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


class Response(NamedTuple):
    """What one effect of a neighbour rests on, with a value for every cell."""

    values: np.ndarray
    """The gene's own counts per typical cell, or the module's score. NaN for a cell of another type."""
    is_neighbor: np.ndarray
    distances: np.ndarray
    """To the nearest cell of the neighbouring type in the same sample, or infinite."""


def response(
    adata: AnnData | SpatialData,
    effect: tuple[str, str, str],
    drawn: list[Section],
    gene_symbols: str | None,
    key: str,
    table_key: str | None,
) -> Response:
    """The cells' values for a `cell_type`, a `neighbor` and a `gene`, free of spill-over if that is stored."""
    dataset, (cell_type, neighbor, gene) = open_dataset(adata, table_key), effect
    adata = dataset.adata
    params = read_record(adata, key, EFFECTS)["params"]
    types, names = read_labels(adata, params["cell_type_key"], argument="cell_type_key", allow_missing=True)
    is_own, is_neighbor = types == find_type(names, cell_type), types == find_type(names, neighbor, "neighbor")
    if "networks_key" in params and (module := re.fullmatch(r"module (\d+)", gene)):
        values = module_scores(adata, int(module[1]), "", cell_type, params["networks_key"], None)
    else:
        layers = map(own_layer, results_of_types(adata, SPILLOVER, params["cell_type_key"]))
        layer = next((name for name in layers if name in adata.layers), None)
        expression = dataset.present_expression(
            Source(layer or params.get("layer"), use_raw=not layer and params["use_raw"])
        )
        name = gene if gene_symbols is None else to_names(adata, gene, gene_symbols, argument="gene")[0]
        rows = expression.stored(find(expression.genes, [name], kind="var", argument="gene"))
        values = np.where(is_own, np.expm1(expression.normalization.apply(rows).take(slice(None))[:, 0]), np.nan)
    distances = np.full(adata.n_obs, np.inf)
    for section in drawn:
        if (others := is_neighbor[section.cells]).any():
            distances[section.cells] = KDTree(section.positions[others]).query(section.positions)[0] * (
                section.microns or 1
            )
    return Response(values, is_neighbor, distances)
