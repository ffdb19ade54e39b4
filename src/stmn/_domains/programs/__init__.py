"""From expression to smoothed scores of gene programs, which are what is clustered."""
