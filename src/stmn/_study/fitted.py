"""A stored fit joined to the cells' positions and expression, once these are known to be unchanged."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from stmn._input.cells.labels import read_covariates, read_samples, sample_columns
from stmn._input.checks.messages import first_few
from stmn._input.expression.gene_checks import survey
from stmn._input.genes.choice import find
from stmn._input.tissue import make_tissue
from stmn._store.fingerprints import digest
from stmn._store.fit import GeneFit, StoredCells, read_gene_fit, read_stored_cells, refuse_stale

if TYPE_CHECKING:
    from distributed import Client

    from stmn._input.dataset import Dataset
    from stmn._input.expression.expression import Expression
    from stmn._model.types import Tissue


@dataclass(frozen=True)
class CellFit(GeneFit, StoredCells):
    """A whole fit, for an AnnData whose cells and expression are still the fitted ones."""

    tissue: Tissue
    """As fitted: its genes are `genes`, and its samples are numbered as in `samples`."""
    expression: Expression
    """Every gene, fitted or not, on the scale of `tissue`."""


def read_cell_fit(
    dataset: Dataset,
    fit_key: str = "stmn",
    *,
    n_jobs: int | None = None,
    needs_obsp: bool = True,
    client: Client | None = None,
) -> CellFit:
    """The whole fit, or an error that says to fit again if the cells or their expression have changed.

    Without `needs_obsp`, a fit that stored no matrices gives them with no entries. The workers of a `client` hold the
    expression, if they can.
    """
    adata, fit = dataset.adata, read_gene_fit(dataset.adata, fit_key)
    cells = read_stored_cells(adata, fit_key, fit.settings, needs_obsp=needs_obsp)
    source, samples, normalization = fit.source, cells.cell_samples, cells.normalization
    if source.use_raw and adata.raw is None:
        refuse_stale(fit_key, "`adata.raw` is gone")
    expression = dataset.expression(replace(source, values="auto"), samples, n_jobs=n_jobs, client=client)
    if len(dropped := fit.genes[~fit.genes.isin(expression.genes)]):
        refuse_stale(fit_key, f"its genes {first_few(dropped)} were removed or renamed")
    try:
        coordinates = dataset.coordinates(source.spatial_key)
        covariates, _ = read_covariates(adata, source.covariates, fitted=cells.covariate_names)
        labels, names = read_samples(adata, sample_columns(source.library_key))
        rows, found = expression.surveyed(find(expression.genes, fit.genes, kind="var", argument="genes"))
    except (KeyError, TypeError, ValueError) as error:
        refuse_stale(fit_key, f"its input can no longer be read ({error.args[0]})")
    if digest(coordinates) != cells.fingerprints["positions"]:
        refuse_stale(fit_key, "the cells' positions or order have changed")
    if digest(covariates) != cells.fingerprints["covariates"]:
        refuse_stale(fit_key, f"its covariates {first_few(source.covariates)} have changed")
    renamed = np.empty(len(fit.samples), dtype=np.int64)
    renamed[samples] = labels
    if len(names) != len(fit.samples) or (renamed[samples] != labels).any():
        refuse_stale(fit_key, f"the samples in `adata.obs[{source.library_key!r}]` have changed")

    fitted = np.asarray(cells.fingerprints["expression"])
    if (found.fingerprints != fitted).any() and normalization.values == "counts":
        # It is usual to log-normalise later, for figures.
        normalization = expression.look_at_values(normalization.size_factors, quiet=True)
        if normalization.values == "log_normalized":
            found = survey(normalization.counts(rows), samples, n_jobs=n_jobs)
    if len(changed := fit.genes[found.fingerprints != fitted]):
        refuse_stale(fit_key, f"the expression of {first_few(changed)} has changed")
    return CellFit(
        **vars(fit),
        **vars(replace(cells, normalization=normalization)),
        tissue=make_tissue(rows, coordinates, samples, covariates, normalization),
        expression=expression.with_normalization(normalization),
    )
