"""From expression to smoothed scores of patterns of genes, which are what is clustered."""
