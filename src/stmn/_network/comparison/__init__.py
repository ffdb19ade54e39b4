"""Edges that differ between groups of cells."""
