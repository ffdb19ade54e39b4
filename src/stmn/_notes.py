"""Telling the user what was done to the data, and what could not be."""

import logging
from collections.abc import Callable
from contextvars import ContextVar

WORDING: ContextVar[Callable[[str], str]] = ContextVar("wording", default=str)
"""What turns a stored message into the terms of the report's reader. The command puts its flags for the keywords."""


class Refusal(ValueError):
    """The data cannot support a step, though nothing is wrong with the call.

    Work on many types or steps goes on without that one, and says why. It catches no other error.
    """


def say(text: str, *, is_step: bool = False) -> None:
    """Print a line, or log it if the logger `stmn` has been given a level. `is_step` marks the start of some work."""
    logger = logging.getLogger("stmn")
    if logger.level or logger.isEnabledFor(logging.INFO):
        logger.info(text, extra={"is_step": is_step})
    else:
        print(text)


def count(number: int, noun: str) -> str:
    """`1 cell`, `2,000 cells`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
