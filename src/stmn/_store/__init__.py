"""The stored format: how results are written, replaced and read back. It reads no expression."""
