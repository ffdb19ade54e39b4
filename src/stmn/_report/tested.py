"""Tables of tests, as the page holds them: the surest rows, and what was tested at all.

A table has a `part`, such as a type with a neighbour, and may have a `feature`: a gene, or a program after the genes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from stmn._report.packing import pack, pack_json

if TYPE_CHECKING:
    import pandas as pd


def tested_rows(
    table: pd.DataFrame, shown: pd.DataFrame, parts: list[dict[str, Any]], n_features: int, fdr: float
) -> dict[str, Any]:
    """What `readTests` in page/effects.js reads. `shown` are those rows of `table` that the page holds."""
    tested, is_tested = table[table["q_value"].notna()], np.zeros((len(parts), n_features), dtype=bool)
    if "feature" in table:
        is_tested[tested["part"], tested["feature"]] = True
    n_significant = int((tested["q_value"] <= fdr).sum())
    return {
        "parts": parts,
        "rows": pack_json({name: _plain(column) for name, column in shown.items()}),
        "is_tested": pack(is_tested, np.uint8),
        "n_tested": len(tested),
        "n_significant": n_significant,
        "is_cut": bool(n_significant > (shown["q_value"] <= fdr).sum()),
    }


def rounded(values: Any, digits: int = 3) -> list[float | None]:
    """Numbers of few digits, with `None` for NaN, which JSON lacks."""
    return [float(f"{value:.{digits}g}") if np.isfinite(value) else None for value in np.asarray(values, dtype=float)]


def _plain(column: pd.Series) -> list[Any]:
    if column.dtype.kind == "f":
        return rounded(column, 5)
    return column.astype(object).where(column.notna(), None).tolist()
