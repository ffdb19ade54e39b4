"""How a comparison records its tests: which was made, on which replicates, and what could not be tested."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._store.renaming import as_strings, present_names

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from anndata import AnnData

    from stmn._input.cells.design import StudyDesign
    from stmn._stats.contrasts import Contrast


@dataclass(frozen=True)
class MadeTests:
    """The tests of one comparison. A stratum is a domain, a cell type or all cells."""

    replicates: pd.Index
    rows: np.ndarray
    """For each set of cells that gave a value: its stratum, group, replicate and level."""
    is_used: np.ndarray
    """Contrasts × rows."""
    is_eligible: np.ndarray
    """Contrasts × replicates: whether the replicate has any cell in the contrast's conditions."""
    names: np.ndarray
    """Strata × contrasts, such as "paired". So are `reasons`."""
    reasons: np.ndarray
    """Why there is no test, or nothing."""
    levels: pd.Index
    """Of any interaction."""
    level_pairs: np.ndarray
    """Contrasts × 2, or × 0 without an interaction."""

    @classmethod
    def of(cls, design: StudyDesign, strata: Sequence[tuple[np.ndarray, Sequence[Contrast]]]) -> MadeTests:
        """From each stratum's rows of the design, and its contrasts in these."""
        rows = [np.insert(design.rows[own], 0, number, axis=1) for number, (own, _) in enumerate(strata)]
        is_used = [[np.isin(np.arange(len(own)), plan.rows) for plan in plans] for own, plans in strata]
        sides, replicates = design.sides(whole_trend=True), np.arange(len(design.replicate_names))
        return cls(
            design.replicate_names,
            np.concatenate(rows),
            np.hstack(is_used),
            np.array([np.isin(replicates, design.rows[first | second, 1]) for first, second in sides]),
            np.array([["none" if plan.reason else plan.test for plan in plans] for _, plans in strata], dtype=object),
            np.array([[plan.reason for plan in plans] for _, plans in strata], dtype=object),
            design.level_names,
            np.array(design.level_pairs, dtype=np.int64).reshape(len(design.contrasts), -1),
        )

    @property
    def record(self) -> dict[str, Any]:
        """To store."""
        texts = {"names": self.names.ravel().tolist(), "reasons": self.reasons.ravel().tolist()}
        return vars(self) | texts | ({} if len(self.levels) else {"levels": None, "level_pairs": None})

    def columns(self, strata: np.ndarray, contrasts: np.ndarray) -> dict[str, Any]:
        """What a table adds for rows of these strata and contrasts."""
        pairs = self.level_pairs[contrasts].T
        levels = {f"level_{side + 1}": pd.Categorical.from_codes(own, self.levels) for side, own in enumerate(pairs)}
        return {"test": self.names[strata, contrasts], **levels}


def read_tests(adata: AnnData, record: Mapping[str, Any]) -> MadeTests | None:
    """Those of a stored comparison. Releases before 0.4 recorded none."""
    if (stored := record.get("design")) is None:
        return None
    is_used = np.asarray(stored["is_used"])
    names, reasons = (
        np.array(as_strings(stored[name]), dtype=object).reshape(-1, len(is_used)) for name in ("names", "reasons")
    )
    return MadeTests(
        pd.Index(as_strings(stored["replicates"])),
        np.asarray(stored["rows"]),
        is_used,
        np.asarray(stored["is_eligible"]),
        names,
        reasons,
        present_names(adata, record, record["params"].get("interaction"), stored.get("levels", [])),
        np.asarray(stored.get("level_pairs", np.empty((len(is_used), 0), dtype=np.int64))),
    )
