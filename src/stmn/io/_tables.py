"""Tables of text, with any separator, encoding and decimal mark."""

from __future__ import annotations

import csv
import io
import re
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from anndata import AnnData

from stmn._compute import progress_bar
from stmn._input.checks.messages import first_few
from stmn._matrix.rows import stack_chunks
from stmn._notes import count
from stmn.io._files import UnreadableFileError, contents, open_bytes, reading
from stmn.io._text import HEAD_BYTES, find_encoding

if TYPE_CHECKING:
    from collections.abc import Collection, Iterator, Sequence
    from pathlib import Path

_SEPARATORS = ("\t", ";", ",", "|", " ")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|na|nan|", re.IGNORECASE)
_ID = re.compile(
    r"|x|v1|unnamed.*|(cell|entity|spot|bead)[\W_]?(id|name)?s?|barcodes?|id|name|index|fov", re.IGNORECASE
)
# Blank lines, comments, Excel's note of the separator, and a title in the first cell of a spreadsheet's row.
_BEFORE_TABLE = re.compile(r'[,;\s]*|"*(#|sep=).*|("[^"]*"|[^,;\t]*)(,+|;+|\t+)')
_ROUNDED_ID = re.compile(r"\d([.,]\d+)?E\+\d+", re.IGNORECASE)
_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None"]
_BLOCK_BYTES, _N_PROBED_ROWS, _MOST_PROBED_LINES = 1 << 20, 50, 10_000
_MOST_COLUMNS, _LONGEST_HEADER, _LONGEST_ROW, _BYTES_PER_COLUMN = 1_000_000, 32_000_000, 1_000_000, 32


