"""The steps of one analysis. Those that do not need each other run side by side, and are stored in turn."""

from __future__ import annotations

import sys
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from stmn._compute import Threads
from stmn._compute.resources import working_memory
from stmn._input.checks.messages import recording_warnings, warn
from stmn._notes import Refusal, holding_messages, say
from stmn._store.history import LEFT_OUT, add_sentences

if TYPE_CHECKING:
    from collections.abc import Callable

    from stmn._store.records import Result
    from stmn._study.call import Call

_BYTES_PER_CELL, _BYTES_PER_VALUE = 2000, 8  # a step held up to 2.8 GB for a million cells with 10⁸ counts


class Step(NamedTuple):
    """The private half of a tool, with its arguments. It reads the AnnData and does not change it."""

    description: str
    work: Callable[[], list[Result]]
    is_optional: bool = False
    """Whether the analysis goes on if the data cannot support it."""


def optional(description: str, run: Callable[..., list[Result]], *arguments: Any, **keywords: Any) -> Step:
    """An optional step that calls `run`."""
    return Step(description, partial(run, *arguments, **keywords), is_optional=True)


def run_steps(call: Call, *steps: Step | None) -> set[Step]:
    """Run and store steps that do not need each other, and give those that the data could support.

    Results and messages are the same, and come in the same order, whether or not the steps ran side by side.
    """
    wanted = [own for own in steps if own is not None]
    works = [own.work for own in wanted]
    if wanted:
        say(wanted[0].description, is_step=True)
    with Threads(call.n_jobs) as threads:
        if min(len(wanted), threads.count) > 1 and 2 * (step_bytes := _step_bytes(call)) <= working_memory():
            works = list(threads.map(_done_ahead, works, task_bytes=step_bytes))
    done = set()
    for number, (own, work) in enumerate(zip(wanted, works, strict=True)):
        if number:
            say(own.description, is_step=True)
        try:
            with recording_warnings():
                call.store(work())
            done.add(own)
        except Refusal as refusal:
            if not own.is_optional:
                raise
            warn(sentence := f"{own.description} was left out. {refusal}")
            add_sentences(call.adata, LEFT_OUT, [sentence])
    return done


def _step_bytes(call: Call) -> int:
    """A matrix on disk or on a cluster counts as too large, since every step would read it."""
    matrix = call.expression().matrix
    if call.client is not None or not (isinstance(matrix, np.ndarray) or sparse.issparse(matrix)):
        return sys.maxsize
    return _BYTES_PER_CELL * call.adata.n_obs + _BYTES_PER_VALUE * matrix.size


def _done_ahead(work: Callable[[], list[Result]]) -> Callable[[], list[Result]]:
    """Do the work in silence. What is returned gives its messages, and then its results or its refusal."""
    outcome: list[Result] | Exception
    with holding_messages() as messages:
        try:
            outcome = work()
        except Exception as error:  # noqa: BLE001  # `finish` raises it
            outcome = error

    def finish() -> list[Result]:
        for give in messages:
            give()
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    if not isinstance(outcome, list | Refusal):  # the other steps need not be waited for
        finish()
    return finish
