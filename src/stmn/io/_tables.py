"""Tables of text, with any separator, encoding and decimal mark."""

from __future__ import annotations

import csv
import io
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from stmn._compute import progress_bar
from stmn._input.checks.messages import first_few
from stmn._matrix.rows import stack_chunks
from stmn._notes import count
from stmn.io._files import DamagedFileError, open_bytes, reading
from stmn.io._text import HEAD_BYTES, find_encoding

if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence
    from pathlib import Path

_SEPARATORS = ("\t", ";", ",", "|", " ")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|na|nan|", re.IGNORECASE)
_ID = re.compile(
    r"|x|v1|unnamed.*|(cell|entity|spot|bead)[\W_]?(id|name)?s?|barcodes?|id|name|index|fov", re.IGNORECASE
)
# Blank lines, comments, Excel's note of the separator, and a title in the first cell of a spreadsheet's row.
_BEFORE_TABLE = re.compile(r'[,;\s]*|"*(#|sep=).*|("[^"]*"|[^,;\t]*)(,+|;+|\t+)')
_ROUNDED_ID = re.compile(r"\d([.,]\d+)?E\+\d+", re.IGNORECASE)
_BLOCK_BYTES, _N_PROBED_ROWS = 1 << 24, 50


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
        lines = re.split(r"\r\n|\n|\r", head.decode(encoding, errors="replace").lstrip("\ufeff"))
        lines = lines[:-1] if len(head) == HEAD_BYTES and len(lines) > 2 else lines
        start = next((number for number, line in enumerate(lines) if not _BEFORE_TABLE.fullmatch(line)), None)
        if start is None:
            msg = f"{path} is empty."
            raise DamagedFileError(msg)
        probed = [line for line in lines[start : start + _N_PROBED_ROWS] if line.strip()]
        with reading(path):
            split = {own: list(csv.reader(probed, delimiter=own)) for own in _SEPARATORS}
        fitting = [own for own, rows in split.items() if len(rows[-1]) > 1 and len(rows[-1]) - len(rows[0]) in (0, 1)]
        separator = fitting[0] if fitting else max(split, key=lambda own: len(split[own][0]))
        first, *rows = split[separator]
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
        has_commas = any("," in cell and is_number(cell) for row in rows for cell in row)
        return cls(
            path,
            encoding,
            separator,
            "," if has_commas else ".",
            lines[:start],
            columns,
            has_header,
            start + has_header,
            rows,
        )

    def is_text(self, column: int) -> bool:
        """Whether over a tenth of a column's first rows are not numbers. Fewer are faults, and are reported as such."""
        return sum(not is_number(row[column]) for row in self.rows if column < len(row)) > len(self.rows) // 10

    def is_id(self, column: int) -> bool:
        """Whether a column is named as ids are. Their digits are text, and may be more than a number can hold."""
        name = self.columns[column]
        is_one_of_a_series = {"x": "y", "v1": "v2"}.get(name.lower()) in set(map(str.lower, self.columns))
        return bool(_ID.fullmatch(name)) and not is_one_of_a_series

    def chunks(self, size: int | None = None, *, as_text: bool = False) -> Iterator[pd.DataFrame]:
        """The rows, so many at a time or all at once, with ids as text."""
        names = list(range(len(self.columns)))
        with reading(self.path), open_bytes(self.path) as file:
            found = pd.read_csv(
                io.TextIOWrapper(file, self.encoding.replace("utf-8", "utf-8-sig")),
                sep=self.separator,
                decimal=self.decimal,
                skiprows=self.n_skipped,
                names=names,
                index_col=False,
                dtype=str if as_text else {n: str for n in names if self.is_id(n) and self.columns[n].lower() != "fov"},
                keep_default_na=not as_text,
                chunksize=size,
                low_memory=False,
            )
            for chunk in [found] if size is None else found:
                yield chunk.dropna(how="all").set_axis(self.columns, axis=1)

    def counts(self, label_columns: Sequence[int]) -> AnnData:
        """The numbers as a sparse matrix, a block at a time. The `label_columns` go to `obs` as text."""
        import pyarrow as pa
        from pyarrow import csv as arrow

        names = [str(n) for n in range(len(self.columns))]
        is_label = np.isin(np.arange(len(self.columns)), label_columns)
        if is_label.all() or not self.rows:
            msg = (
                f"{self.path} has no column of numbers under its headings {first_few(self.columns, 3)}. It needs one "
                "row of headings, with no title above and no units below, and then the counts."
            )
            raise DamagedFileError(msg)
        parsing = arrow.ParseOptions(
            delimiter=self.separator, invalid_row_handler=lambda row: "error" if row.text.strip() else "skip"
        )
        types = {name: pa.string() if label else pa.float32() for name, label in zip(names, is_label, strict=True)}
        layout = arrow.ReadOptions(
            column_names=names, skip_rows=self.n_skipped, encoding=self.encoding, block_size=_BLOCK_BYTES
        )
        labels = []
        with (
            reading(self.path),
            open_bytes(self.path) as file,
            progress_bar(f"Reading {self.path.name}", total=self.path.stat().st_size) as bar,
        ):
            numbers = arrow.ConvertOptions(column_types=types, decimal_point=self.decimal)

            def rows_of(batch: pa.RecordBatch) -> np.ndarray:
                values = np.array([batch[n].to_numpy(zero_copy_only=False) for n in np.flatnonzero(~is_label).tolist()])
                is_row = ~np.isnan(values).all(axis=0)  # a spreadsheet may leave rows of bare separators
                texts = {n: batch[n].to_pylist() for n in label_columns}
                labels.append(pd.DataFrame(texts, range(len(is_row)), dtype=object)[is_row])
                bar.update(getattr(file, "fileobj", file).tell() - bar.n)
                return values.T[is_row]

            genes = pd.DataFrame(index=pd.Index(np.array(self.columns, dtype=object)[~is_label]))
            counts = stack_chunks(map(rows_of, arrow.open_csv(file, layout, parsing, numbers)), len(genes))
            obs = pd.concat(labels, ignore_index=True).rename(index=str, columns=self.columns.__getitem__)
            return AnnData(counts, obs, genes)


