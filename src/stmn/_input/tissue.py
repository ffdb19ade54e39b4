"""The one way in: a validated `Tissue`, with the names that go with it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from stmn._input.cells.labels import read_covariates, read_samples, resolve_library_key
from stmn._input.cells.overlap import warn_of_overlap
from stmn._input.cells.positions import check_placeholders
from stmn._input.cells.usual_columns import warn_of_spots_off_tissue
from stmn._input.checks.messages import first_few, warn
from stmn._input.genes.choice import AUTO, refuse_non_finite, refuse_repeated, requested_genes
from stmn._input.genes.ranking import pick_genes
from stmn._model.types import Tissue
from stmn._notes import Refusal

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client

    from stmn._counts.normalization import Normalization
    from stmn._input.cells.labels import LibraryKey
    from stmn._input.dataset import Dataset
    from stmn._input.expression.expression import Expression
    from stmn._input.genes.choice import GeneChoice
    from stmn._input.source import Source
    from stmn._matrix import Rows


@dataclass(frozen=True)
class NamedTissue:
    """A `Tissue`, with the names of its genes, samples and covariates."""

    tissue: Tissue
    genes: pd.Index
    samples: pd.Index
    covariates: pd.Index
    fingerprints: np.ndarray
    """Of each gene's expression, as it is stored."""
    expression: Expression
    """All the genes, of which `tissue` has those that are fitted."""


def read_tissue(
    dataset: Dataset,
    source: Source,
    *,
    mask_var: GeneChoice = AUTO,
    gene_symbols: str | None = None,
    n_jobs: int | None = None,
    fitted_apart: str | None = None,
    client: Client | None = None,
) -> NamedTissue:
    """Check and extract what the model needs. The AnnData is not changed.

    Genes keep their order in `adata`. Those that are constant within every sample are left out with a warning.
    `fitted_apart` names a column of `obs` whose groups will each get their own fit, and so may overlap in space.
    The workers of a `client` read and hold the expression, if its samples allow that.
    """
    adata, expression = dataset.adata, dataset.expression(source, n_jobs=n_jobs, client=client)
    columns = requested_genes(expression.table, expression.resolve_mask(mask_var, gene_symbols))
    coordinates, samples, sample_names = read_layout(dataset, source.spatial_key, source.library_key, fitted_apart)
    design, covariate_names = read_covariates(adata, source.covariates)
    normalization = expression.normalization

    if columns is None:
        columns = pick_genes(expression, coordinates)
    genes = expression.genes[columns]
    check_enough_genes(genes, "were chosen")
    refuse_repeated(expression.genes, genes, kind="var")
    rows, found = expression.surveyed(columns)
    refuse_non_finite(genes[~found.finite])
    check_enough_genes(genes[found.varies], "of those chosen are not constant")

    if not found.varies.all():
        constant = genes[~found.varies]
        warn(f"Left out {len(constant):,} genes that are constant in every sample: {first_few(constant)}.")
    if found.counts and source.values == "as_is":
        warn(
            "The expression looks like raw counts, which `values='as_is'` and `prior='paper'` take as Gaussian. Pass "
            "`values='counts'`, or run\n    sc.pp.normalize_total(adata)\n    sc.pp.log1p(adata)\nfirst."
        )
    kept = np.flatnonzero(found.varies)
    tissue = make_tissue(rows.subset(genes=kept), coordinates, samples, design, normalization)
    if tissue.has_counts:
        tissue = replace(tissue, detection_rate=float(found.n_detected[kept].mean() / adata.n_obs))
    return NamedTissue(tissue, genes[kept], sample_names, covariate_names, found.fingerprints[kept], expression)


def make_tissue(
    expression: Rows, coordinates: np.ndarray, samples: np.ndarray, covariates: np.ndarray, normalization: Normalization
) -> Tissue:
    """A tissue on the scale of the fit, from expression as it is stored."""
    scaled = normalization.apply(expression)
    return Tissue(
        scaled,
        coordinates,
        samples,
        covariates,
        normalization.size_factors,
        normalization.values,
        normalization.target_sum,
    )


def read_layout(
    dataset: Dataset, spatial_key: str, library_key: LibraryKey, fitted_apart: str | None = None
) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """The cells' positions, their samples and the samples' names, refusing too few cells or distinct positions."""
    if (adata := dataset.adata).n_obs < 3:
        msg = f"At least three cells are needed, and `adata` has {adata.n_obs}. Check the filters that were applied."
        raise ValueError(msg)
    coordinates = dataset.coordinates(spatial_key)
    library_key = resolve_library_key(adata, library_key)
    samples, names = read_samples(adata, library_key)
    _check_spread(coordinates, samples, spatial_key, library_key)
    check_placeholders(coordinates, samples, adata.obs_names, spatial_key)
    warn_of_overlap(adata, coordinates, samples, library_key, fitted_apart)
    warn_of_spots_off_tissue(adata)
    return coordinates, samples, names


def check_group_layout(coordinates: np.ndarray, samples: np.ndarray, group: str) -> None:
    """Refuse a group whose cells would be refused as a tissue of their own."""
    if np.bincount(samples).max() < 3 or _has_one_position(coordinates, samples):
        msg = (
            f"In each sample, the group {group!r} has under three cells, or all of them at one position. "
            "Leave it out of `groups`, or check `library_key` and `spatial_key`."
        )
        raise Refusal(msg)


def _has_one_position(coordinates: np.ndarray, samples: np.ndarray) -> bool:
    one_position = np.empty((samples.max() + 1, coordinates.shape[1]))
    one_position[samples] = coordinates
    return bool((coordinates == one_position[samples]).all())


def check_enough_genes(genes: pd.Index, which: str) -> None:
    """Refuse fewer than two genes. `which` ends the sentence "only 1 …"."""
    if len(genes) < 2:
        msg = (
            f"At least two genes are needed, but only {len(genes)} {which} ({first_few(genes)}). "
            "Check `mask_var` and `layer`."
        )
        raise Refusal(msg)


def _check_spread(coordinates: np.ndarray, samples: np.ndarray, spatial_key: str, library_key: LibraryKey) -> None:
    if np.bincount(samples).max() < 3:
        msg = (
            f"No sample in `adata.obs[{library_key!r}]` has three cells. "
            "Set `library_key` to the column that names each cell's slide."
        )
        raise ValueError(msg)
    if _has_one_position(coordinates, samples):
        msg = (
            f"All cells of a sample have the same position in `adata.obsm[{spatial_key!r}]`. "
            "Set `spatial_key` to the real positions."
        )
        raise ValueError(msg)
