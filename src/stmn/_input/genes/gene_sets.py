"""The user's gene sets."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from stmn._input.checks.messages import first_few, warn

GeneSets: TypeAlias = "Mapping[str, Collection[str]] | pd.DataFrame"


def read_gene_sets(gene_sets: GeneSets, genes: pd.Index) -> tuple[pd.Index, sparse.csr_array]:
    """The names of the sets that hold any of `genes`, and genes × sets with a 1 for each member.

    `genes` may repeat, as symbols do. Each of them then counts.
    """
    members = _as_table(gene_sets).dropna().astype(str).drop_duplicates()
    _check_names_match(pd.Index(members["target"].unique()), genes)
    members = members.merge(pd.DataFrame({"target": genes.astype(str), "row": np.arange(len(genes))}))
    columns, names = pd.factorize(members["source"], sort=True)
    entries = np.ones(len(members), dtype=np.int64), (members["row"], columns)
    return pd.Index(names), sparse.csr_array(entries, shape=(len(genes), len(names)))


def _as_table(gene_sets: GeneSets) -> pd.DataFrame:
    if isinstance(gene_sets, pd.DataFrame):
        if not {"source", "target"} <= set(gene_sets.columns):
            msg = (
                "A table of `gene_sets` needs the columns 'source' (the set) and 'target' (the gene), and this one has "
                f"{first_few(gene_sets.columns, 10)}. Rename them."
            )
            raise ValueError(msg)
        return gene_sets[["source", "target"]]
    if not isinstance(gene_sets, Mapping):
        msg = (
            "`gene_sets` must be a dict of lists of genes, or a table with the columns 'source' and 'target', not a "
            f"{type(gene_sets).__name__}. `decoupler.pp.read_gmt` reads a GMT file as such a table."
        )
        raise TypeError(msg)
    if wrong := [name for name, genes in gene_sets.items() if not pd.api.types.is_list_like(genes)]:
        msg = f"`gene_sets`: each set must be a list of genes, which {first_few(wrong)} is not."
        raise TypeError(msg)
    rows = [(name, gene) for name, genes in gene_sets.items() for gene in genes]
    return pd.DataFrame(rows, columns=["source", "target"], dtype=object)


def _check_names_match(listed: pd.Index, genes: pd.Index) -> None:
    n_found = listed.isin(genes).sum()
    n_in_any_case = listed.astype(str).str.upper().isin(genes.str.upper()).sum()
    in_other_case = (
        f"{n_in_any_case:,} would be found in another letter case, as happens with sets of another species. "
        "Use sets for this species, or put matching names in a column of `var` and pass it as `gene_symbols`."
    )
    if n_found == 0:
        remedy = in_other_case if n_in_any_case else "If the sets use other names, set `gene_symbols`."
        msg = (
            f"None of the genes in `gene_sets` ({first_few(listed, 3)}) is among those from which the modules were "
            f"chosen ({first_few(genes, 3)}). {remedy}"
        )
        raise ValueError(msg)
    if n_in_any_case > 2 * n_found:
        warn(f"Only {n_found:,} genes of `gene_sets` were found. {in_other_case}")