def is_number(text: str) -> bool:
    """Whether this is a number or a missing one."""
    return bool(_NUMBER.fullmatch(text.strip()))


def read_table(path: Path, *, has_header: bool | None = None) -> pd.DataFrame:
    """A table of text or of Parquet, zipped or not."""
    with reading(path), open_bytes(path) as file:
        if file.read(4) == b"PAR1" or ".parquet" in path.suffixes:
            file.seek(0)
            return pd.read_parquet(io.BytesIO(file.read()))
    return next(Table.open(path, has_header=has_header).chunks())


def find_column(table: pd.DataFrame, file: Path, *names: str) -> str:
    """The first of these columns, in any letter case and with any punctuation."""
    if (found := column_named(table.columns, *names)) is None:
        msg = (
            f"{file} has no column {names[0]!r}: its columns are {first_few(table.columns, 8)}. Use the file as the "
            "vendor's software wrote it."
        )
        raise DamagedFileError(msg)
    return found


def column_named(columns: Sequence[str], *names: str) -> str | None:
    """`find_column`, with `None` for none. The exact spelling comes first."""
    plain = {re.sub(r"[\W_]", "", str(column)).lower(): column for column in columns[::-1]}
    found = (name if name in columns else plain.get(re.sub(r"[\W_]", "", name).lower()) for name in names)
    return next((column for column in found if column is not None), None)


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
            raise DamagedFileError(msg)
        if not names.is_unique:
            msg = f"{file} or its counts list the same cell more than once: {first_few(names[names.duplicated()], 3)}."
            raise DamagedFileError(msg)
    if len(missing := adata.obs_names[~adata.obs_names.isin(index)]):
        msg = (
            f"{file} has no position for {count(len(missing), 'barcode')} of the counts ({first_few(missing, 3)}). "
            "Check that both files are whole, and come from the same run."
        )
        raise DamagedFileError(msg)
    table = table.set_axis(index).loc[adata.obs_names, ~table.columns.duplicated()]
    positions = table[list(axes)].apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    if len(unknown := adata.obs_names[~np.isfinite(positions).all(axis=1)]):
        msg = f"{file} has no number in {first_few(axes)} for {first_few(unknown, 3)}. It may be cut short or damaged."
        raise DamagedFileError(msg)
    adata.obsm["spatial"] = positions
    adata.obs = table.drop(columns=[*axes, ids.name, ""], errors="ignore").rename(
        columns=lambda name: name.replace("/", "_")
    )
