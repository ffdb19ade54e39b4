"""The domains of a reference, carried over to new samples."""
