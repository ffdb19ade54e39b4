"""Fit the model."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Literal

import numpy as np

from stmn._docs import doc_params
from stmn._input.checks.messages import recording_warnings
from stmn._input.checks.settings import read_settings
from stmn._input.genes.choice import AUTO, SPATIALLY_VARIABLE
from stmn._input.tissue import read_tissue
from stmn._kinds import FIT
from stmn._notes import log
from stmn._store.fit import fit_result
from stmn._study.call import Call
from stmn._study.fitting import fit_network, warn_of_doubts, warn_of_weak_values

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from distributed import Client
    from spatialdata import SpatialData

    from stmn._input.genes.choice import GeneChoice
    from stmn._model.types import Settings
    from stmn._store.records import Result

_CELL_TYPE_NAME = re.compile(r"cell.?(type|class)|lineage", re.IGNORECASE)


@doc_params
@recording_warnings()
def fit(
    adata: AnnData | SpatialData,
    *,
    layer: str | None = None,
    mask_var: GeneChoice = AUTO,
    gene_symbols: str | None = None,
    spatial_key: str = "spatial",
    library_key: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    center: bool = True,
    prior: Literal["kernel", "paper"] = "kernel",
    method: Literal["vi", "gibbs", "map"] = "vi",
    n_neighbors: int = 10,
    n_iter: int | None = None,
    n_burnin: int | None = None,
    n_chains: int = 1,
    n_jobs: int | None = None,
    client: Client | None = None,
    store_obsp: bool = True,
    progress: bool | None = None,
    rng: int | np.random.Generator | None = 0,
    table_key: str | None = None,
    key_added: str = "stmn",
    copy: bool = False,
    values: Literal["auto", "counts", "log_normalized", "as_is"] = "auto",
    depth_key: str | None = None,
    use_raw: bool = False,
    spatial_mean: bool | None = None,
) -> AnnData | None:
    """Estimate the covariance between genes and the covariance between cells, each in the light of the other.

    Expression is taken as matrix-normal. The cell covariance accounts for space, so genes that are merely smooth in
    the same places are not mistaken for partners.

    Give raw counts, or log-normalised ones. Either way, the network is corrected for each cell's depth and for the
    fixed total that normalising imposes, and shallow cells count for less. `adata` keeps its values.

    Parameters
    ----------
    adata
        Expression with positions in `obsm`. The matrix may be dense, sparse, backed or a Dask array.
    $layer
    mask_var
        The genes to fit, at most 5,000: a boolean column of `var`, a boolean mask, gene names, or `None` for all.
        Left out, it is `var["spatially_variable"]` if present, and else up to 300 genes of highest Moran's I.
        Genes that are constant within every sample are left out with a warning.
    gene_symbols
        The column of `var` with the symbols by which `mask_var` names genes.
    $spatial_key
    library_key
        The column of `obs` that names each cell's slide or section, or a list of columns whose combinations do.
        For a table of a SpatialData, its `region_key` by default. Samples share the gene covariance, and each has its
        own cell covariance and mean.
    covariates
        Columns of `obs`, numeric or categorical, whose effect on each gene is removed, such as the batch. The key
        of a table in `obsm` stands for all of its columns. For edges within cell types, use
        :func:`stmn.tl.cell_type_networks` instead.
    center
        Whether to estimate a mean for each gene and sample. The paper's analyses of real data do not.
    prior
        `"kernel"` shrinks the cell covariance toward a learned, possibly anisotropic kernel. `"paper"` shrinks it
        toward independence, which leaves more false edges. With it, `values="auto"` stands for `"as_is"`.
    method
        `"vi"` is variational inference, in a few rounds. `"gibbs"` is the paper's sampler. `"map"` is the baseline
        that takes genes as independent, and so gives no network.
    n_neighbors
        How many nearby cells each cell is regressed on, at most 200. Time grows with its square.
    n_iter
        Gibbs sweeps, with the burn-in (5,000 by default), or else the most rounds (50).
    n_burnin
        Gibbs sweeps to discard. By default, half.
    n_chains
        Gibbs chains.
    $n_jobs
    client
        A Dask client, to spread the cells over its workers. If the expression is in zarr or a Dask array and has
        several samples, the workers read it themselves: see :doc:`/scaling`. Not for `method="gibbs"`.
    store_obsp
        `False` leaves out the three matrices in `obsp`, which take 400 bytes a cell. The network, modules and default
        domains do not need them, but all that concerns the correlations of cells does.
    $progress
    $rng
    $table_key
    key_added
        The key of the fit. An earlier fit under this key is replaced, and the results made from it are removed,
        except for columns that this or another fit uses as `covariates` or `library_key`.
    $copy
    $values
    $depth_key
    $use_raw
    spatial_mean
        Whether the network gives each gene a mean of its own in every region of the tissue, and lets it follow the
        cell's surroundings. Without that, the markers of a layer with sharp borders are joined. The cell covariance and
        the domains keep the anatomy either way. By default it is on, unless `values="as_is"` or `prior="paper"`.

    Returns
    -------
    The copy if `copy=True`. After an error or an interrupt nothing is written. With the default `key_added`:

    `uns["stmn"]`
        `genes`, `gene_covariance`, `gene_correlation`, `partial_correlation`, `params`, `hyperparameters` and
        `trace`, among others. Read them with :mod:`stmn.get`.
    `obsp["stmn_correlations"]`
        Posterior correlations between each cell and its nearest neighbours: sparse, symmetric, none across samples.
    `obsp["stmn_connectivities"]`
        Their positive part, as a graph for Scanpy and squidpy.
    `obsp["stmn_factor"]`
        A sparse `L` for which `L @ L.T` is the inverse of the cell covariance.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=500, n_genes=20)
    >>> stmn.tl.fit(adata)
    >>> stmn.get.gene_correlation(adata).shape
    (20, 20)
    """
    call = Call.open(adata, table_key, FIT, key_added, n_jobs=n_jobs, client=client, progress=progress, copy=copy)
    settings = read_settings(
        prior=prior,
        method=method,
        center=center,
        n_neighbors=n_neighbors,
        n_iter=n_iter,
        n_burnin=n_burnin,
        n_chains=n_chains,
        store_obsp=store_obsp,
        spatial_mean=values != "as_is" and prior != "paper" if spatial_mean is None else spatial_mean,
    )
    if client is not None and method == "gibbs":
        msg = "`client` does not go with `method='gibbs'`, whose sweeps are too short to share out. Use `method='vi'`."
        raise ValueError(msg)
    call = call.afresh(
        layer=layer,
        spatial_key=spatial_key,
        library_key=library_key,
        covariates=covariates,
        values="as_is" if values == "auto" and prior == "paper" else values,
        depth_key=depth_key,
        use_raw=use_raw,
    )
    return call.store(run_fit(call, settings, mask_var, gene_symbols, rng, key_added))


def run_fit(
    call: Call,
    settings: Settings,
    mask_var: GeneChoice,
    gene_symbols: str | None,
    rng: int | np.random.Generator | None,
    key: str = FIT.key,
) -> list[Result]:
    """`fit`, up to storing."""
    dataset, source, n_jobs = call.dataset, call.source, call.n_jobs
    reader = call.client if settings.prior == "kernel" else None  # the paper's pilot is cut from the order of all cells
    data = read_tissue(dataset, source, mask_var=mask_var, gene_symbols=gene_symbols, n_jobs=n_jobs, client=reader)
    if typed := [name for name in source.covariates if _CELL_TYPE_NAME.search(name)]:
        log(
            f"As a covariate, '{typed[0]}' takes out each type's mean, but the molecules of neighbours still join "
            "other types' markers. For edges within types, give it as `cell_type_key` to "
            "`stmn.tl.cell_type_networks`."
        )
    posterior, network, covariance, _ = fit_network(
        data.tissue, settings, rng=np.random.default_rng(rng), n_jobs=n_jobs, progress=call.progress, client=call.client
    )
    warn_of_doubts(posterior, settings)
    if settings.method != "map":
        warn_of_weak_values(data.tissue, network, guessed_values=source.values == "auto")
    is_picked = mask_var is AUTO or (isinstance(mask_var, str) and mask_var == SPATIALLY_VARIABLE)
    return [fit_result(key, data, settings, posterior, network, covariance, picked_genes=is_picked)]
