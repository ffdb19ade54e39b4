"""The sample sheet, as people type it and as spreadsheets save it."""

import csv
import os
import re
import unicodedata
from collections import Counter
from pathlib import Path

from stmn._input.cells.usual_columns import column_name
from stmn._input.checks.messages import closest, first_few
from stmn._notes import say
from stmn.io._samples import Input
from stmn.io._text import find_encoding

# The headings that each column may have, the likeliest first.
_HEADINGS = {
    "path": ("path", "file_path", "filepath", "file", "filename", "file_name", "folder", "directory", "input"),
    "name": ("name", "sample_name", "sample", "sample_id", "library_id", "id"),
    "condition": ("condition", "group", "treatment"),
}
_SEPARATORS = (",", ";", "\t", "|", " ")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u202a\u202c\x1a]")
_NO_VALUE = {"", "na", "n/a", "#n/a", "nan", "null", "?"}

_Rows = dict[int, dict[str, str]]
"""The cells of each row by column, under the number of its line."""


def read_sheet(sheet: Path) -> list[Input]:
    """The inputs that a sheet lists. Its other columns become their annotations, under lower-case names."""
    content = sheet.read_bytes()
    rows = _read_rows(sheet, content.decode(find_encoding(content, sheet), errors="replace"))
    paths = {line: _find_path(sheet, line, row["path"]) for line, row in rows.items()}
    columns = list(next(iter(rows.values())))
    if "condition" in columns and any(row["condition"] for row in rows.values()):
        _check_conditions(sheet, rows)
    elif others := [column for column in columns if column not in _HEADINGS]:
        say(f"The sheet has no column 'condition'. To compare by one of {first_few(others)}, give `groupby`.")

    filled = [column for column in columns if any(row[column] for row in rows.values())]
    return [
        Input(
            path=paths[line],
            name=row.get("name") or None,
            annotations={column: row[column] for column in filled if column not in ("path", "name")},
        )
        for line, row in rows.items()
    ]


def _read_rows(sheet: Path, text: str) -> _Rows:
    lines = re.split(r"\r*\n|\r", _INVISIBLE.sub("", text))
    start, separator = _find_header(sheet, lines)
    headings = _split(lines[start], separator)
    columns = _name_columns(sheet, headings)
    if separator == " ":
        lines = [line.strip() for line in lines]

    rows: _Rows = {}
    reader = csv.reader((f"{line}\n" for line in lines[start + 1 :]), delimiter=separator, skipinitialspace=True)
    end = start + 1
    for record in reader:
        line, end = end + 1, start + 1 + reader.line_num
        if any("\n" in cell.strip() and separator in cell for cell in record):
            msg = f"{sheet}, line {line}: a quotation mark is not closed."
            raise ValueError(msg)
        cells = [_trim(cell) for cell in record]
        filled = [cell for cell in cells if cell]
        is_comment = len(filled) == 1 and filled[0].startswith(("#", "```"))
        if not filled or is_comment or cells == headings:
            continue
        if stray := [cell for position, cell in enumerate(cells) if cell and position not in columns]:
            msg = (
                f"{sheet}, line {line}: {first_few(stray)} is in a column with no heading. Add one, or put quotes "
                f"around a value that contains {separator!r}."
            )
            raise ValueError(msg)
        rows[line] = {name: cells[position] if position < len(cells) else "" for position, name in columns.items()}
    if not rows:
        msg = f"{sheet} lists no sample under its header."
        raise ValueError(msg)
    return rows


def _find_header(sheet: Path, lines: list[str]) -> tuple[int, str]:
    """The line and the separator that give a column of paths and the most other known headings."""
    best, most = None, 0
    for separators in (_SEPARATORS[:-1], _SEPARATORS[-1:]):  # a title, too, has words between spaces
        for number, line in enumerate(lines):
            for separator in separators:
                found = _known_columns(_split(line, separator))
                if "path" in found and len(found) > most and (separator != " " or len(found) > 1):
                    best, most = (number, separator), len(found)
        if best is not None:
            return best
    first = next((line.strip() for line in lines if line.strip()), None)
    found_text = "It is empty." if first is None else f"Its first line is {first[:80]!r}."
    msg = f"{sheet} has no column 'path'. {found_text} It needs a header such as: path,name,condition"
    raise ValueError(msg)


def _split(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    try:
        return [_trim(cell) for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:  # binary, or far too long for a header
        return []


def _trim(cell: str) -> str:
    return unicodedata.normalize("NFC", re.sub(r"\s*\n\s*", " ", cell).replace("\xa0", " ").strip())


def _known_columns(headings: list[str]) -> dict[str, int]:
    """The position of each of `path`, `name` and `condition` that is there."""
    names = [column_name(heading) for heading in headings]
    positions = {
        column: [names.index(name) for alias in aliases for name in (alias, f"{alias}s") if name in names]
        for column, aliases in _HEADINGS.items()
    }
    return {column: found[0] for column, found in positions.items() if found}


def _name_columns(sheet: Path, headings: list[str]) -> dict[int, str]:
    columns = {position: name for position, heading in enumerate(headings) if (name := column_name(heading))}
    names = list(columns.values())
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        msg = f"{sheet} has several columns named {first_few(repeated)}. Keep one of each."
        raise ValueError(msg)
    return columns | {position: name for name, position in _known_columns(headings).items()}


def _check_conditions(sheet: Path, rows: _Rows) -> None:
    """Refuse a missing condition, and give each condition its commonest spelling."""

    def folded(text: str) -> str:
        return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")

    rarest_first = Counter(row["condition"] for row in rows.values()).most_common()[::-1]
    spellings = {folded(typed): typed for typed, _ in rarest_first}
    for line, row in rows.items():
        if folded(typed := row["condition"]) in _NO_VALUE:
            msg = f"{sheet}, line {line}: the condition is missing. Give one in every row, or in none."
            raise ValueError(msg)
        row["condition"] = spellings[folded(typed)]
        if row["condition"] != typed:
            say(f"The condition '{typed}' in line {line} of the sheet is taken as '{row['condition']}'.")


def _find_path(sheet: Path, line: int, typed: str) -> Path:
    """A relative path starts at the sheet's folder, or failing that at the current one."""
    if not typed:
        msg = f"{sheet}, line {line}: the path is missing. Fill it in, or delete the line."
        raise ValueError(msg)
    plain = os.path.expanduser(typed.strip("\"'“”‘’").replace("\\", "/"))
    spellings = [typed, plain, unicodedata.normalize("NFD", plain)]
    for path in (folder / spelling for folder in (sheet.parent, Path()) for spelling in spellings):
        if os.path.exists(path):  # unlike Path.exists, it is simply false for a name that no file could have
            return path
    expected = sheet.parent / plain
    beside = os.listdir(expected.parent) if os.path.isdir(expected.parent) else []
    msg = f"{sheet}, line {line}: there is no '{typed}' (looked for {expected}).{closest([expected.name], beside)}"
    raise ValueError(msg)
