"""The effects of neighbours and the gradients: the significant rows, each with its curve."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import pandas as pd

from stmn import get
from stmn._report.tested import rounded, tested_rows
from stmn.get._evidence import nearness_curves
from stmn.get._gradients import axis_label

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from stmn._report.contents import Contents, Step
    from stmn._report.programs import Programs

    Curves = Callable[[pd.DataFrame, str], Iterable[tuple[Any, pd.DataFrame]]]

MOST_ROWS = 2000
_COLUMNS = ("part", "feature", "effect", "lower", "upper", "q_value", "shape", "center", "width", "caution")


def effect_data(contents: Contents, programs: Programs) -> dict[str, Any] | None:
    """What page/effects.js draws of the effects of neighbours."""
    if (step := contents.step("neighbor_effects")) is None:
        return None

    def curves(rows: pd.DataFrame, kind: str) -> Iterable[tuple[Any, pd.DataFrame]]:
        is_module = rows[kind].str.fullmatch(r"module \d+") & (kind == "gene") & ("networks_key" in step.params)
        for own, name in ((rows[~is_module], kind), (rows[is_module].rename(columns={"gene": "module"}), "module")):
            yield from nearness_curves(contents.adata, step.params, own, name, contents.samples)

    note = "Means of cells at like distances, free of spill-over."
    data = _data(contents, programs, step, get.neighbor_effects, curves)
    return data | {"unit": "Counts per cell", "note": note}


def gradient_data(contents: Contents, programs: Programs) -> dict[str, Any] | None:
    """What page/effects.js draws of the gradients."""
    if (step := contents.step("gradients")) is None:
        return None

    def curves(rows: pd.DataFrame, kind: Any) -> Iterable[tuple[Any, pd.DataFrame]]:
        for cell_type, own in rows.groupby("cell_type"):
            options = {"cell_type": cell_type, "kind": kind, "key": step.key, "by_replicate": "group_1" in rows}
            found = get.gradient_curves(contents.adata, list(own[kind].unique()), **options)
            if "group_1" in rows:
                found = found.groupby([kind, "group", "distance"])["value"].mean().reset_index()
            by_name = dict(list(found.groupby(kind)))
            yield from ((index, by_name[name]) for index, name in own[kind].items() if name in by_name)

    axis, has_border = axis_label(contents.adata, step.key)
    is_counted = contents.expression is not None and contents.expression.unit.startswith("log-normalised")
    return _data(contents, programs, step, get.gradients, curves) | {
        "axis": axis,
        "has_border": has_border,
        "unit": "Counts per cell" if is_counted else "Expression",
        "note": "Means along the axis. A band is a 95% interval.",
    }


def _data(contents: Contents, programs: Programs, step: Step, read: Any, curves: Curves) -> dict[str, Any]:
    """Genes and programs, and how their effects differ between conditions, in one table."""
    tables = []
    for differences in (False, True):
        for kind in ("gene", "program"):
            with suppress(KeyError):  # which says that these were not tested
                table = read(contents.adata, fdr=1, kind=kind, differences=differences, key=step.key)
                tables.append((kind, table.assign(feature=programs.features(contents, table)).query("feature >= 0")))
    by = ["cell_type", "neighbor", "contrast"]
    whole = pd.concat([_with_contrast(table) for _, table in tables], keys=range(len(tables)))
    whole = whole.assign(neighbor=whole.get("neighbor", "")).sort_values("p_value", kind="stable")
    whole = whole.sort_values("contrast", key=lambda names: names != "", kind="stable")
    whole["part"] = (grouped := whole.groupby(by)).ngroup()
    has_types = bool(step.params.get("cell_type_key"))
    parts = [
        dict(zip(by, key, strict=True)) | ({} if has_types else {"cell_type": None}) for key in grouped.size().index
    ]

    is_shown = (whole["q_value"].rank(method="first") <= MOST_ROWS) & (whole["q_value"] <= contents.fdr)
    shown = whole.loc[is_shown, whole.columns.intersection(_COLUMNS)]
    found: dict[tuple[int, Any], list[dict[str, Any]]] = {}
    for number, (kind, table) in enumerate(tables):
        rows = table.loc[[index for own, index in shown.index if own == number]]
        with suppress(KeyError):  # the columns or values that a curve needs have been removed
            found |= {(number, index): _lines(curve) for index, curve in (curves(rows, kind) if len(rows) else [])}
    shown = shown.assign(curves=pd.Series([found.get(index, []) for index in shown.index], shown.index, dtype=object))
    return tested_rows(whole, shown, parts, len(contents.genes) + len(programs.rows), contents.fdr)


def _with_contrast(table: pd.DataFrame) -> pd.DataFrame:
    if "group_1" not in table:
        return table.assign(contrast="")
    return table.assign(contrast=table["group_2"].astype(str) + " against " + table["group_1"].astype(str))


def _lines(curve: pd.DataFrame) -> list[dict[str, Any]]:
    names = {"distance": "x", "value": "y", "lower": "lower", "upper": "upper"}
    groups = curve.groupby("group", sort=False) if "group" in curve else [("", curve)]
    return [
        {"name": name} | {short: rounded(own[column], 4) for column, short in names.items() if column in own}
        for name, own in groups
    ]
