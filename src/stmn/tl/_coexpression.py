"""Every gene's partners."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._cell_types.own_genes import Verdict
from stmn._docs import doc_params
from stmn._fitted import read_cell_fit
from stmn._input.checks.arguments import check_count, check_n_jobs
from stmn._input.checks.limits import check_fits_in_memory
from stmn._input.checks.messages import first_few, recording_warnings, warn
from stmn._input.dataset import open_dataset
from stmn._input.genes.choice import masked_genes, refuse_repeated
from stmn._matrix.sparse_rows import as_sparse_rows
from stmn._network.coexpression.fit import fit_coexpression
from stmn._store.cell_types import key_for_type
from stmn._store.coexpression import COEXPRESSION, write_coexpression
from stmn._store.records import check_writable
from stmn.tl._fitting import fit_network
from stmn.tl._segmented import TYPE_SETTINGS
from stmn.tl._within_type import within_type

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._input.genes.choice import GeneChoice

_ARRAYS_PER_PARTNER = 4  # beyond the copies for which `check_fits_in_memory` allows


@doc_params
@recording_warnings()
def coexpression(
    adata: AnnData | SpatialData,
    *,
    mask_var: GeneChoice = None,
    gene_symbols: str | None = None,
    n_partners: int = 50,
    fit_key: str = "stmn",
    n_jobs: int | None = None,
    progress: bool | None = None,
    rng: int | np.random.Generator | None = 0,
    table_key: str | None = None,
    key_added: str = "stmn_coexpression",
    copy: bool = False,
    cell_type: str | None = None,
    cell_type_key: str | None = None,
) -> AnnData | None:
    """Find each gene's strongest partners among all detected genes, with space, depth and covariates taken out.

    Run :func:`stmn.tl.fit` first: its few hundred genes give the cell covariance, with which every gene is then
    whitened. A factor model of what is left ranks the pairs. Its number of factors and its shrinkage are learned
    from the data. No dense cells × genes or genes × genes matrix is held.

    Read the result with :func:`stmn.get.partners` and :func:`stmn.get.coexpression`, and find its modules with
    :func:`stmn.tl.gene_modules`.

    Parameters
    ----------
    adata
        The fitted data. The layer, samples, covariates and normalisation are those of the fit. A gene that a sample
        lacks may be zero or NaN throughout that sample.
    mask_var
        The genes to use, however many: a boolean column of `var`, a boolean mask or gene names. By default, all.
        Genes that are constant within every sample are left out.
    gene_symbols
        The column of `var` with the symbols by which `mask_var` names genes.
    n_partners
        How many partners to keep for each gene.
    $fit_key
    $n_jobs
    $progress
    $rng
    $table_key
    key_added
        The key of the result. An earlier result under this key is replaced, and its modules are removed.
    $copy
    $within_type

    Returns
    -------
    The copy if `copy=True`. With the default `key_added`:

    `varp["stmn_coexpression"]`
        Sparse. A gene's row has the positive scores of its partners, so the matrix is not symmetric.
    `varm["stmn_coexpression_factors"]`
        Each gene's correlation with each factor, strongest factor first. Zero for genes that were left out.
    `uns["stmn_coexpression"]`
        `genes`, `partners`, `loadings`, `n_factors`, `shrinkage` and `params`.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=500, n_genes=60)
    >>> stmn.tl.fit(adata, mask_var=adata.var_names[:20])
    >>> stmn.tl.coexpression(adata, n_partners=10)
    >>> stmn.get.partners(adata, adata.var_names[40], n=3).shape
    (3, 4)
    """
    dataset = open_dataset(adata, table_key)
    adata = dataset.adata
    key_added = key_for_type(key_added, cell_type) if key_added == "stmn_coexpression" else key_added
    check_writable(adata, key_added, COEXPRESSION, copy=copy)
    check_count("n_partners", n_partners, least=1)
    check_n_jobs(n_jobs)
    rng = np.random.default_rng(rng)
    if cell_type is None:
        fit = read_cell_fit(dataset, fit_key, n_jobs=n_jobs)
        expression, tissue, factor = fit.expression, fit.tissue, fit.factor
        columns = masked_genes(expression.table, expression.resolve_mask(mask_var, gene_symbols))
        refuse_repeated(expression.genes, expression.genes[columns], kind="var")
    else:
        study, own = within_type(
            dataset, cell_type, cell_type_key, mask_var, gene_symbols, n_jobs=n_jobs, progress=progress
        )
        expression, tissue = study.expression, own.fitted()
        factor = fit_network(
            tissue, TYPE_SETTINGS, rng=rng, n_jobs=n_jobs, progress=progress, is_one_of_many=True
        ).posterior.factor
        tissue = own.tissue if mask_var is None and own.tissue is not None else tissue
        columns = own.own_genes if mask_var is None else np.flatnonzero(own.verdicts == Verdict.FITTED)
    genes = expression.genes[columns]
    _check_enough(genes, "were chosen")
    shape = len(genes), _ARRAYS_PER_PARTNER * min(n_partners, len(genes))
    check_fits_in_memory(shape, what="The partners", remedy="Lower `n_partners`.")

    varies, found = fit_coexpression(
        expression.sparse(columns) if cell_type is None else as_sparse_rows(tissue.expression),
        tissue,
        factor,
        name_order=genes.argsort(),
        n_partners=n_partners,
        rng=rng,
        n_jobs=n_jobs,
        progress=progress,
    )
    _check_enough(genes[varies], "vary once the samples' means, depth and covariates are taken out")
    assert found is not None
    if mask_var is not None and not varies.all():
        warn(f"Left out {np.sum(~varies):,} genes that are constant in every sample: {first_few(genes[~varies])}.")
    return write_coexpression(
        dataset,
        key_added,
        fit_key=fit_key if cell_type is None else None,
        genes=genes[varies],
        found=found,
        params={"n_partners": int(n_partners), "cell_type": None if cell_type is None else str(cell_type)},
        copy=copy,
    )


def _check_enough(genes: pd.Index, which: str) -> None:
    if len(genes) < 2:
        msg = f"At least two genes are needed, but only {len(genes)} {which} ({first_few(genes)}). Check `mask_var`."
        raise ValueError(msg)
