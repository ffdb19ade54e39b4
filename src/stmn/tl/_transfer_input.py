"""The two sides of a transfer: the labelled reference, and the new sections on the same genes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from stmn._domains.spatial_expression import SpatialExpression
from stmn._geometry.frame import standard_samples
from stmn._input.cells.labels import read_labels, read_samples, sample_columns
from stmn._input.cells.positions import read_coordinates
from stmn._input.checks.messages import closest, first_few, warn
from stmn._input.container import read_column
from stmn._input.expression.gene_checks import survey
from stmn._input.expression.matrix import read_expression
from stmn._input.expression.normalization import read_present_normalization
from stmn._input.genes.choice import find, gene_names, refuse_non_finite, refuse_repeated
from stmn._input.source import expression_holder
from stmn._store.fit import read_gene_fit
from stmn.tl._domain_input import variable_genes

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData

    from stmn._compute import Threads
    from stmn._counts.normalization import Normalization
    from stmn._input.source import Source
    from stmn._matrix import Rows

_MOST_LABELS = 200
_FEW_SHARED = 0.25  # of the reference's fitted genes


@dataclass(frozen=True)
class Reference:
    """A fitted AnnData with labels. Its cells and genes may have been subset since, and are read only if needed."""

    adata: AnnData
    source: Source
    fitted_genes: pd.Index
    may_use_other_genes: bool
    labels: np.ndarray
    """Each cell's place in `names`, or -1."""
    names: pd.Index
    threads: Threads

    @classmethod
    def read(cls, adata: AnnData, labels: str, fit_key: str, threads: Threads, *, as_is: bool) -> Reference:
        """Check the fit and the labels. Unless `as_is`, counts are recognised whatever the fit took them for."""
        try:
            fit = read_gene_fit(adata, fit_key)
        except KeyError as error:
            msg = f"`reference` must be fitted, and it comes second. {error.args[0].replace('adata', 'reference')}"
            raise KeyError(msg) from None
        codes, names = _read_reference_labels(adata, labels)
        source = replace(fit.source, values="as_is" if as_is else "auto")
        return cls(adata, source, fit.genes, fit.picked_genes, codes, names, threads)

    def genes_shared_with(self, others: pd.Index) -> pd.Index:
        """The genes to learn from, among `others`: those of the fit, and if it picked its own, the most variable."""
        holder = expression_holder(self.adata, self.source)
        own = gene_names(holder)
        is_shared = own.isin(others)
        is_used = is_shared & own.isin(self.fitted_genes)
        n_fitted = int(is_used.sum())
        if self.may_use_other_genes and is_shared.sum() > max(n_fitted, 1):
            coordinates, samples = self._layout
            first_shared = read_expression(holder, self.source.layer, np.flatnonzero(is_shared)[:2])
            orders = [sample.cells for sample in standard_samples(coordinates, samples, first_shared, self.threads)]
            is_used |= variable_genes(holder, self.source.layer, self._normalization, orders, is_shared)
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
        values, _ = read_genes(self.adata, self.source, genes, samples, self.threads)
        return SpatialExpression.from_positions(
            self._normalization.apply(values),
            coordinates,
            samples,
            self.threads,
            is_log_normalized=self._normalization.values != "as_is",
        )

    @cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray]:
        samples, _ = read_samples(self.adata, sample_columns(self.source.library_key))
        return read_coordinates(self.adata, self.source.spatial_key), samples

    @cached_property
    def _normalization(self) -> Normalization:
        return read_present_normalization(self.adata, self.source, n_jobs=self.threads.count)


def read_genes(
    adata: AnnData, source: Source, genes: pd.Index, samples: np.ndarray, threads: Threads
) -> tuple[Rows, np.ndarray]:
    """The expression of these genes as it is stored, once it is known to be finite, and whether each one varies."""
    holder = expression_holder(adata, source)
    expression = read_expression(holder, source.layer, find(gene_names(holder), genes, kind="var", argument="genes"))
    found = survey(expression, samples, n_jobs=threads.count)
    refuse_non_finite(genes[~found.finite])
    return expression, found.varies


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
