"""Progress bars that stay out of the way of quick jobs, and out of log files."""

import io
import sys
import time

from tqdm import tqdm

_QUIET_SECONDS = 2.0
_LOG_TIME_RATIO = 4  # an hour's work leaves six lines


def progress_bar(description: str, *, total: int, show: bool | None = None) -> tqdm:
    """A bar to use in a `with` statement. With `show=None` it appears only once the work has proved slow."""
    can_redraw = _can_redraw(sys.stderr)
    return tqdm(
        desc=description,
        total=total,
        file=sys.stderr if can_redraw else _OccasionalLines(),
        disable=show is False or sys.stderr is None,
        delay=0 if show else _QUIET_SECONDS,
        leave=False,
        miniters=0,
        bar_format="{desc}: {percentage:3.0f}%" + ("|{bar}| {elapsed}" if can_redraw else " after {elapsed}"),
    )


def begin_stage(bar: tqdm, description: str, total: int, *, share: float | None = None) -> None:
    """Go on to a stage of `total` steps, which is about this `share` of the work that is left.

    Without a share, the stage has the whole bar. Unlike `tqdm.reset`, this keeps the clock and the delay.
    """
    done = bar.n / bar.total if share is not None and bar.total and bar.n < bar.total else 0.0
    bar.set_description_str(description, refresh=False)
    bar.total = total / ((share or 1) * (1 - done))
    bar.update(done * bar.total - bar.n)


def _can_redraw(stream: object) -> bool:
    """Whether the stream is a terminal or a notebook, where a line can be written over."""
    return type(stream).__module__.startswith("ipykernel") or getattr(stream, "isatty", bool)()


class _OccasionalLines(io.TextIOBase):
    """Passes on a bar's text to standard error as whole lines, at ever longer intervals."""

    def __init__(self) -> None:
        self._start, self._next_due = time.monotonic(), 0.0

    def write(self, text: str) -> int:
        elapsed = time.monotonic() - self._start
        if elapsed >= self._next_due and (line := text.replace("\x1b[A", "").strip()):
            print(line, file=sys.stderr, flush=True)
            self._next_due = max(_LOG_TIME_RATIO * elapsed, _QUIET_SECONDS)
        return len(text)
