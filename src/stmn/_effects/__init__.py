"""How genes change with an exposure: the types of a cell's neighbours, or its place along an axis."""
