"""How a fit is stored, and read back for its genes or for its cells."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from stmn._counts.normalization import Normalization
from stmn._input.cells.positions import bounding_boxes
from stmn._input.source import Source
from stmn._kinds import FIT
from stmn._matrix.rows import LogScaling
from stmn._model.types import Settings
from stmn._network.edges.network import Network
from stmn._store.fingerprints import digest, entries_checksum, factor_digest
from stmn._store.records import Result, as_strings, optional_array, read_record

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

    from stmn._input.tissue import NamedTissue
    from stmn._model.types import Posterior

_FEWEST_STORED_NEIGHBORS = 15  # of a cell, in the correlations of the first release


@dataclass(frozen=True)
class GeneFit(Network):
    """The part of a fit that holds whatever is done to the AnnData later. Do not write to its arrays.

    It covers every fitted gene in the order of the fit, even those that have since been dropped:
    `adata.var_names` may be another set in another order, so match by name. Matrices are genes × genes.
    """

    genes: pd.Index
    picked_genes: bool
    """Whether the genes were picked for their spatial pattern, rather than named by the user."""
    gene_covariance: np.ndarray
    degrees_of_freedom: float
    settings: Settings
    source: Source
    hyperparameters: dict[str, float]
    trace: dict[str, np.ndarray]
    converged: bool
    samples: pd.Index
    """The names of the samples, for the first axis of the arrays below. They are described in `Posterior`."""
    metrics: np.ndarray
    spacings: np.ndarray
    kernel_ranges: np.ndarray
    kernel_weights: np.ndarray


@dataclass(frozen=True)
class StoredCells:
    """The part of a fit that describes the fitted cells, and holds only while they are unchanged. See `Posterior`."""

    cell_samples: np.ndarray
    """Each cell's sample, numbered as in `GeneFit.samples`."""
    normalization: Normalization
    fingerprints: Mapping[str, Any]
    """Of the `expression`, `positions` and `covariates` that were fitted."""
    factor: sparse.csr_matrix
    cell_order: np.ndarray
    cell_correlations: sparse.csr_matrix
    sample_means: np.ndarray
    covariate_names: list[str]
    covariate_effects: np.ndarray


def fit_result(
    key: str,
    data: NamedTissue,
    settings: Settings,
    posterior: Posterior,
    network: Network,
    gene_covariance: np.ndarray,
    *,
    picked_genes: bool,
) -> Result:
    """What is stored of a fit."""
    connectivities = posterior.cell_correlations.copy()
    np.maximum(connectivities.data, 0, out=connectivities.data)
    connectivities.eliminate_zeros()
    record = {
        "params": asdict(data.expression.source) | asdict(settings),
        "genes": data.genes,
        "picked_genes": picked_genes,
        "gene_covariance": gene_covariance,
        "gene_correlation": network.gene_correlation,
        "partial_correlation": network.partial_correlation,
        "whitened_covariance": network.whitened_covariance,
        "reliability": network.reliability,
        "degrees_of_freedom": float(posterior.degrees_of_freedom),
        "edges": {name: getattr(network, name) for name in ("fisher_z", "standard_error", "direct", "n_cells", "size")},
        "hyperparameters": {name: float(value) for name, value in posterior.hyperparameters.items()},
        "trace": posterior.trace,
        "converged": bool(posterior.converged),
        "samples": {
            "names": data.samples,
            "sizes": np.bincount(data.tissue.samples),
            "bounds": bounding_boxes(data.tissue.coordinates, data.tissue.samples),
            "means": posterior.sample_means,
            "metrics": posterior.metrics,
            "spacings": posterior.spacings,
            "kernel_ranges": posterior.kernel_ranges,
            "kernel_weights": posterior.kernel_weights,
        },
        "covariates": {"names": data.covariates, "effects": posterior.covariate_effects},
        "cell_order": posterior.cell_order,
        "normalization": _normalization_record(data.expression.normalization),
        "fingerprints": {
            "expression": data.fingerprints,
            "positions": digest(data.tissue.coordinates),
            "covariates": digest(data.tissue.covariates),
            "factor": factor_digest(posterior.factor),
            "obsp": [entries_checksum(_csr(matrix)) for matrix in (posterior.factor, posterior.cell_correlations)],
        },
    }
    obsp = {
        f"{key}_correlations": posterior.cell_correlations,
        f"{key}_connectivities": connectivities,
        f"{key}_factor": posterior.factor,
    }
    return Result(FIT, key, record, obsp=obsp if settings.store_obsp else {})


def read_gene_fit(adata: AnnData, fit_key: str = "stmn") -> GeneFit:
    """The gene side of a fit, or an error that says what to run or install."""
    record = read_record(adata, fit_key, FIT, argument="fit_key")
    try:
        return _gene_fit(record)
    except KeyError as error:
        msg = (
            f"`adata.uns[{fit_key!r}]` has lost its {error.args[0]!r}, as happens when objects with different fits are "
            "concatenated. You need to fit again: run `stmn.tl.fit`."
        )
        raise ValueError(msg) from None


