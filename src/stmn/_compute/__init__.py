"""How work is run: compilation, threads, progress bars and Dask workers."""

from stmn._compute.jit import compiled
from stmn._compute.per_sample import evenly_chosen, in_cell_order, split_by_sample
from stmn._compute.progress import begin_stage, progress_bar
from stmn._compute.threads import Threads, slices

__all__ = [
    "Threads",
    "begin_stage",
    "compiled",
    "evenly_chosen",
    "in_cell_order",
    "progress_bar",
    "slices",
    "split_by_sample",
]
