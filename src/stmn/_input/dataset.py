"""What the user passed to a tool, opened once."""

from __future__ import annotations

import sys
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from stmn._counts.normalization import Normalization
from stmn._input.cells.centroids import centroids_key, has_centroids, read_centroids
from stmn._input.cells.labels import read_samples
from stmn._input.cells.positions import as_coordinates, read_coordinates
from stmn._input.checks.messages import first_few
from stmn._input.container import MAPPINGS, TABLES
from stmn._input.expression.expression import Expression

if TYPE_CHECKING:
    from collections.abc import Iterator

    from distributed import Client
    from spatialdata import SpatialData

    from stmn._input.source import Source


class Dataset:
    """An AnnData, any SpatialData that it is a table of, and what has been read from them so far.

    It lasts for one call by the user.
    """

    def __init__(self, adata: AnnData, spatialdata: SpatialData | None = None) -> None:
        self.adata, self.spatialdata = adata, spatialdata
        self.centroids: dict[str, np.ndarray] = {}
        """The positions that came from the SpatialData's elements, by the key of `obsm` that they are stored under."""
        self.shared: dict[Any, Any] = {}
        """What one tool has worked out and the next may need, by a key that says what it was worked out from."""
        self._findings: defaultdict[tuple[str | None, bool], dict[Any, Any]] = defaultdict(dict)

    def coordinates(self, spatial_key: str) -> np.ndarray:
        """The cells' positions: those in `obsm`, or else the centroids of the elements that the table annotates."""
        if spatial_key in self.adata.obsm or not has_centroids(self.adata, self.spatialdata, spatial_key):
            return read_coordinates(self.adata, spatial_key)
        if (key := centroids_key(spatial_key)) not in self.centroids:
            self.centroids[key] = read_centroids(self.adata, self.spatialdata, spatial_key)
        return as_coordinates(self.centroids[key], self.adata.obs_names, "The element that the table annotates")

    def has_positions(self, spatial_key: str) -> bool:
        """Whether `coordinates` will find anything."""
        is_stored = spatial_key in self.adata.obsm or centroids_key(spatial_key) in self.adata.obsm
        return is_stored or has_centroids(self.adata, self.spatialdata, spatial_key)

    def expression(
        self,
        source: Source,
        samples: np.ndarray | None = None,
        *,
        n_jobs: int | None = None,
        client: Client | None = None,
    ) -> Expression:
        """The matrix that `source` names. `samples` number each cell's sample, by default as its `library_key` does."""
        return Expression(self.adata, source, samples, n_jobs, client, self._findings[source.layer, source.use_raw])

    def present_expression(self, source: Source, *, n_jobs: int | None = None) -> Expression:
        """The matrix that a stored result came from, which may have been subset or log-normalised since."""
        depth_key = source.depth_key if source.depth_key in self.adata.obs.columns else None
        source = replace(source, values="as_is" if source.values == "as_is" else "auto", depth_key=depth_key)
        as_one_sample = self.expression(source, np.zeros(self.adata.n_obs, dtype=np.int64), n_jobs=n_jobs)
        try:
            samples, _ = read_samples(self.adata, source.library_key)
        except (KeyError, ValueError):  # only a gene that is NaN throughout a sample needs them
            samples = as_one_sample.samples
        normalization = as_one_sample.look_at_values(quiet=True) if len(samples) else Normalization()
        return self.expression(source, samples, n_jobs=n_jobs).with_normalization(normalization)

    @contextmanager
    def undoing_on_error(self) -> Iterator[None]:
        """After an error or an interrupt, put back every entry of the AnnData that was set or removed meanwhile."""
        before = {name: getattr(self.adata, name).copy(deep=False) for name in TABLES}
        before |= {name: dict(getattr(self.adata, name)) for name in MAPPINGS}
        try:
            yield
        except BaseException:
            if not self.adata.is_view:  # which has not been written to
                for attribute, content in before.items():
                    setattr(self.adata, attribute, content)
            raise

    def forget_layer(self, layer: str) -> None:
        """Drop what was read from a layer that has been written since."""
        self._findings.pop((layer, False), None)


def open_dataset(data: AnnData | SpatialData, table_key: str | None = None) -> Dataset:
    """The AnnData itself, or a table of a SpatialData. Nothing is copied: `write_result` deals with `copy`."""
    if isinstance(data, AnnData):
        return Dataset(data)
    spatialdata = sys.modules.get("spatialdata")  # slow to import, and loaded already if `data` came from it
    if spatialdata is None or not isinstance(data, spatialdata.SpatialData):
        msg = f"Expected an AnnData or a SpatialData, not {type(data).__name__}."
        raise TypeError(msg)
    tables = list(data.tables)
    if table_key is None and len(tables) == 1:
        table_key = tables[0]
    if table_key not in tables:
        msg = f"Set `table_key` to one of the SpatialData's tables ({first_few(tables, 20)}), not {table_key!r}."
        raise KeyError(msg)
    return Dataset(data.tables[table_key], data)


def unwrap(data: AnnData | SpatialData, table_key: str | None = None) -> AnnData:
    """The AnnData of `open_dataset`, for code that needs neither positions nor expression."""
    return open_dataset(data, table_key).adata
