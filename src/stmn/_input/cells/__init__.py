"""What is known of each cell: its position, sample, groups and covariates."""
