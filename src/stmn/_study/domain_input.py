"""The expression and the neighbours that domains are found in."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import evenly_chosen, split_by_sample
from stmn._domains.programs.spatial_signal import RANKING_CELLS, most_variable
from stmn._domains.spatial_expression import SpatialExpression
from stmn._geometry.frame import standard_samples
from stmn._input.cells.labels import read_labels, read_samples, sample_columns
from stmn._input.checks.messages import closest, first_few, warn
from stmn._input.container import read_column
from stmn._input.genes.choice import find, refuse_non_finite, refuse_repeated
from stmn._store.fit import read_gene_fit

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData

    from stmn._compute import Threads
    from stmn._input.dataset import Dataset
    from stmn._input.expression.expression import Expression
    from stmn._input.source import Source
    from stmn._matrix import Rows
    from stmn._study.fitted import CellFit

_MOST_LABELS = 200
_FEW_SHARED = 0.25  # of the reference's fitted genes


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


@dataclass(frozen=True)
class Reference:
    """A fitted AnnData with labels. Its cells and genes may have been subset since, and are read only if needed."""

    dataset: Dataset
    source: Source
    fitted_genes: pd.Index
    may_use_other_genes: bool
    labels: np.ndarray
    """Each cell's place in `names`, or -1."""
    names: pd.Index
    threads: Threads

    @classmethod
    def read(cls, dataset: Dataset, labels: str, fit_key: str, threads: Threads, *, as_is: bool) -> Reference:
        """Check the fit and the labels. Unless `as_is`, counts are recognised whatever the fit took them for."""
        try:
            fit = read_gene_fit(dataset.adata, fit_key)
        except KeyError as error:
            msg = f"`reference` must be fitted, and it comes second. {error.args[0].replace('adata', 'reference')}"
            raise KeyError(msg) from None
        codes, names = _read_reference_labels(dataset.adata, labels)
        source = replace(fit.source, values="as_is" if as_is else "auto")
        return cls(dataset, source, fit.genes, fit.picked_genes, codes, names, threads)

    def genes_shared_with(self, others: pd.Index) -> pd.Index:
        """The genes to learn from, among `others`: those of the fit, and if it picked its own, the most variable."""
        own = self._expression.genes
        is_shared = own.isin(others)
        is_used = is_shared & own.isin(self.fitted_genes)
        n_fitted = int(is_used.sum())
        if self.may_use_other_genes and is_shared.sum() > max(n_fitted, 1):
            coordinates, samples = self._layout
            first_shared = self._expression.stored(np.flatnonzero(is_shared)[:2])
            orders = [sample.cells for sample in standard_samples(coordinates, samples, first_shared, self.threads)]
            is_used |= variable_genes(self._expression, orders, is_shared)
        if is_used.sum() < 2:
            msg = (
                f"`adata` has {is_used.sum()} of the reference's genes, and at least two are needed. Its "
                f"`var_names` are {first_few(others, 3)}, and the reference's are {first_few(self.fitted_genes, 3)}. "
                "Name the genes alike."
            )
            raise ValueError(msg)
        if n_fitted < _FEW_SHARED * len(self.fitted_genes) and is_used.sum() < _FEW_SHARED * len(self.fitted_genes):
            warn(
                f"Only {is_used.sum():,} genes are shared with the reference, which was fitted on "
                f"{len(self.fitted_genes):,}. The labels may be poor. Check that both name their genes alike."
            )
        refuse_repeated(own, own[is_used], kind="var")
        return own[is_used]

    def expression(self, genes: pd.Index) -> SpatialExpression:
        """These genes of the cells as they are now."""
        coordinates, samples = self._layout
        values, _ = read_genes(self._expression, genes)
        return SpatialExpression.from_positions(
            self._expression.normalization.apply(values),
            coordinates,
            samples,
            self.threads,
            is_log_normalized=self._expression.normalization.values != "as_is",
        )

    @cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray]:
        samples, _ = read_samples(self.dataset.adata, sample_columns(self.source.library_key))
        return self.dataset.coordinates(self.source.spatial_key), samples

    @cached_property
    def _expression(self) -> Expression:
        return self.dataset.present_expression(self.source, n_jobs=self.threads.count)


def read_genes(expression: Expression, genes: pd.Index) -> tuple[Rows, np.ndarray]:
    """The values of these genes as they are stored, once they are known to be finite, and whether each one varies."""
    rows, found = expression.surveyed(find(expression.genes, genes, kind="var", argument="genes"))
    refuse_non_finite(genes[~found.finite])
    return rows, found.varies


def _read_reference_labels(reference: AnnData, key: str) -> tuple[np.ndarray, pd.Index]:
    if isinstance(key, str) and key not in reference.obs.columns:
        msg = (
            f"`labels`: there is no {key!r} in `reference.obs`. Run `stmn.tl.spectral_domains` on the reference, or "
            f"set `labels` to one of {first_few(reference.obs.columns, 20)}.{closest([key], reference.obs.columns)}"
        )
        raise KeyError(msg)
    codes, names = read_labels(reference, key, argument="labels", allow_missing=True)
    column = read_column(reference, "obs", key, argument="labels")
    if len(names) > _MOST_LABELS or (column.dtype.kind == "f" and (column % 1 > 0).any()):
        msg = (
            f"`labels`: `reference.obs[{key!r}]` has {len(names):,} different values. It must name regions, at most "
            f"{_MOST_LABELS} of them, and not hold measurements."
        )
        raise ValueError(msg)
    if not len(names):
        msg = f"`labels`: `reference.obs[{key!r}]` is missing for every cell. Label some cells first."
        raise ValueError(msg)
    return codes, names
