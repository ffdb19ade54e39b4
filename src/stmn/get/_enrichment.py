"""Gene sets that are over-represented in the modules."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from stmn._docs import doc_params
from stmn._input.checks.arguments import check_fraction
from stmn._input.dataset import unwrap
from stmn._input.genes.gene_sets import plain_symbols, read_gene_sets
from stmn._input.genes.symbols import to_symbols
from stmn._keywords import NETWORKS_KEY, also_named
from stmn._stats.significance import q_values
from stmn._store.modules import read_named_modules

if TYPE_CHECKING:
    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._input.genes.gene_sets import GeneSets


@doc_params
@also_named(key="module_key")
def enrichment(
    adata: AnnData | SpatialData,
    gene_sets: GeneSets,
    *,
    fdr: float = 1.0,
    gene_symbols: str | None = None,
    key: str = "stmn_module",
    table_key: str | None = None,
    cell_type: str | None = None,
    networks_key: str = NETWORKS_KEY,
) -> pd.DataFrame:
    """Test each gene set for over-representation in each module.

    The test is Fisher's, one-sided. Its background is the genes that could have been in a module: the fitted genes,
    or those of :func:`stmn.tl.coexpression`. Other genes in the sets are ignored.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.gene_modules`. Every gene of that result counts, even if it has been removed since.
    gene_sets
        A dict from each set's name to its genes, the path of a GMT file, or a table with the set in `source` and the
        gene in `target`, such as `decoupler.op.hallmark()`. Other columns are ignored.
    fdr
        Keep the rows with a q-value up to this.
    gene_symbols
        The column of `var` with the symbols by which the sets name genes, in place of `var_names`.
    $modules_key
    $table_key
    $cell_type
    $networks_key

    Returns
    -------
    A row for each module and set that share a gene, most significant first, with the columns

    `module`, `gene_set`
        Their names.
    `overlap`, `module_size`, `set_size`
        The genes in both, in the module, and in the set, all within the background.
    `fold_enrichment`
        `overlap` over what chance would give.
    `p_value`, `q_value`
        The test, and its Benjamini-Hochberg correction over all modules and sets.
    `genes`
        The shared genes, strongest member first, joined by commas.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=1000, n_genes=40)
    >>> stmn.tl.fit(adata)
    >>> stmn.tl.gene_modules(adata)
    >>> sets = {"planted": adata.var_names[adata.var["stmn_module"] == "0"], "arbitrary": adata.var_names[::3]}
    >>> stmn.get.enrichment(adata, sets, fdr=0.01)[["module", "gene_set"]]
      module gene_set
    0      0  planted
    """
    from scipy.stats import hypergeom

    adata = unwrap(adata, table_key)
    check_fraction("fdr", fdr)
    table, modules = read_named_modules(adata, key, cell_type, networks_key)
    table = table.iloc[np.argsort(-table["membership"].abs().to_numpy(), kind="stable")]
    shown, labels = to_symbols(adata, table.index, gene_symbols), table["module"].to_numpy()
    names, in_set = read_gene_sets(gene_sets, plain_symbols(shown, table.index))

    hits = sparse.coo_array(in_set)
    hits = pd.DataFrame({"module": labels[hits.row], "set": hits.col, "gene": shown[hits.row]}).query("module >= 0")
    found = hits.groupby(["module", "set"])["gene"].agg(overlap="size", genes=", ".join).reset_index()
    module_sizes = np.bincount(labels[labels >= 0])
    module_size, set_size = module_sizes[found["module"]], in_set.sum(axis=0)[found["set"]]
    p_values = hypergeom.sf(found["overlap"] - 1, len(labels), set_size, module_size)
    result = pd.DataFrame(
        {
            "module": pd.Categorical.from_codes(found["module"], modules),
            "gene_set": names[found["set"]],
            "overlap": found["overlap"],
            "module_size": module_size,
            "set_size": set_size,
            "fold_enrichment": found["overlap"] * len(labels) / (module_size * set_size),
            "p_value": p_values,
            "q_value": q_values(p_values, n_tests=len(modules) * len(names)),
            "genes": found["genes"],
        }
    )
    return result[result["q_value"] <= fdr].sort_values("p_value", kind="stable", ignore_index=True)
