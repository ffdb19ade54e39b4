"""Expression as rows of cells: dense, sparse, spooled to a file, or held by Dask workers."""

from stmn._matrix.rows import Rows, spool

__all__ = ["Rows", "spool"]
