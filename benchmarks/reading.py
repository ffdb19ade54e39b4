"""Time and memory of reading, at a usual size and at ten times that, and of refusing junk.

Each file is read in a process of its own, on one thread.
"""

import gzip
import logging
import multiprocessing
import struct
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
from anndata import AnnData
from pyarrow import csv
from scipy import sparse

import stmn
from benchmarks.common import argument_parser, print_table
from tests.io import r_writer

RNG = np.random.default_rng(0)


def write_tables(folder: Path, n_cells: int, *, cells_in_rows: bool, n_genes: int = 500) -> Path:
    """Counts and positions. A hundred different rows are repeated, as writing takes longer than reading."""
    cells, genes = [f"barcode_{n:08}-1" for n in range(n_cells)], [f"gene_{n}" for n in range(n_genes)]
    rows, columns = (cells, genes) if cells_in_rows else (genes, cells)
    lines = [",".join(map(str, RNG.poisson(0.2, len(columns)).tolist())) for _ in range(100)]
    with (folder / "counts.csv").open("w") as file:
        file.write(f",{','.join(columns)}\n")
        file.writelines(f"{name},{lines[n % 100]}\n" for n, name in enumerate(rows))
    pd.DataFrame(RNG.random((n_cells, 2)), cells, ["x", "y"]).to_csv(folder / "positions.csv")
    return folder


def write_molecules(folder: Path, n_rows: int, *, ending: str, n_genes: int = 20_000) -> Path:
    """A chip of Stereo-seq, with 1,000 rows to a bin."""
    x, y = RNG.integers(0, 50 * (n_rows / 1000) ** 0.5, (2, n_rows), dtype=np.int32)
    path, names, per_gene = folder / f"chip.{ending}", [f"gene_{n}" for n in range(n_genes)], n_rows // n_genes
    if ending == "gem":
        genes = pa.array(names).take(np.arange(n_rows) // per_gene)
        table = pa.table({"geneID": genes, "x": x, "y": y, "MIDCount": np.ones_like(x)})
        csv.write_csv(table, path, csv.WriteOptions(delimiter="\t", quoting_style="none"))
        return path
    index = [np.array(names, "S32"), per_gene * np.arange(n_genes), np.full(n_genes, per_gene)]
    with h5py.File(path, "w") as file:
        file["geneExp/bin1/expression"] = np.rec.fromarrays([x, y, np.ones_like(x)], names="x,y,count")
        file["geneExp/bin1/gene"] = np.rec.fromarrays(index, names="gene,offset,count")
    return path


def write_seurat(folder: Path, n_cells: int, n_genes: int = 500) -> Path:
    """Cells with 50 genes each."""
    block = sparse.csr_matrix(RNG.poisson(0.1, (1000, n_genes)).astype(np.float32))
    adata = AnnData(sparse.vstack([block] * (n_cells // 1000)), obsm={"spatial": RNG.random((n_cells, 2))})
    return r_writer.save(folder / "cells.rds", r_writer.seurat(adata), partial(gzip.compress, compresslevel=1))


def write_junk(folder: Path, n_bytes: int, *, name: str, start: bytes) -> Path:
    """One byte over and over, after `start`."""
    (folder / name).write_bytes(gzip.compress(start) + n_bytes // 10**6 * gzip.compress(b"A" * 10**6))
    return folder / name


R_NUMBERS = b"X\n" + struct.pack(">5i", 2, 0x40400, 0x20300, 14, 10**9 // 8)
INPUTS: dict[str, tuple[Callable[[Path, int], Path], tuple[int, ...]]] = {
    "table of 500 genes, cells in rows": (partial(write_tables, cells_in_rows=True), (50_000, 500_000)),
    "table of 500 genes, cells in columns": (partial(write_tables, cells_in_rows=False), (20_000, 200_000)),
    ".gem, rows": (partial(write_molecules, ending="gem"), (4_000_000, 40_000_000)),
    ".gef, rows": (partial(write_molecules, ending="gef"), (4_000_000, 40_000_000)),
    "Seurat, cells": (write_seurat, (50_000, 500_000)),
    ".rds of junk, bytes": (partial(write_junk, name="a.rds", start=b""), (10**9,)),
    ".rds of one vector, bytes": (partial(write_junk, name="a.rds", start=R_NUMBERS), (10**9,)),
    ".gem.gz with one line, bytes": (
        partial(write_junk, name="a.gem.gz", start=b"geneID\tx\ty\tMIDCount\n"),
        (5 * 10**8,),
    ),
}


def measure(path: Path) -> dict[str, object]:
    """CPU seconds, and the peak of memory above that after the imports. Needs Linux."""
    import rdata  # noqa: F401

    pa.set_cpu_count(1)
    logging.getLogger("stmn").setLevel(logging.ERROR)
    read, before, start = stmn.io.read, psutil.Process().memory_info().rss, time.process_time()
    try:
        outcome = "{:,} × {:,}".format(*read(path).shape)
    except ValueError:
        outcome = "refused"
    seconds = time.process_time() - start
    peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return {"result": outcome, "seconds": round(seconds, 1), "MB": round((peak - before) / 1e6)}


def main() -> None:
    """Print the table."""
    quick, rows = argument_parser(__doc__).parse_args().quick, []
    for name, (write, sizes) in INPUTS.items():
        for size in sizes[:1] if quick else sizes:
            with (
                tempfile.TemporaryDirectory() as folder,
                ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
            ):
                rows.append(
                    {"input": name, "size": f"{size:,}", **pool.submit(measure, write(Path(folder), size)).result()}
                )
    print_table("Reading", pd.DataFrame(rows), digits=1)


if __name__ == "__main__":
    main()
