"""Column sums within groups of rows."""

import numpy as np
from scipy import sparse

from stmn._compute.jit import compiled


def group_sums(values: np.ndarray | sparse.csr_matrix, groups: np.ndarray, n_groups: int) -> np.ndarray:
    """Groups × columns, in double precision. Rows of the group -1 are left out."""
    if isinstance(values, np.ndarray):
        rows = np.flatnonzero(groups >= 0)
        return sparse.csr_matrix((np.ones(len(rows)), (groups[rows], rows)), shape=(n_groups, len(groups))) @ values
    values, sums = values.tocsr(), np.zeros((n_groups, values.shape[1]))
    _add_entries(values.indptr, values.indices, values.data, np.asarray(groups, dtype=np.int64), sums)
    return sums


@compiled
def _add_entries(
    indptr: np.ndarray, columns: np.ndarray, entries: np.ndarray, groups: np.ndarray, sums: np.ndarray
) -> None:
    for row in range(len(groups)):
        for entry in range(indptr[row], indptr[row + 1] if groups[row] >= 0 else indptr[row]):
            sums[groups[row], columns[entry]] += entries[entry]
