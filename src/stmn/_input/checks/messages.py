"""The wording that errors and warnings share."""

from __future__ import annotations

import difflib
import inspect
import warnings
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from stmn._notes import deliver

if TYPE_CHECKING:
    from collections.abc import Collection, Iterable, Iterator

_NOT_THE_USER = str(Path(__file__).parents[2]), contextmanager.__code__.co_filename
_GIVEN_WARNINGS: ContextVar[list[str] | None] = ContextVar("given_warnings", default=None)


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    deliver(partial(_warn_now, message))


def _warn_now(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
    if (given := _GIVEN_WARNINGS.get()) is not None:
        given.append(message)


@contextmanager
def recording_warnings() -> Iterator[None]:
    """Decorates a tool, so that the warnings of each call are kept for its stored result."""
    token = _GIVEN_WARNINGS.set([])
    try:
        yield
    finally:
        _GIVEN_WARNINGS.reset(token)


def recorded_warnings() -> list[str]:
    """The distinct messages of the innermost tool that is running."""
    return list(dict.fromkeys(_GIVEN_WARNINGS.get() or []))


def first_few(names: Collection[object], limit: int = 5) -> str:
    """`'a', 'b' and 3 more`."""
    shown = ", ".join(repr(str(name)) for name, _ in zip(names, range(limit), strict=False))
    return f"{shown} and {len(names) - limit:,} more" if len(names) > limit else shown or "none"


def closest(wanted: Iterable[object], known: Iterable[object]) -> str:
    """A sentence that offers the known names nearest to the first few wanted ones, or nothing."""
    by_lowercase = {str(name).lower(): name for name in known}
    matches = [
        by_lowercase[match]
        for name, _ in zip(wanted, range(5), strict=False)
        for match in difflib.get_close_matches(str(name).lower(), by_lowercase, n=2)
    ]
    return f" The closest names are {first_few(dict.fromkeys(matches), 10)}." if matches else ""
