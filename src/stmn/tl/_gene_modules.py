"""Gene modules, and a score for each in every cell."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from stmn._compute.per_sample import one_sample
from stmn._docs import doc_params
from stmn._input.checks.arguments import check_choice, check_count, check_positive
from stmn._input.checks.messages import first_few, recording_warnings, warn
from stmn._input.genes.choice import find
from stmn._kinds import COEXPRESSION, FIT, MODULES
from stmn._network.coexpression.modules import find_coexpression_modules
from stmn._network.modules import find_modules, score_cells
from stmn._store.coexpression import coexpression_parents, read_coexpression
from stmn._store.fit import read_gene_fit
from stmn._store.modules import modules_result
from stmn._study.call import Call

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._input.expression.expression import Expression
    from stmn._network.modules import Modules
    from stmn._store.fit import GeneFit
    from stmn._store.records import Result


@doc_params
@recording_warnings()
def gene_modules(
    adata: AnnData | SpatialData,
    *,
    use: Literal["fit", "coexpression"] = "fit",
    resolution: float = 1.0,
    min_genes: int = 3,
    fit_key: str = "stmn",
    coexpression_key: str = "stmn_coexpression",
    key_added: str = "stmn_module",
    table_key: str | None = None,
    rng: int | np.random.Generator | None = 0,
    copy: bool = False,
) -> AnnData | None:
    """Find modules of genes that vary together from cell to cell, and score each cell for each module.

    Modules are Louvain communities of links between genes, with space taken out. Genes with no link stay unassigned.
    Draw them with :func:`stmn.pl.gene_modules`, and name them with :func:`stmn.get.enrichment`.

    Parameters
    ----------
    adata
        The fitted data. The scores use its present cells and expression, which need not be the fitted ones.
    use
        `"fit"` takes the genes of :func:`stmn.tl.fit`. Two are linked if their partial or their plain correlation,
        of either sign, is larger than chance would give any pair. `"coexpression"` takes all the genes of
        :func:`stmn.tl.coexpression`, and links each to its strongest partners.
    resolution
        Larger values give more and smaller modules.
    min_genes
        The genes of a smaller community stay unassigned.
    fit_key, coexpression_key
        The `key_added` of the result that is used.
    key_added
        The start of every name below.
    $table_key
    rng
        A seed or a generator, for the search for communities.
    $copy

    Returns
    -------
    The copy if `copy`, and else nothing. These are set:

    `var["stmn_module"]` : categorical
        `"0"` for the largest module, and so on. Missing for genes that are unassigned or were left out.
    `var["stmn_module_membership"]` : float
        The gene's correlation with the first principal component of its module. Negative for a gene that goes down
        when the module goes up.
    `var["stmn_module_hub"]` : bool
        True for the gene with the strongest links within each module.
    `obs["stmn_module_0"]`, `obs["stmn_module_1"]`, … : float
        The sum of the module's standardised genes, weighted by membership, and scaled to variance 1.
    `uns["stmn_module"]`
        The settings, and the modules of all the genes that were used.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=1000, n_genes=40)
    >>> stmn.tl.fit(adata)
    >>> stmn.tl.coexpression(adata)
    >>> stmn.tl.gene_modules(adata, use="coexpression")

    Test the edges within one module, under a key that leaves the first fit in place:

    >>> stmn.tl.fit(adata, mask_var=adata.var["stmn_module"] == "0", key_added="module_0")
    >>> edges = stmn.get.edges(adata, fit_key="module_0")
    """
    call = Call.open(adata, table_key, MODULES, key_added, copy=copy)
    check_positive("resolution", resolution)
    check_count("min_genes", min_genes, least=2)
    check_choice("use", use, ("fit", "coexpression"))
    return call.store(run_gene_modules(call, use, resolution, rng, min_genes, fit_key, coexpression_key, key_added))


def run_gene_modules(
    call: Call,
    use: str,
    resolution: float,
    rng: int | np.random.Generator | None,
    min_genes: int = 3,
    fit_key: str = FIT.key,
    coexpression_key: str = COEXPRESSION.key,
    key: str = MODULES.key,
) -> list[Result]:
    """`gene_modules`, up to storing."""
    adata, rng = call.adata, np.random.default_rng(rng)
    derived_from: list[str] = []
    if use == "fit":
        fit = read_gene_fit(adata, fit_key)
        genes, modules = fit.genes, _modules_of_fit(fit, resolution, min_genes, rng)
    else:
        genes, found = read_coexpression(adata, coexpression_key, argument="coexpression_key")
        fit_key, derived_from = coexpression_parents(adata, coexpression_key)
        fit = read_gene_fit(adata, fit_key)
        modules = find_coexpression_modules(found, genes.argsort(), resolution=resolution, min_genes=min_genes, rng=rng)
    if not modules.hubs.any():
        warn(f"Found no module: no {min_genes} genes are linked more strongly than chance would give.")
    scores = _score_cells(call.dataset.present_expression(fit.source, n_jobs=call.n_jobs), genes, modules)
    params = {"use": use, "resolution": float(resolution), "min_genes": int(min_genes)}
    return [replace(modules_result(adata, key, fit_key, genes, modules, scores, params), derived_from=derived_from)]


def _score_cells(expression: Expression, genes: pd.Index, modules: Modules) -> np.ndarray:
    """Cells × modules, from those of the modules' `genes` that are still there."""
    assigned, present = modules.labels >= 0, genes.isin(expression.genes)
    if len(dropped := genes[assigned & ~present]):
        warn(f"The genes {first_few(dropped)} were removed after the fit, so the module scores leave them out.")
    scored = np.flatnonzero(assigned & present)
    if len(scored) == 0 or len(expression.samples) == 0:
        return np.zeros((len(expression.samples), modules.labels.max() + 1), dtype=np.float32)
    columns = find(expression.genes, genes[scored], kind="var", argument="genes")
    rows = one_sample(expression.sparse(np.sort(columns)))
    return score_cells(rows, np.zeros_like(expression.samples), modules, scored[np.argsort(columns)])[0]


def _modules_of_fit(fit: GeneFit, resolution: float, min_genes: int, rng: np.random.Generator) -> Modules:
    if fit.settings.method == "map":
        msg = "A fit with `method='map'` takes the genes to be independent. Fit with `method='vi'` to find modules."
        raise ValueError(msg)
    return find_modules(fit, resolution=resolution, min_genes=min_genes, rng=rng)
