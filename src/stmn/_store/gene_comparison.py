"""How a comparison of genes is stored and read back."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._store.records import as_strings, read_record

if TYPE_CHECKING:
    from anndata import AnnData

GENE_COMPARISON, EVERY_CELL = "compare_genes", "all"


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
    read = {"pd.Index": lambda names: pd.Index(as_strings(names)), "np.ndarray": np.asarray}
    return GeneComparison(*(read[str(field.type)](record[field.name]) for field in fields(GeneComparison)))  # type: ignore[operator]
