"""What the command says: progress, notes, warnings and errors."""

from __future__ import annotations

import io
import logging
import re
import signal
import sys
import threading
import time
import traceback
import warnings
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Self

import click

from stmn._notes import WORDING

if TYPE_CHECKING:
    from collections.abc import Iterator

_PLAIN_WORDS = {
    r"`sc\.pp\.log1p\(adata\)`": "--log1p",
    r"`stmn\.io\.read_samples`": "--samples",
    r" (of|to) `stmn\.tl\.(spectral_domains|cell_type_networks)`": "",
    r"`adata\.(obs|var)\[(.*?)\]`(?! =)": r"the column \2",
    r"`adata\.obsm\[('[^']*')\]`": r"\1 in obsm",
    r"`(obs|var|obsm|X)`": r"\1",
}
_PYTHON_ONLY = re.compile(r"`(stmn|sc|pandas)\.|`[a-z_]{4,}(=[^`]*)?`(?<!`adata`)|`\.|`adata\.obsm\[.*=")
"""Advice that no flag can follow."""


class UserError(click.ClickException):
    """A mistake that the user can mend. Click prints it, and exits with status 1."""


class Console:
    """Prints as the work goes on, and keeps the notes and warnings for the report.

    Inside a `with` statement it also takes over Python's warnings, and what stmn logs.
    """

    def __init__(self, *, quiet: bool = False) -> None:
        self.quiet = quiet
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._start = time.monotonic()
        self._exit = ExitStack()

    def __enter__(self) -> Self:
        if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack the letters of a sample's name
            sys.stdout.reconfigure(errors="backslashreplace")
        self._exit.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = self._show_warning  # type: ignore[assignment]
        if threading.current_thread() is threading.main_thread():  # schedulers stop a job so, which must clean up too
            self._exit.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, _stop))
        self._exit.callback(WORDING.reset, WORDING.set(with_flags))
        logger, handler = logging.getLogger("stmn"), _NoteHandler(self)
        self._exit.callback(logger.setLevel, logger.level)
        self._exit.callback(logger.removeHandler, handler)
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()

    def step(self, description: str) -> None:
        """Announce the next part of the work."""
        if not self.quiet:
            minutes, seconds = divmod(round(time.monotonic() - self._start), 60)
            click.echo(f"[{minutes}:{seconds:02}] {description}", err=True)

    def note(self, text: str) -> None:
        """Say what was done to the data, or what was assumed about it."""
        self.notes.append(text)
        if not self.quiet:
            click.echo(f"       {text}")

    def warn(self, text: str) -> None:
        """Give a warning, once."""
        if text not in self.warnings:
            self.warnings.append(text)
            click.secho(f"Warning: {with_flags(text)}", fg="yellow", err=True)

    def _show_warning(self, message: Warning, category: type[Warning], *_: object) -> None:
        # Only stmn's own warnings are meant for the user. Those of other libraries speak to programmers.
        files = [frame.filename for frame in traceback.extract_stack()[:-1]]
        origin = next(file for file in reversed(files) if not file.endswith("warnings.py"))
        if category is UserWarning and origin.startswith(str(Path(__file__).parents[1])):
            self.warn(str(message))


def _stop(number: int, _frame: object) -> None:
    raise SystemExit(128 + number)


class _NoteHandler(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self.console = console

    def emit(self, record: logging.LogRecord) -> None:
        text = with_flags(record.getMessage()).replace("`adata`", "result.h5ad")
        if getattr(record, "is_step", False):
            self.console.step(text)
        elif text not in self.console.notes:
            self.console.note(text)


@contextmanager
def plain_errors(*, debug: bool) -> Iterator[None]:
    """Turn every error into one message, unless the user asked for the traceback."""
    try:
        yield
    except Exception as error:
        if debug or isinstance(error, click.ClickException):
            raise
        if isinstance(error, MemoryError):
            msg = "The memory ran out. Use fewer samples or genes, larger bins, or a computer with more memory."
        elif isinstance(error, ValueError | KeyError | TypeError | OSError):
            msg = with_flags(describe(error))
        else:
            msg = f"stmn failed unexpectedly ({type(error).__name__}: {error}). Please report what --debug shows."
        raise UserError(msg) from error


def describe(error: Exception) -> str:
    """The message of an error, without the quotes that a `KeyError` adds."""
    return str(error.args[0] if isinstance(error, KeyError) and error.args else error)


def with_flags(message: str) -> str:
    """A message of the public functions, with the command's flags in place of their keywords.

    A later sentence that only Python users could act on is left out.
    """

    def flag(keyword: re.Match[str]) -> str:
        name, value = f"--{keyword[1].replace('_', '-')}", keyword[2]
        return f"leaving out {name}" if value == "None" else name if value in (None, "True") else f"{name} {value}"

    keywords = "|".join(map(str, click.get_current_context().params))
    message = re.sub(rf"`({keywords})(?:=([^`]+))?`", flag, message)
    for python, plain in _PLAIN_WORDS.items():
        message = re.sub(python, plain, message)
    first, *others = re.split(r"(?<=[.!?]) +(?=[A-Z`-])", message)
    return " ".join([first, *(sentence for sentence in others if not _PYTHON_ONLY.search(sentence))])
