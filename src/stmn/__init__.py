"""Gene programs, cell types, co-expression networks and domains for spatial transcriptomics."""

from importlib import import_module
from importlib.metadata import version
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stmn import datasets, get, io, metrics, pl, pp, tl

__all__ = ["datasets", "get", "io", "metrics", "pl", "pp", "tl"]
__version__ = version("stmn")


def __getattr__(name: str) -> ModuleType:
    """Import a subpackage on first use (PEP 562), so that a script pays only for the libraries that it needs."""
    if name not in __all__:
        msg = f"module {__name__!r} has no attribute {name!r}"
        raise AttributeError(msg)
    return import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
