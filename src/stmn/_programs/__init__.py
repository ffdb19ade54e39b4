"""Gene programs: candidates from rotated factors, tested once smooth space is taken out."""