@dataclass(frozen=True)
class Table:
    """The form of a table, from its first rows."""

    path: Path
    encoding: str
    separator: str
    decimal: str
    comments: list[str]
    columns: list[str]
    """The headings, or numbers from "0" if there are none. Row names with no heading get an empty one."""
    has_header: bool
    n_skipped: int
    rows: list[list[str]]

    @classmethod
    def open(cls, path: Path, *, has_header: bool | None = None) -> Table:
        """Tell the form. By default, the first row is a header if it has text where the second has a number."""
        with reading(path), open_bytes(path) as file:
            head = file.read(HEAD_BYTES)
        encoding = find_encoding(head, path)
        comments, probed = _first_lines(path, encoding)
        if not probed:
            msg = f"{path} is empty."
            raise UnreadableFileError(msg)
        with reading(path):
            separator = _find_separator(probed)
            if len(probed) > 2 and separator not in probed[0]:
                while any(separator in line for line in probed[1:3]) and separator not in probed[0]:  # a title
                    comments.append(probed.pop(0))
                    while probed and _BEFORE_TABLE.fullmatch(probed[0]):
                        comments.append(probed.pop(0))
            first, *rows = csv.reader(filter(str.strip, probed), delimiter=separator)
        if has_header is None:
            pairs = zip(first[::-1], rows[0][::-1], strict=False) if rows else ()
            has_header = (
                not rows
                or len(first) < len(rows[0])
                or first[0] == ""
                or any(is_number(b) and not is_number(a) for a, b in pairs)
            )
        rows = rows if has_header else [first, *rows]
        width = max(len(first), len(rows[0]) if rows else 0)
        columns = (
            [""] * (width - len(first)) + [name.strip() for name in first]
            if has_header
            else list(map(str, range(width)))
        )
        if width > _MOST_COLUMNS:
            msg = f"{path} has {width:,} columns, and the limit is {_MOST_COLUMNS:,}. Save it with the cells in rows."
            raise UnreadableFileError(msg)
        decimal = "," if any("," in cell and is_number(cell) for row in rows for cell in set(row)) else "."
        return cls(path, encoding, separator, decimal, comments, columns, has_header, len(comments) + has_header, rows)

    @cached_property
    def _n_words(self) -> np.ndarray:
        n_words = np.zeros(len(self.columns), dtype=int)
        for row in self.rows:
            if words := {cell for cell in set(row) if not is_number(cell)}:
                n_words[[n for n, cell in enumerate(row[: len(n_words)]) if cell in words]] += 1
        return n_words

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        longest = max(_LONGEST_ROW, _BYTES_PER_COLUMN * len(self.columns), 2 * sum(map(len, self.columns)))
        with reading(self.path), open_bytes(self.path) as file:
            yield io.BufferedReader(_ShortLines(file, self.path, longest * len("  ".encode(self.encoding)) // 2))

    def is_text(self, column: int) -> bool:
        """Whether over a tenth of a column's first rows are not numbers. Fewer are faults, and are reported as such."""
        return bool(self._n_words[column] > len(self.rows) // 10)

    def is_id(self, column: int) -> bool:
        """Whether a column is named as ids are. Their digits are text, and may be more than a number can hold."""
        if not _ID.fullmatch(name := self.columns[column]):
            return False
        following = {"x": "y", "v1": "v2"}.get(name.lower())
        return following is None or following not in map(str.lower, self.columns)

    def chunks(
        self, size: int | None = None, *, as_text: bool = False, labels: Collection[str] = ()
    ) -> Iterator[pd.DataFrame]:
        """The rows, so many at a time or all at once. Ids are text, and the columns `labels` are categories."""
        numbers = range(len(self.columns))
        types: dict[int, Any] = {
            n: str for n in numbers if as_text or (self.is_id(n) and self.columns[n].lower() != "fov")
        }
        categories = {n: "category" for n in numbers if self.columns[n] in labels}
        with self._open() as file:
            found = pd.read_csv(
                self._as_text(file),
                sep=self.separator,
                decimal=self.decimal,
                skiprows=self.n_skipped,
                names=list(numbers),
                index_col=False,
                dtype=types | dict.fromkeys(categories, object),  # pandas 3 would read categories as numbers
                keep_default_na=False,  # flies have a gene called nan
                na_values={n: _MISSING for n in numbers if not as_text and n not in categories},
                chunksize=size,
                low_memory=False,
            )
            for chunk in [found] if size is None else found:
                filled = chunk.dropna(how="all", subset=[n for n in numbers if n not in categories])
                yield filled.astype(categories).set_axis(self.columns, axis=1)

    def ragged_rows(self) -> list[list[str]]:
        """All rows that are not empty, as text. They may differ in length."""
        with self._open() as file:
            lines = islice(self._as_text(file), self.n_skipped, None)
            rows = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
            return [
                cells
                for row in rows
                if any(cells := [" ".join(cell.split()) for cell in row]) and not cells[0].startswith(("#", "```"))
            ]

    def counts(self, label_columns: Sequence[int]) -> AnnData:
        """The numbers as a sparse matrix, a block at a time. The `label_columns` go to `obs` as text."""
        is_label = np.isin(np.arange(len(self.columns)), label_columns)
        if is_label.all() or not self.rows:
            msg = (
                f"{self.path} has no column of numbers under its headings {first_few(self.columns, 3)}. It needs one "
                "row of headings, with no title above and no units below, and then the counts."
            )
            raise UnreadableFileError(msg)
        labels = []
        with self._open() as file, progress_bar(f"Reading {self.path.name}", total=self.path.stat().st_size) as bar:
            text = self._as_text(file)
            for _ in range(self.n_skipped):
                text.readline()

            def rows_of(lines: list[str]) -> np.ndarray:
                fields = self._fields(lines)
                places = np.arange(len(fields)).reshape(-1, len(is_label))
                values = self._numbers(fields.filter(np.tile(~is_label, len(places)))).reshape(-1, (~is_label).sum())
                is_row = ~np.isnan(values).all(axis=1)  # a spreadsheet may leave rows of bare separators
                texts = {n: fields.take(places[is_row, n]).to_pylist() for n in label_columns}
                labels.append(pd.DataFrame(texts, range(is_row.sum()), dtype=object))
                bar.update(file.raw.n_stored_bytes - bar.n)  # type: ignore[attr-defined]
                return values if is_row.all() else values[is_row]

            genes = pd.DataFrame(index=pd.Index(np.array(self.columns, dtype=object)[~is_label]))
            counts = stack_chunks(map(rows_of, iter(partial(text.readlines, _BLOCK_BYTES), [])), len(genes))
            obs = pd.concat(labels, ignore_index=True).rename(index=str, columns=self.columns.__getitem__)
            return AnnData(counts, obs, genes)

    def _as_text(self, file: IO[bytes]) -> io.TextIOWrapper:
        return io.TextIOWrapper(file, self.encoding.replace("utf-8", "utf-8-sig"))

    def _fields(self, lines: list[str]) -> pa.Array:
        """All fields in one array. Readers that keep each column apart take quadratic time on wide tables."""
        lines = [line.rstrip("\n") for line in lines if not line.isspace()]
        rows = pc.split_pattern(pa.array(lines, pa.string()), self.separator)
        if (pc.list_value_length(rows).to_numpy() == len(self.columns)).all():
            return pc.utf8_trim(rows.flatten(), '"') if any('"' in line for line in lines) else rows.flatten()
        rows = list(csv.reader(lines, delimiter=self.separator))  # a separator may stand between quotes
        if faulty := next((row for row in rows if len(row) != len(self.columns)), None):
            msg = (
                f"{self.path} has {len(self.columns):,} columns, but {len(faulty):,} in the row that starts with "
                f"{faulty[0][:40]!r}. Correct that row, or check that the file is whole."
            )
            raise UnreadableFileError(msg)
        return pa.array(rows).flatten()

    def _numbers(self, fields: pa.Array) -> np.ndarray:
        fields = fields if self.decimal == "." else pc.replace_substring(fields, self.decimal, ".")
        with suppress(pa.ArrowInvalid):
            return fields.cast(pa.float32()).to_numpy()
        fields = pc.utf8_trim_whitespace(fields)
        fields = pc.if_else(pc.is_in(fields, pa.array(_MISSING)), "nan", fields)
        if words := [field for field in fields.unique().to_pylist() if not is_number(field)]:
            msg = f"{self.path} has {first_few(words, 3)} among its numbers. Correct these, or remove their rows."
            raise UnreadableFileError(msg)
        return fields.cast(pa.float32()).to_numpy()


class _ShortLines(io.RawIOBase):
    """A file that is refused at the first line over `longest` bytes, before a parser has gathered all of it."""

    def __init__(self, file: IO[bytes], path: Path, longest: int) -> None:
        self.file, self.path, self.longest, self.line_bytes, self.n_stored_bytes = file, path, longest, 0, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        block = self.file.read(min(len(buffer), 1 << 18))
        end = max(block.rfind(b"\n"), block.rfind(b"\r"))
        self.line_bytes = self.line_bytes + len(block) if end < 0 else len(block) - end
        _check_line(self.path, self.line_bytes, self.longest)
        buffer[: len(block)], self.n_stored_bytes = block, getattr(self.file, "fileobj", self.file).tell()
        return len(block)


def _check_line(path: Path, length: int, longest: int) -> None:
    if length > longest:
        msg = f"{path} has a line of over {longest / 1e6:.0f} MB, which is past the limit. Check that it is a table."
        raise UnreadableFileError(msg)


def _first_lines(path: Path, encoding: str) -> tuple[list[str], list[str]]:
    """The lines above a table, and its own first ones."""
    comments: list[str] = []
    lines: list[str] = []
    size = 0
    with reading(path), open_bytes(path) as file:
        text = io.TextIOWrapper(file, encoding, errors="replace")
        for line in islice(iter(partial(text.readline, _LONGEST_HEADER + 1), ""), _MOST_PROBED_LINES):
            line, size = line.rstrip("\n").lstrip("\ufeff"), size + len(line)
            n_fields = 1 + sum(map(line.count, _SEPARATORS))
            _check_line(path, len(line), min(_LONGEST_HEADER, max(_LONGEST_ROW, 200 * n_fields)))
            (lines if lines or not _BEFORE_TABLE.fullmatch(line) else comments).append(line)
            if len(lines) == _N_PROBED_ROWS or (size > HEAD_BYTES and len(lines) > 2) or size > 4 * _LONGEST_HEADER:
                break
    return comments, lines


def _find_separator(lines: list[str]) -> str:
    """That which gives the first and the last line equally many fields, or else the last one the most."""
    lines = [re.sub(r'"[^"]*"', "", line) for line in lines if line.strip()]
    first, last = ({own: line.count(own) for own in _SEPARATORS} for line in (lines[0], lines[-1]))
    fitting = [own for own in _SEPARATORS[:-1] if last[own] and last[own] - first[own] in (0, 1) and first[own]]
    common = [own for own in _SEPARATORS[:-1] if sum(own in line for line in lines) > len(lines) / 2]
    is_spaced = first[" "] and last[" "] - first[" "] in (0, 1) and not any(first[own] for own in common)
    return (fitting or [" "] * bool(is_spaced) or common or [max(first, key=first.__getitem__)])[0]


def is_number(text: str) -> bool:
    """Whether this is a number or a missing one."""
    return bool(_NUMBER.fullmatch(text.strip()))


def read_table(path: Path, *, has_header: bool | None = None) -> pd.DataFrame:
    """A table of text or of Parquet, zipped or not."""
    with reading(path), open_bytes(path) as file:
        if file.read(4) == b"PAR1" or ".parquet" in path.suffixes:
            return pd.read_parquet(io.BytesIO(contents(path)))
    return next(Table.open(path, has_header=has_header).chunks())


def find_column(table: pd.DataFrame, file: Path, *names: str) -> str:
    """The first of these columns, in any letter case and with any punctuation."""
    if (found := column_named(table.columns, *names)) is None:
        msg = (
            f"{file} has no column {names[0]!r}: its columns are {first_few(table.columns, 8)}. Use the file as the "
            "vendor's software wrote it."
        )
        raise UnreadableFileError(msg)
    return found


def column_named(columns: Sequence[str], *names: str) -> str | None:
    """`find_column`, with `None` for none. The exact spelling comes first."""
    plain = {plain_heading(str(column)): column for column in columns[::-1]}
    found = (name if name in columns else plain.get(plain_heading(name)) for name in names)
    return next((column for column in found if column is not None), None)


def plain_heading(heading: str) -> str:
    """In lower case, and without punctuation."""
    return re.sub(r"[\W_]", "", heading).lower()


def add_positions(adata: AnnData, table: pd.DataFrame, ids: pd.Series, axes: Sequence[str], file: Path) -> None:
    """Match the rows of a table to the cells by their `ids`. Its other columns join `obs`."""
    # Early Xenium versions store the ids as bytes or as numbers.
    index = pd.Index([name.decode() if isinstance(name, bytes) else str(name).strip() for name in ids], dtype=object)
    for names in (index, adata.obs_names):
        if len(rounded := names[:100][names[:100].str.fullmatch(_ROUNDED_ID)]):
            msg = (
                f"In or beside {file}, a spreadsheet has rounded the cells' ids, as in {rounded[0]!r}. Use the "
                "original files."
            )
            raise UnreadableFileError(msg)
        if not names.is_unique:
            msg = f"{file} or its counts list the same cell more than once: {first_few(names[names.duplicated()], 3)}."
            raise UnreadableFileError(msg)
    if len(missing := adata.obs_names[~adata.obs_names.isin(index)]):
        msg = (
            f"{file} has no position for {count(len(missing), 'barcode')} of the counts ({first_few(missing, 3)}). "
            "Check that both files are whole, and come from the same run."
        )
        raise UnreadableFileError(msg)
    table = table.set_axis(index).loc[adata.obs_names, ~table.columns.duplicated()]
    positions = table[list(axes)].apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    if len(unknown := adata.obs_names[~np.isfinite(positions).all(axis=1)]):
        msg = f"{file} has no number in {first_few(axes)} for {first_few(unknown, 3)}. Correct these rows."
        raise UnreadableFileError(msg)
    adata.obsm["spatial"] = positions
    adata.obs = table.drop(columns=[*axes, ids.name, ""], errors="ignore")
