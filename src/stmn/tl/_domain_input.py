"""The expression and the neighbours that domains are found in."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import evenly_chosen, split_by_sample
from stmn._domains.programs.genes import RANKING_CELLS, most_variable
from stmn._domains.spatial_expression import SpatialExpression
from stmn._input.checks.messages import first_few, warn

if TYPE_CHECKING:
    import pandas as pd

    from stmn._compute import Threads
    from stmn._fitted import CellFit
    from stmn._input.expression.expression import Expression
    from stmn._matrix import Rows


def fitted_expression(fit: CellFit, threads: Threads) -> tuple[SpatialExpression, pd.Index]:
    """The fitted cells with their neighbours, here or on workers, and the names of the genes."""
    tissue, (expression, genes) = fit.tissue, _domain_genes(fit)
    return SpatialExpression.from_positions(
        expression,
        tissue.coordinates,
        tissue.samples,
        threads,
        is_log_normalized=tissue.values != "as_is",
        cell_order=fit.cell_order,
        covariates=(fit.tissue.covariates, fit.covariate_effects[:, fit.genes.get_indexer(genes)])
        if len(fit.covariate_effects)
        else None,
    ), genes


def _domain_genes(fit: CellFit) -> tuple[Rows, pd.Index]:
    """The expression and the names of the genes that domains are found in.

    A fit that picked its own genes needed few. The domains gain from more, so the most variable ones are added, unless
    there are covariates, whose effects are known for the fitted genes only.
    """
    expression = fit.expression
    is_used = is_fitted = expression.genes.isin(fit.genes)
    if fit.picked_genes and not len(fit.covariate_effects) and len(expression.genes) > len(fit.genes):
        is_used = is_fitted | variable_genes(expression, split_by_sample(fit.tissue.samples, fit.cell_order))
    is_measured, normalization = expression.is_measured, expression.normalization
    if (is_used & ~is_measured).any() and np.count_nonzero(is_used & is_measured) >= 2:
        warn(
            f"Some samples have no trace of {first_few(expression.genes[is_used & ~is_measured])}, as if they did not "
            "measure them. The domains leave these genes out."
        )
        columns = np.flatnonzero(is_used & is_measured)
        scaling = normalization.scaling
        if fit.tissue.has_counts:
            scaling = normalization.scaling_to(expression.sizes_among(is_measured))
        return expression.stored(columns).with_scaling(scaling), expression.genes[columns]
    if is_used.sum() > len(fit.genes):
        return normalization.apply(expression.stored(np.flatnonzero(is_used))), expression.genes[is_used]
    return fit.tissue.expression, fit.genes


def variable_genes(
    expression: Expression, orders: list[np.ndarray], is_allowed: np.ndarray | bool = True
) -> np.ndarray:
    """Whether each gene is among the allowed ones that vary most. A gene that shares its name is not."""
    candidates = np.flatnonzero(~expression.genes.duplicated(keep=False) & is_allowed)
    cells = np.sort(evenly_chosen(orders, RANKING_CELLS))
    is_variable = np.zeros(len(expression.genes), dtype=bool)
    if len(candidates):
        is_variable[candidates] = most_variable(expression.of_cells(cells).subset(genes=candidates))
    return is_variable
