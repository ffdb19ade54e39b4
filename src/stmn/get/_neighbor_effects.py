"""The effects of neighbours, as a table."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from stmn._docs import doc_params
from stmn._input.cells.labels import read_labels
from stmn._input.dataset import open_dataset, unwrap
from stmn._kinds import EFFECTS
from stmn._store.cell_types import find_type
from stmn._store.records import read_record
from stmn.get._effects import gene_values, group_columns, program_values, stored_tests, stored_types
from stmn.get._modules import module_scores

if TYPE_CHECKING:
    import pandas as pd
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
    kind: Literal["gene", "program"] = "gene",
    differences: bool = False,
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
    kind
        `"program"` gives the programs of :func:`stmn.tl.gene_programs`, in a column `program` in place of `gene`.
    differences
        Whether to give how the effects differ between the conditions of `groupby`. Then `effect` is `effect_2`, that
        in `group_2`, less `effect_1`, that in `group_1`; and `test` says whether they were paired.

    Returns
    -------
    A row for each effect, surest first, with the columns

    `cell_type`, `neighbor`
        The type whose gene changes, and the type nearby.
    `gene`
        The gene, or a module of the type, such as `"module 0"`.
    `effect`
        The log2 fold change from a cell with no such neighbour to one that has them as half of its 15 nearest. It is
        a linear estimate, so large values are rough. For a score, it is in standard deviations.
    `lower`, `upper`
        A 95% interval.
    `p_value`, `q_value`
        The test for no effect, and its Benjamini-Hochberg correction over all types, neighbours and genes.
    `n_samples`, `n_replicates`
        The samples, and the patients or animals, in which the effect could be measured.
    """
    adata = unwrap(adata, table_key)
    record = read_record(adata, key, EFFECTS)
    tests = stored_tests(adata, record, fdr, kind, differences, gene_symbols)
    tests = tests.assign(
        neighbor=stored_types(adata, record)[tests["neighbor"]],
        lower=tests["effect"] - tests["reach"],
        upper=tests["effect"] + tests["reach"],
        n_replicates=tests.get("n_replicates", tests["n_samples"]),  # format 3 took each sample as one
    )
    columns = ["effect", "lower", "upper", "p_value", "q_value", "n_samples", "n_replicates"]
    return tests[["cell_type", "neighbor", kind, *columns, *group_columns(differences)]]


class Response(NamedTuple):
    """What one effect of a neighbour rests on, with a value for every cell."""

    values: np.ndarray
    """The gene's own counts per typical cell, or the score. NaN for a cell of another type."""
    is_neighbor: np.ndarray
    distances: np.ndarray
    """To the nearest cell of the neighbouring type in the same sample, or infinite."""


def response(
    adata: AnnData | SpatialData,
    effect: tuple[str, str, str],
    kind: str,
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
    if kind == "program":
        values = program_values(adata, params, [gene], gene_symbols)[:, 0]
    elif "networks_key" in params and (module := re.fullmatch(r"module (\d+)", gene)):
        values = module_scores(adata, int(module[1]), "", cell_type, params["networks_key"], None)
    else:
        rows = gene_values(dataset, params, [gene], gene_symbols)[0]
        values = np.where(is_own, np.expm1(rows.take(slice(None))[:, 0]), np.nan)
    distances = np.full(adata.n_obs, np.inf)
    for section in drawn:
        if (others := is_neighbor[section.cells]).any():
            distances[section.cells] = KDTree(section.positions[others]).query(section.positions)[0] * (
                section.microns or 1
            )
    return Response(values, is_neighbor, distances)
