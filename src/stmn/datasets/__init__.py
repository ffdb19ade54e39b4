"""Simulated and public tissues."""

from stmn.datasets._public import (
    dlpfc,
    her2_breast,
    meta_programs,
    starmap_cortex,
    starmap_mpfc,
    xenium_breast,
    xenium_mouse_brain,
)
from stmn.datasets._segmented_cells import segmented_cells
from stmn.datasets._simulation import layered_tissue, matrix_normal

__all__ = [
    "dlpfc",
    "her2_breast",
    "layered_tissue",
    "matrix_normal",
    "meta_programs",
    "segmented_cells",
    "starmap_cortex",
    "starmap_mpfc",
    "xenium_breast",
    "xenium_mouse_brain",
]
