"""Expression as rows of cells: dense, sparse, spooled to a file, or held by Dask workers."""

from stmn._matrix.rows import Rows
from stmn._matrix.spool import spool

__all__ = ["Rows", "spool"]
