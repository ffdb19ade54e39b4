"""How work is cut into pieces. Sizes never depend on the number of threads, so neither do results."""

CACHED_VALUES = 1 << 17
"""Values of a dense block that is looked at several times, and so should stay in the processor's cache."""
TASK_VALUES = 1 << 19
"""Values of a dense block that one thread works through."""
CHUNK_VALUES = 1 << 24
"""Values read from disk at a time."""
TASK_CELLS = 8192
"""Cells per task, where a cell takes little work."""
HEAVY_TASK_CELLS = 512
"""Cells per task, where each one needs the rows of all its neighbours."""

FEWEST_BLOCK_CELLS, MOST_BLOCK_CELLS = 1200, 8192
"""Cells in a block of the model. The rows of neighbours outside the block are overhead, so it must not be small."""
MOST_BLOCK_VALUES = 1 << 23
LARGEST_WHOLE_PILOT = 8000
"""The most cells for the kernels and hyperparameters to be fitted to all of them."""
