"""Cell types in segmented tissue: lineages, spill-over between cells, and effects of neighbours."""
