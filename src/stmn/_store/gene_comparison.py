"""How a comparison of genes is stored and read back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._kinds import GENE_COMPARISON
from stmn._store.records import as_strings, read_record
from stmn._store.renaming import present_names

if TYPE_CHECKING:
    from anndata import AnnData

EVERY_CELL = "all"


@dataclass(frozen=True)
class GeneComparison:
    """A stored comparison of genes. A stratum is a domain, a cell type or all cells. Do not write to its arrays."""

    genes: pd.Index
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

    @property
    def n_replicates(self) -> np.ndarray:
        """Strata × groups."""
        counts = np.zeros((len(self.strata), len(self.groups)), dtype=np.int64)
        np.add.at(counts, (self.rows[:, 0], self.rows[:, 1]), 1)
        return counts


def read_gene_comparison(adata: AnnData, key: str) -> GeneComparison:
    """A comparison, or an error that says what to run or install."""
    record = read_record(adata, key, GENE_COMPARISON, argument="comparison_key")
    keys, strata = (np.array(as_strings(record[name]), dtype=object) for name in ("stratum_keys", "strata"))
    for key in set(keys):
        strata[keys == key] = present_names(adata, record, key, strata[keys == key])
    return GeneComparison(
        pd.Index(as_strings(record["genes"])),
        present_names(adata, record, record["params"]["groupby"], record["groups"]),
        pd.Index(as_strings(record["replicates"])),
        pd.Index(strata),
        pd.Index(keys),
        *(np.asarray(record[name]) for name in ("contrasts", "rows", "expression", "log2_fold_changes", "p_values")),
    )
