"""Statistics that several packages need: correlations, residuals, false discovery rates and optimisation."""
