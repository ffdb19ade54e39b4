"""Simulated and public tissues."""

from stmn.datasets._her2_breast import her2_breast
from stmn.datasets._layered_tissue import layered_tissue
from stmn.datasets._matrix_normal import matrix_normal
from stmn.datasets._public import dlpfc, starmap_cortex, starmap_mpfc
from stmn.datasets._segmented_cells import segmented_cells
from stmn.datasets._xenium_breast import xenium_breast
from stmn.datasets._xenium_mouse_brain import xenium_mouse_brain

__all__ = [
    "dlpfc",
    "her2_breast",
    "layered_tissue",
    "matrix_normal",
    "segmented_cells",
    "starmap_cortex",
    "starmap_mpfc",
    "xenium_breast",
    "xenium_mouse_brain",
]
