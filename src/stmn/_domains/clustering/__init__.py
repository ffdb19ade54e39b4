"""From the scores of programs to domains."""
