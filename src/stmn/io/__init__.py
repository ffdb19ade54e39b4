"""The files of the platforms and of other tools, as an AnnData."""

from stmn.io._labels import read_labels
from stmn.io._read import read, read_samples

__all__ = ["read", "read_labels", "read_samples"]
