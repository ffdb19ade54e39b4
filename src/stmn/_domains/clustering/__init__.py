"""From the scores of patterns to domains."""
