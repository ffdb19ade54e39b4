"""Checks of arguments and sizes, and the wording of errors and warnings."""
