"""Which genes to use, and what they are called."""
