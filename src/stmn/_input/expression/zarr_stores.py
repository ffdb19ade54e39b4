"""Zarr takes a missing file for a chunk of zeros, so a worker that cannot see a store would read an empty matrix."""

from __future__ import annotations

import io
import pickle
import socket
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np
from distributed import Future
from scipy import sparse
from zarr.storage import LocalStore

if TYPE_CHECKING:
    from zarr.core.buffer import Buffer


class _PresentStore(LocalStore):
    """A folder that must exist wherever it is read."""

    async def get(self, *arguments: Any, **keywords: Any) -> Buffer | None:
        return self._checked(await super().get(*arguments, **keywords))

    def get_sync(self, *arguments: Any, **keywords: Any) -> Buffer | None:
        return self._checked(super().get_sync(*arguments, **keywords))  # type: ignore[misc,unused-ignore]

    def _checked(self, found: Buffer | None) -> Buffer | None:
        if found is None and not any((self.root / name).exists() for name in ("zarr.json", ".zgroup", ".zarray")):
            msg = (
                f"A Dask worker on {socket.gethostname()} cannot see the zarr store {str(self.root)!r}. Put the store "
                "where every worker finds it under that path, or leave out `client`."
            )
            raise OSError(msg)
        return found


def with_checked_stores(matrix: Any) -> Any:
    """The same Dask array, with every local zarr store in its graph named by its full path, and checked when read."""
    shared: list[Any] = []

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            if type(part) is LocalStore:
                part = _PresentStore(part.root.resolve(), read_only=True)
            elif not (isinstance(part, np.ndarray | Future) or sparse.issparse(part)):  # which are too large to copy
                return None
            shared.append(part)
            return len(shared) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return shared[place]

    # Dask offers no way to reach the stores inside its tasks, but pickling visits every object.
    try:
        Writer(file := io.BytesIO()).dump(matrix)
    except (TypeError, pickle.PicklingError):  # an open HDF5 file or the like, which no worker could be sent
        return matrix
    has_stores = any(isinstance(part, LocalStore) for part in shared)
    return Reader(io.BytesIO(file.getvalue())).load() if has_stores else matrix
