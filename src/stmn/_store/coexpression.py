"""How co-expression is stored and read back."""

from __future__ import annotations

from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from stmn._input.genes.choice import gene_names
from stmn._kinds import COEXPRESSION
from stmn._network.coexpression.partners import Coexpression, Partners
from stmn._store.records import Result, as_strings, read_record

if TYPE_CHECKING:
    from anndata import AnnData


def coexpression_result(
    adata: AnnData, key: str, fit_key: str | None, genes: pd.Index, found: Coexpression, params: dict[str, Any]
) -> Result:
    """The result for `genes`. The record has all of it by name, and so outlasts any subsetting."""
    rows = genes.get_indexer(gene_names(adata))  # -1, for a gene that was left out, picks what is appended
    record = {
        "params": params,
        "genes": genes,
        "partners": vars(found.partners),
        "loadings": found.loadings,
        "n_factors": found.loadings.shape[1],
        "shrinkage": float(found.shrinkage),
    }
    varm = {f"{key}_factors": np.pad(found.loadings, ((0, 1), (0, 0)))[rows]}
    varp = {key: _score_matrix(found.partners)[rows][:, rows]}
    return Result(COEXPRESSION, key, record, fit_key, varm=varm, varp=varp)


def _score_matrix(partners: Partners) -> sparse.csr_matrix:
    """The positive scores, with an empty last row and column."""
    genes, places = np.nonzero(partners.scores > 0)
    entries = partners.scores[genes, places], (genes, partners.genes[genes, places])
    return sparse.csr_matrix(entries, shape=(len(partners.genes) + 1,) * 2)


def read_coexpression(adata: AnnData, key: str, *, argument: str = "key") -> tuple[pd.Index, Coexpression]:
    """Every gene of the result, even if it has been dropped since, and the result."""
    record = read_record(adata, key, COEXPRESSION, argument=argument)
    try:
        stored = record["partners"]
        partners = Partners(*(np.asarray(stored[field.name]) for field in fields(Partners)))
        found = Coexpression(partners, np.asarray(record["loadings"]), float(record["shrinkage"]))
        return pd.Index(as_strings(record["genes"])), found
    except KeyError as error:
        msg = (
            f"`adata.uns[{key!r}]` has lost its {error.args[0]!r}, as happens when objects with different results are "
            "concatenated. Run `stmn.tl.coexpression` again."
        )
        raise ValueError(msg) from None


def coexpression_parents(adata: AnnData, key: str) -> tuple[str, list[str]]:
    """The `fit_key` and `derived_from` of a result that is made from this one."""
    if "fit_key" not in (record := read_record(adata, key, COEXPRESSION)):
        msg = f"`adata.uns[{key!r}]` was made within a cell type, whose modules `stmn.tl.cell_type_networks` finds."
        raise ValueError(msg)
    return str(record["fit_key"]), [f"varp/{key}"]
