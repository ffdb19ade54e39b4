"""The one set of compiler options."""

import atexit
import gc
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    # Sums may be reordered so that they vectorise. Infinities and NaNs keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def compiled(function: _Function) -> _Function:
    """Compile on first call, without the GIL so that `Threads` can share the work out."""
    try:
        dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found no folder in which it may write its cache
        dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    if hasattr(dispatcher, "compile"):  # not with NUMBA_DISABLE_JIT
        dispatcher.compile = _paused_garbage_collection()(dispatcher.compile)  # type: ignore[method-assign]
    return cast("_Function", dispatcher)


def ensure_cache_folder() -> None:
    """Give numba a temporary folder if it can cache nowhere else, since Scanpy cannot be imported without one."""
    try:
        numba.njit(cache=True)(ensure_cache_folder)
    except RuntimeError:
        os.environ["NUMBA_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="stmn-numba-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        numba.config.reload_config()


def compiled_inner(function: _Function) -> _Function:
    """Make a function of the same file callable from compiled ones. With no entry from Python it compiles sooner."""
    return cast("_Function", numba.extending.register_jitable(forceinline=True, **_OPTIONS)(function))


@contextmanager
def _paused_garbage_collection() -> Iterator[None]:
    """The compiler makes so many objects that collecting would take a seventh of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
