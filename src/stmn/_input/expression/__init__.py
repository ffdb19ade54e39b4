"""The expression matrix: where it is, what its values are, and how it is read."""
