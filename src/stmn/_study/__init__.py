"""What several tools share: the input of one call, resolved from what is given and what is stored, and its fits."""
