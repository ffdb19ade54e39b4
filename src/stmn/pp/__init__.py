"""Preprocessing."""

from stmn.pp._clean import clean
from stmn.pp._normalize_starmap import normalize_starmap
from stmn.pp._spatially_variable_genes import spatially_variable_genes

__all__ = ["clean", "normalize_starmap", "spatially_variable_genes"]
