"""Spatial domains on plain arrays: by patterns of genes (`by_patterns.py`), or as in the paper (`by_laplacian.py`)."""
