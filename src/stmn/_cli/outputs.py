"""The output folder, which gets all of a run's files or none."""

from __future__ import annotations

import io
import os
import shutil
import socket
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import click

from stmn._cli.console import UserError
from stmn._kinds import KINDS

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from anndata import AnnData

CONTENTS = {
    "report.html": "open this in a browser",
    "result.h5ad": "the data with every result, for Scanpy",
}
for _table in (table for kind in KINDS.values() for table in kind.tables):
    CONTENTS[f"{_table.name}.csv"] = _table.description
    if _table.rows == "cells":
        CONTENTS[f"{_table.name}_by_sample"] = "the same for each sample, for Xenium Explorer or Loupe Browser"


def check_destination(folder: Path, *, overwrite: bool) -> None:
    """Refuse a folder that cannot be written, or that has results which are not to be replaced."""
    if not overwrite and (present := [name for name in CONTENTS if os.path.lexists(folder / name)]):
        msg = (
            f"{folder} already has {', '.join(present)}. Choose another folder with -o, or give --overwrite to "
            "replace them."
        )
        raise UserError(msg)
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    try:
        _make_stage(nearest).rmdir()
    except OSError as error:
        msg = f"The results cannot be written to {folder} ({nearest}: {error.strerror}). Choose another folder with -o."
        raise UserError(msg) from error


@contextmanager
def staged(folder: Path, *, overwrite: bool) -> Iterator[Path]:
    """A hidden folder to write in. Its files move to `folder` only if all were written, and replace the last run's."""
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    _remove_abandoned(folder)
    stage = _make_stage(folder)
    try:
        (stage / "new").mkdir()
        (stage / "old").mkdir()
        yield stage / "new"
        check_destination(folder, overwrite=overwrite)  # another run may have finished meanwhile
        _move_all(
            [(folder / name, stage / "old" / name) for name in CONTENTS if os.path.lexists(folder / name)]
            + [(path, folder / path.name) for path in (stage / "new").iterdir()]
        )
    except OSError as error:
        msg = f"The results could not be written to {folder}, which is left as it was: {error}"
        raise UserError(msg) from error
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        if is_new:
            with suppress(OSError):
                folder.rmdir()  # only if it is still empty


def check_inputs_are_safe(inputs: Iterable[Path | None], folder: Path) -> None:
    """Refuse an input that the results would replace."""
    results = [(folder / name).resolve() for name in CONTENTS]
    for path in filter(None, inputs):
        if any(path.resolve().is_relative_to(result) for result in results):
            msg = f"The results would replace the input {path}. Choose another folder with -o."
            raise UserError(msg)


def write_h5ad(adata: AnnData, path: Path) -> None:
    """Write the file, or raise an `OSError`. HDF5 crashes if a write fails under it, so it is never told."""
    import anndata as ad
    import h5py

    adata.strings_to_categoricals()
    with _DeferringFile(path, "w+") as file:
        try:
            with h5py.File(file, "w") as root, ad.settings.override(allow_write_nullable_strings=True):
                ad.io.write_elem(root, "/", adata, dataset_kwargs={"compression": "gzip", "compression_opts": 1})
        finally:
            if file.error is not None:
                raise file.error


class _DeferringFile(io.FileIO):
    """Keeps the first error of a write for later, and writes no more."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        while len(left) and self.error is None:
            try:
                left = left[super().write(left) :]
            except OSError as error:
                self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


def _make_stage(parent: Path) -> Path:
    """A hidden folder that names its process. Files from `mkdtemp` would keep its owner-only permissions on Windows."""
    (stage := parent / f".stmn-{os.getpid()}-{socket.gethostname()}-{uuid4().hex[:8]}").mkdir()
    return stage


def _remove_abandoned(folder: Path) -> None:
    """Remove what a killed run on this machine left, unless that holds the results that it was replacing."""
    import psutil

    for stage in folder.glob(".stmn-*"):
        _, process, rest = (stage.name + "--").split("-", 2)
        is_dead = (
            process.isdigit() and rest.startswith(f"{socket.gethostname()}-") and not psutil.pid_exists(int(process))
        )
        if is_dead and not any(stage.glob("old/*")):
            shutil.rmtree(stage, ignore_errors=True)
        else:
            click.echo(f"{stage} is from another run. If that has ended, you can delete it.", err=True)


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make every move or none. On Windows, a file that is open in Excel cannot be moved."""
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                target.replace(source)
        raise
