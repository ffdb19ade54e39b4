"""The user's gene sets."""

from __future__ import annotations

import csv
from collections.abc import Collection, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from stmn._input.checks.messages import first_few, warn
from stmn._stats.significance import q_values

GeneSets: TypeAlias = "Mapping[str, Collection[str]] | pd.DataFrame | str | PathLike[str]"
_FEWEST_SHARED_GENES = 3  # or both of a set that has two


def read_gene_sets(gene_sets: GeneSets, genes: pd.Index) -> tuple[pd.Index, sparse.csr_array]:
    """The names of the sets that hold any of `genes`, and genes × sets with a 1 for each member.

    `genes` may repeat, as symbols do. Each of them then counts.
    """
    members = as_table(gene_sets).dropna().astype(str)
    _check_names_match(pd.Index(members["target"].unique()), genes)
    return _membership(members, genes)


def _membership(members: pd.DataFrame, genes: pd.Index) -> tuple[pd.Index, sparse.csr_array]:
    members = members.astype(str).drop_duplicates()
    members = members.merge(pd.DataFrame({"target": genes.astype(str), "row": np.arange(len(genes))}))
    columns, names = pd.factorize(members["source"], sort=True)
    entries = np.ones(len(members), dtype=np.int64), (members["row"], columns)
    return pd.Index(names), sparse.csr_array(entries, shape=(len(genes), len(names)))


def plain_symbols(shown: Collection[str], names: Collection[str]) -> pd.Index:
    """Symbols as they are shown, without the name that tells apart genes which share one."""
    return pd.Index([symbol.removesuffix(f" ({name})") for symbol, name in zip(shown, names, strict=True)])


def check_any_spelling(gene_sets: GeneSets, shown: Collection[str], names: Collection[str]) -> None:
    """Refuse sets that have none of these genes, as `best_matches` spells them."""
    listed = _spelled(pd.Index(as_table(gene_sets)["target"].dropna().unique()))
    _check_names_match(listed, _spelled(plain_symbols(shown, names)))


def best_matches(gene_sets: GeneSets, shown: Collection[str], record: Mapping[str, Any]) -> dict[str, Any]:
    """For each program, the `gene_set` that overlaps it most by Fisher's test, and its `q_value`.

    The p-value is multiplied by the number of sets, as the best was chosen, and then corrected over the programs.
    `record` is that of `tl.gene_programs`, and `shown` are the symbols of its genes. A program's background is the
    genes that were tested in its type. Letter case, and R's dots in place of hyphens, do not matter.
    """
    from scipy.stats import hypergeom

    table, members = as_table(gene_sets).dropna(), record["members"]
    backgrounds = np.asarray(record["types"]["is_tested"], dtype=np.int64)[np.asarray(record["programs"]["type"])]
    genes = _spelled(plain_symbols(shown, record["genes"]))
    sets, in_set = _membership(table.assign(target=_spelled(table["target"])), genes)
    if sets.empty:
        return {"gene_set": [""] * len(backgrounds), "q_value": np.ones(len(backgrounds))}
    in_program = np.zeros_like(backgrounds)
    in_program[np.asarray(members["program"]), np.asarray(members["gene"])] = 1
    overlaps, set_sizes = in_program @ in_set, backgrounds @ in_set
    p_values = np.ones(overlaps.shape)
    rows, _ = shared = np.nonzero(overlaps >= np.minimum(_FEWEST_SHARED_GENES, np.maximum(set_sizes, 2)))
    n_tested, n_members = backgrounds.sum(axis=1)[rows], in_program.sum(axis=1)[rows]
    p_values[shared] = hypergeom.sf(overlaps[shared] - 1, n_tested, set_sizes[shared], n_members)
    n_sets = np.maximum(np.count_nonzero(set_sizes > 1, axis=1), 1)
    return {"gene_set": sets[p_values.argmin(axis=1)], "q_value": q_values(p_values.min(axis=1) * n_sets)}


def _spelled(genes: pd.Index | pd.Series) -> Any:
    return genes.astype(str).str.upper().str.replace(".", "-", regex=False)


def as_table(gene_sets: GeneSets) -> pd.DataFrame:
    """A row for each member, with its set in `source` and the gene in `target`."""
    if isinstance(gene_sets, str | PathLike):
        return _read_gmt(Path(gene_sets).expanduser())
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
            "`gene_sets` must be a dict of lists of genes, the path of a GMT file, or a table with the columns "
            f"'source' and 'target', not a {type(gene_sets).__name__}."
        )
        raise TypeError(msg)
    if wrong := [name for name, genes in gene_sets.items() if not pd.api.types.is_list_like(genes)]:
        msg = f"`gene_sets`: each set must be a list of genes, which {first_few(wrong)} is not."
        raise TypeError(msg)
    rows = [(name, gene) for name, genes in gene_sets.items() for gene in genes]
    return pd.DataFrame(rows, columns=["source", "target"], dtype=object)


def _read_gmt(path: Path) -> pd.DataFrame:
    """Each line has a set's name, a description and the genes, between tabs. Enrichr adds `,weight` to a gene."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            lines = [[field.strip() for field in line] for line in csv.reader(file, delimiter="\t", strict=True)]
    except (UnicodeDecodeError, csv.Error) as error:
        msg = f"`gene_sets`: {path} is not a GMT file in UTF-8 ({error}). Unpack it, or save it as UTF-8 text."
        raise ValueError(msg) from error
    rows = []
    for number, fields in enumerate(lines, 1):
        if not any(fields) or fields[0].startswith("#"):
            continue
        if len(fields) < 2 or not fields[0]:
            msg = (
                f"`gene_sets`: line {number} of {path} is no gene set. In a GMT file, each line has a name, a "
                "description and the genes, with tabs between them."
            )
            raise ValueError(msg)
        rows += [(fields[0], gene.partition(",")[0]) for gene in fields[2:] if gene]
    if not rows:
        msg = f"`gene_sets`: {path} lists no genes. In a GMT file, they follow each set's name and description."
        raise ValueError(msg)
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
            f"None of the genes in `gene_sets` ({first_few(listed, 3)}) is among those that were "
            f"tested ({first_few(genes, 3)}). {remedy}"
        )
        raise ValueError(msg)
    if n_in_any_case > 2 * n_found:
        warn(f"Only {n_found:,} genes of `gene_sets` were found. {in_other_case}")
