"""Telling the user what was done to the data, and what could not be."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

WORDING: ContextVar[Callable[[str], str]] = ContextVar("wording", default=str)
"""What turns a stored message into the terms of the report's reader. The command puts its flags for the keywords."""
_HELD: ContextVar[list[Callable[[], None]] | None] = ContextVar("held_messages", default=None)


class Refusal(ValueError):
    """The data cannot support a step, though nothing is wrong with the call.

    Work on many types or steps goes on without that one, and says why. It catches no other error.
    """


def say(text: str, *, is_step: bool = False) -> None:
    """Print a line, or log it if the logger `stmn` has been given a level. `is_step` marks the start of some work."""
    logger = logging.getLogger("stmn")
    if logger.level or logger.isEnabledFor(logging.INFO):
        deliver(partial(logger.info, text, extra={"is_step": is_step}))
    else:
        deliver(partial(print, text))


def log(text: str, level: int = logging.WARNING) -> None:
    """Write a line to the logger `stmn`. At the default level it is shown unless the user has silenced that."""
    deliver(partial(logging.getLogger("stmn").log, level, text))


def deliver(message: Callable[[], None]) -> None:
    """Give a message by calling it, unless messages are being held."""
    if (held := _HELD.get()) is None:
        message()
    else:
        held.append(message)


@contextmanager
def holding_messages() -> Iterator[list[Callable[[], None]]]:
    """Collect the notes and warnings of some work, for the caller to give later."""
    held: list[Callable[[], None]] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def count(number: int, noun: str) -> str:
    """`1 cell`, `2,000 cells`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
