"""Where in an AnnData the input of a tool is."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from stmn._input.cells.labels import resolve_library_key
from stmn._input.checks.arguments import check_choice

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData

    from stmn._input.cells.labels import LibraryKey


@dataclass(frozen=True)
class Source:
    """The arguments of a tool that say where the input is, and what it is."""

    layer: str | None = None
    spatial_key: str = "spatial"
    library_key: str | list[str] | None = None
    covariates: list[str] = field(default_factory=list)
    values: str = "auto"
    depth_key: str | None = None
    use_raw: bool = False


def make_source(
    adata: AnnData,
    *,
    layer: str | None = None,
    spatial_key: str = "spatial",
    library_key: LibraryKey = None,
    covariates: str | Sequence[str] | None = None,
    values: str = "auto",
    depth_key: str | None = None,
    use_raw: bool = False,
) -> Source:
    """Check the user's arguments, and put them in the form in which they are stored."""
    check_choice("values", values, ("auto", "counts", "log_normalized", "as_is"))
    if values == "as_is" and depth_key is not None:
        msg = "`values='as_is'` makes no use of `depth_key`. Leave one out, or pass the depth in `covariates`."
        raise ValueError(msg)
    if use_raw and layer is not None:
        msg = f"`use_raw=True` and `layer={layer!r}` name two different matrices. Leave one out."
        raise ValueError(msg)
    if getattr(covariates, "ndim", 1) != 1:
        msg = "`covariates` must name columns of `adata.obs`. Store the values there first."
        raise TypeError(msg)
    columns = [] if covariates is None else [covariates] if isinstance(covariates, str) else list(covariates)
    library_key = resolve_library_key(adata, library_key)
    return Source(layer, spatial_key, library_key, columns, values, depth_key, bool(use_raw))
