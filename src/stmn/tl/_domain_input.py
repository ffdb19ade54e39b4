"""The expression and the neighbours that domains are found in."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import split_by_sample
from stmn._compute.workers import computing_on
from stmn._domains.labels import evenly_chosen
from stmn._domains.programs.genes import RANKING_CELLS, most_variable
from stmn._domains.spatial_expression import SpatialExpression
from stmn._input.expression.matrix import read_cells
from stmn._input.expression.on_workers import place_sections, read_columns
from stmn._input.genes.choice import gene_names
from stmn._input.source import expression_holder

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData
    from distributed import Client

    from stmn._compute import Threads
    from stmn._counts.normalization import Normalization
    from stmn._fitted import CellFit
    from stmn._matrix import Rows


def fitted_expression(
    adata: AnnData, fit: CellFit, threads: Threads, client: Client | None
) -> tuple[SpatialExpression, pd.Index]:
    """The fitted cells with their neighbours, here or on the workers of `client`, and the names of the genes."""
    with computing_on(client):
        tissue, (expression, genes) = fit.tissue, _domain_genes(adata, fit, client)
    return SpatialExpression.from_positions(
        expression,
        tissue.coordinates,
        tissue.samples,
        threads,
        is_log_normalized=tissue.values != "as_is",
        cell_order=fit.cell_order,
        covariates=_covariates(fit),
    ), genes


def _covariates(fit: CellFit) -> tuple[np.ndarray, np.ndarray] | None:
    return (fit.tissue.covariates, fit.covariate_effects) if len(fit.covariate_effects) else None


def _domain_genes(adata: AnnData, fit: CellFit, client: Client | None) -> tuple[Rows, pd.Index]:
    """The expression and the names of the genes that domains are found in.

    A fit that picked its own genes needed few. The domains gain from more, so the most variable ones are added, unless
    there are covariates, whose effects are known for the fitted genes only.
    """
    holder, layer, samples = expression_holder(adata, fit.source), fit.source.layer, fit.tissue.samples
    if fit.picked_genes and _covariates(fit) is None and holder.n_vars > len(fit.genes):
        names, orders = gene_names(holder), split_by_sample(samples, fit.cell_order)
        is_used = names.isin(fit.genes) | variable_genes(holder, layer, fit.normalization, orders)
        if is_used.sum() > len(fit.genes):
            stored = read_columns(
                holder, layer, np.flatnonzero(is_used), place_sections(holder, layer, samples, client)
            )
            return fit.normalization.apply(stored), names[is_used]
    return fit.tissue.expression, fit.genes


def variable_genes(
    holder: AnnData,
    layer: str | None,
    normalization: Normalization,
    orders: list[np.ndarray],
    is_allowed: np.ndarray | bool = True,
) -> np.ndarray:
    """Whether each gene is among the allowed ones that vary most. A gene that shares its name is not."""
    candidates = np.flatnonzero(~gene_names(holder).duplicated(keep=False) & is_allowed)
    cells = np.sort(evenly_chosen(orders, RANKING_CELLS))
    is_variable = np.zeros(holder.n_vars, dtype=bool)
    if len(candidates):
        expression = normalization.apply(read_cells(holder, layer, cells), cells)
        is_variable[candidates] = most_variable(expression.subset(genes=candidates))
    return is_variable
