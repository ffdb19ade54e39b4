"""The matrices of 10x Genomics, as HDF5 or as three files."""

from __future__ import annotations

from typing import TYPE_CHECKING

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import io, sparse

from stmn.io._files import UnreadableFileError, open_bytes, reading, unzipped
from stmn.io._tables import read_table

if TYPE_CHECKING:
    from pathlib import Path

    from stmn.io._files import Files

_FEATURE_COLUMNS = {
    **{"features/name": "name", "features/id": "gene_ids", "features/feature_type": "feature_types"},
    **{"features/genome": "genome", "gene_names": "name", "genes": "gene_ids"},
}


def matrix_names(*stems: str) -> tuple[str, ...]:
    """The names of the file with the counts, in either form."""
    return tuple(stem + ending for stem in stems for ending in (".h5", "_matrix.mtx"))


def read_matrix(files: Files, names: tuple[str, ...]) -> tuple[AnnData, Path]:
    """All features of the first of these matrices, and its file."""
    path = files.require(*names)
    if ".mtx" not in path.suffixes:
        return _read_h5(path, files.scratch), path
    start = (
        next(name for name, own in files.paths.items() if own == path)
        .removesuffix("matrix.mtx")
        .removeprefix(files.prefix)
    )
    genes = read_table(files.require(f"{start}features.tsv", f"{start}genes.tsv"), has_header=False).astype(str)
    cells = read_table(files.require(f"{start}barcodes.tsv"), has_header=False).iloc[:, 0].astype(str)
    with reading(path), open_bytes(path) as file:
        counts = io.mmread(file, spmatrix=False).T
    if counts.shape != (len(cells), len(genes)):
        msg = (
            f"{path} is {counts.shape[0]:,} cells by {counts.shape[1]:,} features, but the files beside it list "
            f"{len(cells):,} and {len(genes):,}."
        )
        raise UnreadableFileError(msg)
    var = genes.iloc[:, :3].set_axis(["gene_ids", "name", "feature_types"][: genes.shape[1]], axis=1)
    var.index = pd.Index(var.pop("name") if "name" in var else var["gene_ids"]).rename(None)
    return AnnData(
        sparse.csr_matrix(counts, dtype=np.float32), pd.DataFrame(index=pd.Index(cells).rename(None)), var
    ), path


def _read_h5(path: Path, scratch: Path) -> AnnData:
    """A raw matrix also has the probes that the vendor excludes. They are marked as controls."""
    with reading(path), h5py.File(unzipped(path, scratch)) as file:
        # Scanpy's reader fails on a file that R has written again, in which every number may be a float.
        group = file.get("matrix") or next(iter(file.values()))
        indices, starts, shape = (np.ravel(group[name]).astype(np.int64) for name in ("indices", "indptr", "shape"))
        counts = sparse.csr_matrix((group["data"].astype(np.float32)[:], indices, starts), tuple(shape[::-1]))
        counts.check_format()
        columns = {name: group[own].asstr("utf-8")[:] for own, name in _FEATURE_COLUMNS.items() if own in group}
        var = pd.DataFrame(columns).set_index("name").rename_axis(None)
        adata = AnnData(counts, pd.DataFrame(index=group["barcodes"][:].astype(str)), var)
        sets = [np.asarray(own) for own in group.get("features/target_sets", {}).values()]
    if sets and "feature_types" in adata.var:
        is_excluded = ~np.isin(np.arange(adata.n_vars), np.concatenate(sets)) & (
            adata.var["feature_types"] == "Gene Expression"
        )
        if is_excluded.any():
            adata.var["control"] = is_excluded
    return adata
