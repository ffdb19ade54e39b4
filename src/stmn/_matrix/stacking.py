"""A sparse matrix that is built from dense rows as they come."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse


def stack_chunks(chunks: Iterable[np.ndarray], n_genes: int) -> sparse.csr_matrix:
    """Join dense chunks of rows in single precision, without holding the result twice as `sparse.vstack` would."""
    values, columns = bytearray(), bytearray()  # these grow in place
    row_lengths = [np.zeros(1, dtype=np.int64)]
    for chunk in chunks:
        is_entry = chunk != 0
        entries = np.flatnonzero(is_entry)
        values += chunk.ravel()[entries].astype(np.float32).tobytes()
        columns += (entries % n_genes).astype(np.int32).tobytes()
        row_lengths.append(is_entry.sum(axis=1))
    bounds = np.concatenate(row_lengths).cumsum()
    parts = np.frombuffer(values, np.float32), np.frombuffer(columns, np.int32), bounds
    return sparse.csr_matrix(parts, shape=(len(bounds) - 1, n_genes))
