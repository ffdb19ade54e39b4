"""Checks that the cells, the expression and the matrices of a fit are still those that were fitted."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from stmn._counts.normalization import Normalization
from stmn._input.cells.labels import read_covariates, read_samples, sample_columns
from stmn._input.cells.positions import read_coordinates
from stmn._input.checks.messages import first_few
from stmn._input.expression.gene_checks import survey
from stmn._input.expression.normalization import read_normalization
from stmn._input.expression.on_workers import place_sections, read_columns
from stmn._input.genes.choice import find, gene_names
from stmn._input.source import Source, expression_holder
from stmn._input.tissue import make_tissue
from stmn._model.types import Tissue
from stmn._store.fingerprints import digest, entries_checksum

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData
    from distributed import Client


_FEWEST_STORED_NEIGHBORS = 15  # of a cell, in the correlations of the first release


def check_matrices(
    key: str, factor: sparse.csr_matrix, correlations: sparse.csr_matrix, samples: np.ndarray, fingerprints: Mapping
) -> None:
    """Refuse matrices that were pruned or otherwise edited."""
    if "obsp" in fingerprints:
        edited = np.asarray(fingerprints["obsp"]) != [entries_checksum(factor), entries_checksum(correlations)]
    else:  # the first release stored no checksums
        fewest = np.minimum(np.bincount(samples) - 1, _FEWEST_STORED_NEIGHBORS)
        edited = np.array([False, (np.diff(correlations.indptr) < fewest[samples]).any()])
    if edited.any():
        name = f"{key}_factor" if edited[0] else f"{key}_correlations"
        refuse_stale(key, f"`adata.obsp[{name!r}]` was pruned or changed (edit a copy under another key instead)")


def read_fitted_tissue(
    adata: AnnData,
    key: str,
    source: Source,
    fitted_genes: pd.Index,
    samples: np.ndarray,
    normalization: Normalization,
    fingerprints: Mapping[str, Any],
    n_jobs: int | None,
    client: Client | None = None,
) -> tuple[Tissue, Normalization]:
    """The input of the fit, read again, and the normalisation that brings it to the scale of the fit."""
    if source.use_raw and adata.raw is None:
        refuse_stale(key, "`adata.raw` is gone")
    holder = expression_holder(adata, source)
    genes = gene_names(holder)
    if len(dropped := fitted_genes[~fitted_genes.isin(genes)]):
        refuse_stale(key, f"its genes {first_few(dropped)} were removed or renamed")
    try:
        coordinates = read_coordinates(adata, source.spatial_key)
        covariates, _ = read_covariates(adata, source.covariates)
        labels, names = read_samples(adata, sample_columns(source.library_key))
        columns = find(genes, fitted_genes, kind="var", argument="genes")
        expression = read_columns(holder, source.layer, columns, place_sections(holder, source.layer, samples, client))
    except (KeyError, TypeError, ValueError) as error:
        refuse_stale(key, f"its input can no longer be read ({error.args[0]})")
    if digest(coordinates) != fingerprints["positions"]:
        refuse_stale(key, "the cells' positions or order have changed")
    if digest(covariates) != fingerprints["covariates"]:
        refuse_stale(key, f"its covariates {first_few(source.covariates)} have changed")
    n_samples = samples.max() + 1
    renamed = np.empty(n_samples, dtype=np.int64)
    renamed[samples] = labels
    if len(names) != n_samples or (renamed[samples] != labels).any():
        refuse_stale(key, f"the samples in `adata.obs[{source.library_key!r}]` have changed")
    changed = survey(expression, samples, n_jobs=n_jobs).fingerprints != np.asarray(fingerprints["expression"])
    if changed.any() and normalization.values == "counts":  # it is usual to log-normalise later, for figures
        present = replace(source, values="auto")
        normalization = read_normalization(adata, present, samples, depth=normalization.size_factors, quiet=True)
        if normalization.values == "log_normalized":
            found = survey(normalization.counts(expression), samples, n_jobs=n_jobs)
            changed = found.fingerprints != np.asarray(fingerprints["expression"])
    if changed.any():
        refuse_stale(key, f"the expression of {first_few(fitted_genes[changed])} has changed")
    return make_tissue(expression, coordinates, samples, covariates, normalization), normalization


def refuse_stale(key: str, cause: str) -> NoReturn:
    """Raise the error that says what has changed, and to fit again."""
    msg = (
        f"The fit {key!r} no longer matches the data: {cause}. Its gene results still hold, but for this you need "
        "to fit again: run `stmn.tl.fit`."
    )
    raise ValueError(msg)
