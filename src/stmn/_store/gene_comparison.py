"""How a comparison of genes is stored and read back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._input.genes.symbols import to_symbols
from stmn._kinds import GENE_COMPARISON
from stmn._store.design import MadeTests, read_tests
from stmn._store.programs import read_programs
from stmn._store.records import as_strings, optional_array, read_record
from stmn._store.renaming import present_names

if TYPE_CHECKING:
    from anndata import AnnData

EVERY_CELL = "all"
_BY_GENE = "expression", "log2_fold_changes", "p_values"


@dataclass(frozen=True)
class GeneComparison:
    """A stored comparison of genes. A stratum is a domain, a cell type or all cells. Do not write to its arrays."""

    genes: pd.Index
    """And after them the programs' numbers, as in every array by gene."""
    groups: pd.Index
    replicates: pd.Index
    strata: pd.Index
    stratum_keys: pd.Index
    """The column of `obs` that each stratum is from, or nothing for all cells."""
    contrasts: np.ndarray
    rows: np.ndarray
    """For each sum of cells: its stratum, its group and its replicate."""
    expression: np.ndarray
    """Sums × genes, in counts per cell at the stratum's usual depth."""
    log2_fold_changes: np.ndarray
    """Strata × contrasts × genes, as is `p_values`."""
    p_values: np.ndarray
    n_programs: int = 0
    spillover_shares: np.ndarray | None = None
    """For each stratum, the share of its molecules that were taken to be its neighbours', or NaN."""
    design: MadeTests | None = None

    def of_kind(self, kind: str) -> GeneComparison:
        """With only the genes, or only the programs."""
        n_genes = len(self.genes) - self.n_programs
        own = np.s_[:n_genes] if kind == "gene" else np.s_[n_genes:]
        arrays = {name: getattr(self, name)[..., own] for name in _BY_GENE}
        return replace(self, genes=self.genes[own], n_programs=self.n_programs * (kind != "gene"), **arrays)

    def n_replicates(self, stratum: int, contrast: int, side: int) -> np.ndarray:
        """For each gene, the replicates of one group that the contrast rests on. In a trend, those of all groups."""
        own = self.rows[:, 0] == stratum
        if self.design is None or "trend" not in self.design.names[stratum, contrast]:
            own &= self.rows[:, 1] == self.contrasts[contrast, side]
        if self.design is not None:
            own &= self.design.is_used[contrast]
        is_known = pd.DataFrame(~np.isnan(self.expression[own]))
        return is_known.groupby(self.rows[own, 2]).any().sum().to_numpy(dtype=np.int64)

    @property
    def record(self) -> dict[str, Any]:
        """To store. The genes' arrays hold nothing else, as they did before there were programs."""
        genes, programs = vars(self.of_kind("gene")), self.of_kind("program")
        own = {"numbers": programs.genes} | {name: getattr(programs, name) for name in _BY_GENE}
        design = None if self.design is None else self.design.record
        return genes | {"n_programs": None, "programs": own if self.n_programs else None, "design": design}


def read_gene_comparison(
    adata: AnnData, key: str, kind: str = "gene", gene_symbols: str | None = None
) -> GeneComparison:
    """A comparison's genes or programs, by the names that are shown; or an error that says what to run or install."""
    record = read_record(adata, key, GENE_COMPARISON, argument="comparison_key")
    keys, strata = (np.array(as_strings(record[name]), dtype=object) for name in ("stratum_keys", "strata"))
    for key in set(keys):
        strata[keys == key] = present_names(adata, record, key, strata[keys == key])
    if kind not in ("gene", "program"):
        msg = f"`kind` must be 'gene' or 'program', not {kind!r}."
        raise ValueError(msg)
    if kind == "program" and "programs" not in record:
        msg = "This comparison has no programs. Run `stmn.tl.gene_programs`, and then `stmn.tl.compare_genes` again."
        raise KeyError(msg)
    own = record if kind == "gene" else record["programs"]
    if kind == "gene":
        names = to_symbols(adata, pd.Index(as_strings(own["genes"])), gene_symbols)
    else:
        names = read_programs(adata, own["key"], gene_symbols).names[np.array(as_strings(own["numbers"]), dtype=int)]
    return GeneComparison(
        names,
        present_names(adata, record, record["params"]["groupby"], record["groups"]),
        pd.Index(as_strings(record["replicates"])),
        pd.Index(strata),
        pd.Index(keys),
        np.asarray(record["contrasts"]),
        np.asarray(record["rows"]),
        np.asarray(own["expression"]),
        np.asarray(own["log2_fold_changes"]),
        np.asarray(own["p_values"]),
        len(names) * (kind == "program"),
        optional_array(record, "spillover_shares"),
        read_tests(adata, record),
    )
