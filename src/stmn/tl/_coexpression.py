"""Every gene's partners."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from stmn._cell_types.own_genes import Verdict
from stmn._docs import doc_params
from stmn._input.checks.arguments import check_count, check_fits_in_memory
from stmn._input.checks.messages import first_few, recording_warnings, warn
from stmn._input.genes.choice import masked_genes, refuse_repeated
from stmn._input.tissue import check_enough_genes
from stmn._kinds import COEXPRESSION, FIT
from stmn._matrix.sparse_rows import as_sparse_rows
from stmn._network.coexpression.partners import fit_coexpression
from stmn._store.cell_types import key_for_type
from stmn._store.coexpression import coexpression_result
from stmn._study.call import Call
from stmn._study.fitted import read_cell_fit
from stmn._study.fitting import fit_network
from stmn._study.segmented import TYPE_SETTINGS
from stmn._study.spillover import within_type

if TYPE_CHECKING:
    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._input.genes.choice import GeneChoice
    from stmn._store.records import Result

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
    key = key_for_type(key_added, cell_type) if key_added == COEXPRESSION.key else key_added
    call = Call.open(adata, table_key, COEXPRESSION, key, n_jobs=n_jobs, progress=progress, copy=copy)
    check_count("n_partners", n_partners, least=1)
    found = run_coexpression(call, rng, mask_var, gene_symbols, n_partners, fit_key, cell_type, cell_type_key, key)
    return call.store(found)


def run_coexpression(
    call: Call,
    rng: int | np.random.Generator | None,
    mask_var: GeneChoice = None,
    gene_symbols: str | None = None,
    n_partners: int = 50,
    fit_key: str = FIT.key,
    cell_type: str | None = None,
    cell_type_key: str | None = None,
    key: str = COEXPRESSION.key,
) -> list[Result]:
    """`coexpression`, up to storing."""
    rng, n_jobs, progress = np.random.default_rng(rng), call.n_jobs, call.progress
    params: dict[str, Any] = {"n_partners": int(n_partners)}
    if cell_type is None:
        fit = read_cell_fit(call.dataset, fit_key, n_jobs=n_jobs)
        expression, tissue, factor = fit.expression, fit.tissue, fit.factor
        columns = masked_genes(expression.table, expression.resolve_mask(mask_var, gene_symbols))
        refuse_repeated(expression.genes, expression.genes[columns], kind="var")
    else:
        study, own = within_type(call, cell_type, cell_type_key, mask_var, gene_symbols)
        params |= {"cell_type": str(cell_type), "cell_type_key": study.cell_type_key}
        expression, tissue = study.expression, own.fitted()
        factor = fit_network(
            tissue, TYPE_SETTINGS, rng=rng, n_jobs=n_jobs, progress=progress, is_one_of_many=True
        ).posterior.factor
        tissue = own.tissue if mask_var is None and own.tissue is not None else tissue
        columns = own.own_genes if mask_var is None else np.flatnonzero(own.verdicts == Verdict.FITTED)
    genes = expression.genes[columns]
    check_enough_genes(genes, "were chosen")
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
    check_enough_genes(genes[varies], "vary once the samples' means, depth and covariates are taken out")
    assert found is not None
    if mask_var is not None and not varies.all():
        warn(f"Left out {np.sum(~varies):,} genes that are constant in every sample: {first_few(genes[~varies])}.")
    return [coexpression_result(call.adata, key, fit_key if cell_type is None else None, genes[varies], found, params)]