def _gene_fit(record: Mapping[str, Any]) -> GeneFit:
    params = {
        name: value.item() if isinstance(value, np.generic) else value for name, value in record["params"].items()
    }
    samples = record["samples"]
    return GeneFit(
        genes=pd.Index(as_strings(record["genes"])),
        picked_genes=bool(record.get("picked_genes", False)),
        gene_covariance=np.asarray(record["gene_covariance"]),
        gene_correlation=np.asarray(record["gene_correlation"]),
        partial_correlation=np.asarray(record["partial_correlation"]),
        fisher_z=np.asarray(record["edges"]["fisher_z"]),
        standard_error=np.asarray(record["edges"]["standard_error"]),
        whitened_covariance=np.asarray(record["whitened_covariance"]),
        direct=optional_array(record["edges"], "direct"),
        n_cells=optional_array(record["edges"], "n_cells"),
        size=optional_array(record["edges"], "size"),
        reliability=optional_array(record, "reliability"),
        degrees_of_freedom=float(record["degrees_of_freedom"]),
        settings=Settings(**{name: params[name] for name in asdict(Settings()) if name in params}),
        source=stored_source(params),
        hyperparameters={name: float(value) for name, value in sorted(record["hyperparameters"].items())},
        trace={name: np.asarray(values) for name, values in sorted(record["trace"].items())},
        converged=bool(record["converged"]),
        samples=pd.Index(as_strings(samples["names"])),
        metrics=np.asarray(samples["metrics"]),
        spacings=np.asarray(samples["spacings"]),
        kernel_ranges=np.asarray(samples["kernel_ranges"]),
        kernel_weights=np.asarray(samples["kernel_weights"]),
    )


def stored_source(params: Mapping[str, Any]) -> Source:
    """The input that stored parameters name. The fits of release 0.1.0, which name no `values`, took them as is."""
    library_key = params.get("library_key")
    return Source(
        params.get("layer"),
        str(params.get("spatial_key", "spatial")),
        library_key if library_key is None or isinstance(library_key, str) else as_strings(library_key),
        as_strings(params.get("covariates", [])),
        params.get("values", "as_is" if "prior" in params else "auto"),
        params.get("depth_key"),
        bool(params.get("use_raw", False)),
    )


def read_stored_cells(adata: AnnData, fit_key: str, settings: Settings, *, needs_obsp: bool) -> StoredCells:
    """The cell side of a fit, or an error that says to fit again if the cells or their matrices have changed.

    Without `needs_obsp`, a fit that stored no matrices gives them with no entries.
    """
    record = adata.uns[fit_key]
    cell_order = np.asarray(record["cell_order"], dtype=np.int64)
    if len(cell_order) != adata.n_obs:
        refuse_stale(fit_key, f"it has {len(cell_order):,} cells, and `adata` now has {adata.n_obs:,}")
    if settings.store_obsp:
        factor, correlations = _read_matrices(adata, fit_key)
    elif needs_obsp:
        msg = (
            f"The fit {fit_key!r} was made with `store_obsp=False`, so it has no covariance of the cells. "
            "Run `stmn.tl.fit` again with `store_obsp=True`."
        )
        raise ValueError(msg)
    else:
        factor = correlations = sparse.csr_matrix((adata.n_obs, adata.n_obs))
    samples, sizes = np.empty(adata.n_obs, dtype=np.int64), np.asarray(record["samples"]["sizes"])
    samples[cell_order] = np.repeat(np.arange(len(sizes)), sizes)
    if settings.store_obsp:
        _check_matrices(fit_key, factor, correlations, samples, record["fingerprints"])
    return StoredCells(
        cell_samples=samples,
        normalization=_stored_normalization(record.get("normalization", {})),
        fingerprints=record["fingerprints"],
        factor=factor,
        cell_order=cell_order,
        cell_correlations=correlations,
        sample_means=np.asarray(record["samples"]["means"]),
        covariate_names=as_strings(record["covariates"]["names"]),
        covariate_effects=np.asarray(record["covariates"]["effects"]),
    )


def refuse_stale(key: str, cause: str) -> NoReturn:
    """Raise the error that says what has changed, and to fit again."""
    msg = (
        f"The fit {key!r} no longer matches the data: {cause}. Its gene results still hold, but for this you need "
        "to fit again: run `stmn.tl.fit`."
    )
    raise ValueError(msg)


def _check_matrices(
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


def _read_matrices(adata: AnnData, key: str) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """The factor of the cell precision, and the correlations of near cells."""
    for name in (f"{key}_factor", f"{key}_correlations"):
        if name not in adata.obsp:
            refuse_stale(key, f"`adata.obsp[{name!r}]` is gone")
    factor = _csr(adata.obsp[f"{key}_factor"])
    if factor_digest(factor) != adata.uns[key]["fingerprints"]["factor"]:
        refuse_stale(key, "the cells were reordered, replaced, or split and rejoined")
    return factor, _csr(adata.obsp[f"{key}_correlations"])


def _normalization_record(normalization: Normalization) -> dict[str, Any]:
    record = {"values": normalization.values, "size_factors": normalization.size_factors}
    if normalization.scaling is None:
        return record
    return record | {"log_scale": normalization.scaling.log_scale, "factors": normalization.scaling.factors}


def _stored_normalization(record: Mapping[str, Any]) -> Normalization:
    """That of a fit by release 0.1.0 is an empty record."""
    sizes = optional_array(record, "size_factors")
    scaling = LogScaling(float(record["log_scale"]), np.asarray(record["factors"])) if "factors" in record else None
    return Normalization(record.get("values", "as_is"), sizes, scaling)


def _csr(stored: Any) -> sparse.csr_matrix:
    matrix = sparse.csr_matrix(stored.compute() if hasattr(stored, "compute") else stored)
    return matrix if matrix.has_sorted_indices else matrix.sorted_indices()
