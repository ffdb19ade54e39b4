"""What the readers share: finding a vendor's files, and matching positions to counts."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from stmn._input.checks.messages import first_few
from stmn._input.checks.notes import count


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in any error of a library that reads it."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # each library has errors of its own for a file that is cut short
        msg = f"{path} cannot be read, and may be damaged or incomplete: {error}"
        raise ValueError(msg) from error


def read_counts(path: Path) -> AnnData:
    """All features of a matrix of 10x Genomics, from an HDF5 file or a folder."""
    import scanpy as sc

    with reading(path):
        return sc.read_10x_mtx(path, gex_only=False) if path.is_dir() else sc.read_10x_h5(path, gex_only=False)


def add_positions(adata: AnnData, table: pd.DataFrame, file: Path, id_column: str, axes: list[str]) -> None:
    """Match the rows of the vendor's table to the cells by their ids. Its other columns go to `obs`."""
    if missing := [column for column in (id_column, *axes) if column not in table]:
        msg = f"{file} has no column {first_few(missing)}. Use the file as the vendor's software wrote it."
        raise ValueError(msg)
    # Early Xenium versions store the ids as bytes or as numbers.
    table.index = pd.Index([name.decode() if isinstance(name, bytes) else str(name) for name in table.pop(id_column)])
    check_all_placed(adata, adata.obs_names.isin(table.index), file)
    table = table.loc[adata.obs_names]
    adata.obsm["spatial"] = table[axes].to_numpy(dtype=float)
    adata.obs = table.drop(columns=axes)


def check_all_placed(adata: AnnData, is_placed: np.ndarray, file: Path) -> None:
    """Refuse counts that the table of positions does not cover."""
    if len(missing := adata.obs_names[~is_placed]):
        msg = (
            f"{file} has no position for {count(len(missing), 'barcode')} of the counts ({first_few(missing, 3)}). "
            "Check that both files are whole, and come from the same run."
        )
        raise ValueError(msg)


def find(folder: Path, names: tuple[str, ...]) -> Path | None:
    """The first of these files. Downloads from 10x Genomics and GEO have a sample's name before it."""
    for name in names:
        found = [folder / name] if (folder / name).exists() else sorted(folder.glob(f"[!.]*_{name}"))
        if len(found) > 1:
            msg = f"{folder} holds several samples ({first_few([file.name for file in found], 3)}). Give each a folder."
            raise ValueError(msg)
        if found:
            return found[0]
    return None


def require(folder: Path, names: tuple[str, ...]) -> Path:
    """As `find`, for a file that must be there."""
    if (file := find(folder, names)) is None:
        msg = f"{folder} lacks a file that stmn needs: {' or '.join(names)}. Copy it from the vendor's output."
        raise ValueError(msg)
    return file
