"""The stored format: the only package that knows the stored keys. It reads no expression.

A tool is decorated with `recording_warnings()`, and goes through these steps. Only the last changes anything::

    dataset = open_dataset(adata, table_key)                    # an AnnData, or a table of a SpatialData
    check_writable(dataset.adata, key_added, kind, copy=copy)   # fail before the work
    fit = read_cell_fit(dataset, fit_key)                       # or read_gene_fit, or read_tissue
    ...                                                         # arrays in, arrays out
    return write_result(dataset, Result(kind, key_added, record, fit_key, obs=...), copy=copy)
"""
