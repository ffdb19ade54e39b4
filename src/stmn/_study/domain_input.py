"""The expression and the neighbours that domains are found in."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import split_by_sample
from stmn._domains.patterns.spatial_signal import RANKING_CELLS, most_variable
from stmn._domains.spatial_expression import SpatialExpression, cell_draws, lowest_drawn
from stmn._input.cells.labels import read_labels, read_samples, sample_columns
from stmn._input.checks.messages import closest, first_few, warn
from stmn._input.container import read_column
from stmn._input.genes.choice import find, refuse_non_finite, refuse_repeated, requested_genes
from stmn._input.tissue import check_enough_genes, read_layout
from stmn._kinds import DOMAINS, FIT
from stmn._store.domains import read_patterns
from stmn._store.fit import read_gene_fit
from stmn._store.history import read_input
from stmn._store.records import result_keys

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData
    from distributed import Client

    from stmn._compute import Threads
    from stmn._input.dataset import Dataset
    from stmn._input.expression.expression import Expression
    from stmn._input.genes.choice import GeneChoice
    from stmn._input.source import Source
    from stmn._matrix import Rows
    from stmn._study.call import Call
    from stmn._study.fitted import CellFit

_MOST_LABELS = 200
_FEW_SHARED = 0.25  # of the reference's fitted genes


@dataclass(frozen=True)
class DomainInput:
    """The cells and genes that domains are found in."""

    expression: Expression
    coordinates: np.ndarray
    sample_names: pd.Index
    columns: np.ndarray | None
    """The genes that the user chose, or `None` for those that vary most."""
    fit: CellFit | None = None

    @classmethod
    def of_fit(cls, fit: CellFit) -> DomainInput:
        """What a fit read. The effects of its covariates are known for its own genes only."""
        expression = fit.expression
        is_free = fit.picked_genes and not len(fit.covariate_effects)
        columns = None if is_free else np.flatnonzero(expression.genes.isin(fit.genes))
        return cls(expression, fit.tissue.coordinates, fit.samples, columns, fit)

    @classmethod
    def read(cls, call: Call, mask_var: GeneChoice, client: Client | None) -> DomainInput:
        """What `call.source` names, with the checks that a fit would make."""
        source = call.source
        coordinates, samples, names = read_layout(call.dataset, source.spatial_key, source.library_key)
        expression = call.dataset.expression(source, samples, n_jobs=call.n_jobs, client=client)
        return cls(expression, coordinates, names, requested_genes(expression.table, expression.resolve_mask(mask_var)))

    def tissue(self, threads: Threads) -> tuple[SpatialExpression, pd.Index]:
        """The cells with their neighbours, here or on workers, and the names of the genes."""
        (rows, genes), fit, covariates = self._genes(), self.fit, None
        if fit is not None and len(fit.covariate_effects):
            covariates = fit.tissue.covariates, fit.covariate_effects[:, fit.genes.get_indexer(genes)]
        return SpatialExpression.from_positions(
            rows,
            self.coordinates,
            self.expression.samples,
            threads,
            is_log_normalized=self.expression.normalization.values != "as_is",
            covariates=covariates,
        ), genes

    def _genes(self) -> tuple[Rows, pd.Index]:
        expression, normalization = self.expression, self.expression.normalization
        columns = np.flatnonzero(variable_genes(expression, self.coordinates)) if self.columns is None else self.columns
        if self.fit is None:
            check_enough_genes(expression.genes[columns], "were chosen or vary")
            refuse_repeated(expression.genes, expression.genes[columns], kind="var")
            found = expression.surveyed(columns)[1]
            refuse_non_finite(expression.genes[columns[~found.finite]])
            columns = columns[found.varies]
            check_enough_genes(expression.genes[columns], "of those chosen are not constant")
        is_measured, scaling = expression.is_measured, normalization.scaling
        if 2 <= is_measured[columns].sum() < len(columns):
            warn(
                f"Some samples have no trace of {first_few(expression.genes[columns[~is_measured[columns]]])}, as if "
                "they did not measure them. The domains leave these genes out."
            )
            columns = columns[is_measured[columns]]
            if normalization.has_counts:
                scaling = normalization.scaling_to(expression.sizes_among(is_measured))
        elif self.fit is not None and expression.genes[columns].sort_values().equals(self.fit.genes.sort_values()):
            return self.fit.tissue.expression, self.fit.genes  # they have been read
        return expression.stored(columns).with_scaling(scaling), expression.genes[columns]


def variable_genes(expression: Expression, coordinates: np.ndarray, is_allowed: np.ndarray | bool = True) -> np.ndarray:
    """Whether each gene is among the allowed ones that vary most. A gene that shares its name is not."""
    candidates = np.flatnonzero(~expression.genes.duplicated(keep=False) & is_allowed)
    is_variable, samples = np.zeros(len(expression.genes), dtype=bool), expression.samples
    if len(candidates):
        cells = np.sort(lowest_drawn(split_by_sample(samples), cell_draws(coordinates, samples), RANKING_CELLS))
        is_variable[candidates] = most_variable(expression.of_cells(cells).subset(genes=candidates))
    return is_variable


@dataclass(frozen=True)
class Reference:
    """An AnnData with labels. Its cells and genes may have been subset since, and are read only if needed."""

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
        """Take the input of the fit, or else of the domains. Unless `as_is`, counts are recognised anew."""
        adata = dataset.adata
        found = [key for key in result_keys(adata, DOMAINS) if "fit_key" not in adata.uns[key]]
        if found and fit_key == FIT.key and fit_key not in adata.uns:
            key = labels if labels in found else found[0]
            source, genes, is_free = read_input(adata, key).source, read_patterns(adata, key).index, False
        else:
            try:
                fit = read_gene_fit(adata, fit_key)
            except KeyError as error:
                msg = (
                    "`reference` must be fitted or have domains from `stmn.tl.spectral_domains`, and it comes second. "
                    f"{error.args[0].replace('adata', 'reference')}"
                )
                raise KeyError(msg) from None
            source, genes, is_free = fit.source, fit.genes, fit.picked_genes
        codes, names = _read_reference_labels(adata, labels)
        source = replace(source, values="as_is" if as_is else "auto")
        return cls(dataset, source, genes, is_free, codes, names, threads)

    def genes_shared_with(self, others: pd.Index) -> pd.Index:
        """The genes to learn from, among `others`: those of the fit, and if it picked its own, the most variable."""
        own = self._expression.genes
        is_shared = own.isin(others)
        is_used = is_shared & own.isin(self.fitted_genes)
        n_fitted = int(is_used.sum())
        if self.may_use_other_genes and is_shared.sum() > max(n_fitted, 1):
            is_used |= variable_genes(self._expression, self._layout[0], is_shared)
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
