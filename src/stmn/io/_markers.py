"""Lists of marker genes by cell type, as people type them and as Seurat and Scanpy save them."""

import json
import re
from itertools import zip_longest
from pathlib import Path

import pandas as pd

from stmn._input.checks.messages import first_few, warn
from stmn._notes import count, say
from stmn.io._files import UnreadableFileError, contents, reading
from stmn.io._tables import Table, column_named, is_number, plain_heading

# Headings, as `plain_heading` gives them, the likeliest first.
_GENE = (
    "(official|marker)?(gene)?symbols?",
    "(marker)?(genes?|features?)(names?|list)?|markers?",
    "names|geneid|genesymbolmore1",
)
_TYPE = (
    "cell(types?|names?)(name)?",
    "annotation|types?|label|(sub)?class|lineage|population",
    "(seurat)?clusters?|group|ident|name",
)
_FOLD = ("avg_log2FC", "avg_logFC", "logfoldchanges", "log2FoldChange", "log2FC", "logFC", "summary.logFC", "avg_diff")
_Q_VALUE = ("p_val_adj", "pvals_adj", "padj", "FDR", "adj.P.Val", "q_value")
_LEVEL, _MOST_TESTED_MARKERS = 0.05, 50  # a test lists thousands of genes, of which only the first mark a type
_LIKE_A_GENE = re.compile(r"(?=.*\d)[A-Za-z][\w.-]{1,8}|[A-Z][A-Z-]{2,7}|[A-Z][a-z]{2,4}|ENS\w+")
_REMARKS = r"(remark|comment|note|reference|source|description)s?"
_NO_VALUE = ("", "NA", "N/A", "#N/A", "NaN", "-")


def read_markers(path: str | Path) -> dict[str, list[str]]:
    """Each type's genes, from JSON or from a table with a row for each gene, or a row or a column for each type.

    Of a table of tests, these are each type's best genes that are significantly higher in it.
    """
    path = Path(path).expanduser()
    if ".json" in path.suffixes:
        with reading(path):
            pairs = [
                (name, own if isinstance(own, str) else " ".join(own))
                for name, own in json.loads(contents(path)).items()
            ]
    else:
        pairs = _pairs(Table.open(path, has_header=False), path)
    markers: dict[str, list[str]] = {}
    for name, text in pairs:
        if name not in _NO_VALUE and (
            genes := [own for own in re.split(r"[\s,;|'\"\[\]]+", text) if own not in _NO_VALUE]
        ):
            markers.setdefault(name, []).extend(genes)
    if not markers or all(is_number(gene) for genes in markers.values() for gene in genes):
        msg = f"{path} lists no marker genes. Give it the columns 'cell_type' and 'gene', or a column for each type."
        raise UnreadableFileError(msg)
    say(f"Read the markers of {count(len(markers), 'type')} from {path.name}: {first_few(markers)}.")
    return {name: list(dict.fromkeys(genes)) for name, genes in markers.items()}


def _pairs(form: Table, path: Path) -> list[tuple[str, str]]:
    """A type and the text of a cell with its genes, for each such cell."""
    rows = form.ragged_rows() or [[""]]
    start = next((n for n, row in enumerate(rows[:5]) if _heading(row, _TYPE) and _heading(row, _GENE)), 0)
    first, *rows = rows[start:]
    rows = [row for row in rows if row != first]
    is_uniform = len({len(row) for row in rows}) == 1
    if is_uniform and len(rows[0]) == len(first) + 1 and _heading(first, _TYPE):  # R's row names have no heading
        first = ["", *first]
    cells = pd.DataFrame(zip_longest(first, *rows, fillvalue=""), dtype=object).T
    cells = cells.loc[:, (cells != "").any() & ~cells.iloc[0].str.fullmatch(_REMARKS, case=False)]
    table = cells[1:].set_axis(list(cells.iloc[0]), axis=1)
    kind, gene = _heading(table.columns, _TYPE), _heading(table.columns, _GENE)
    fold, q_value = column_named(table.columns, *_FOLD), column_named(table.columns, *_Q_VALUE)
    if fold or q_value:
        table, gene = table.loc[:, ~table.columns.duplicated()], "" if gene is None and "" in table else gene
        if kind is None or gene is None:
            msg = f"{path} is a table of tests, but lacks a column 'cluster' or 'gene'. It has {first_few(first, 10)}."
            raise UnreadableFileError(msg)
        table = _best_tested(table, kind, fold, q_value, path)
    is_ragged = not (fold or q_value) and list(table.columns[:3]) == [kind, gene, ""]  # a type's genes fill its row
    if kind is not None and gene is not None and not is_ragged:
        table = table.loc[:, ~table.columns.duplicated()]
        names = table[kind].where(table[kind] != "").ffill().fillna("")  # merged cells of a spreadsheet
        return list(zip(names, table[gene], strict=True))

    if table.shape[1] > 1 and table.iloc[:, 1:].isin(["0", "1", "0.0", "1.0", "TRUE", "FALSE"]).all(axis=None):
        is_marker = table.set_index(table.iloc[:, 0]).iloc[:, 1:].isin(["1", "1.0", "TRUE"])
        return [(name, own) for name, column in is_marker.items() for own in column.index[column]]
    cells = cells.loc[:, ~cells[1:].map(is_number).all() | (cells[1:] == "").all()]  # numbers of rows, or scores
    if cells.shape[1] == 2 and (repeats := cells.apply(lambda own: own[own != ""].duplicated().mean())).max() > 0.25:
        names, genes = cells[repeats.idxmax()], cells[repeats.idxmin()]
        has_header = names.iloc[0] not in set(names[1:]) and not _LIKE_A_GENE.fullmatch(genes.iloc[0])
        return list(zip(names, genes, strict=True))[has_header:]
    if cells.shape[1] > 1 and (kind is not None or _gene_share(cells.iloc[0, 1:]) > _gene_share(cells.iloc[1:, 0])):
        cells = cells[1 if kind is not None else 0 :].T
    return [(column.iloc[0], text) for _, column in cells.items() for text in column[1:]]


def _heading(headings: list[str] | pd.Index, patterns: tuple[str, ...]) -> str | None:
    return next((name for pattern in patterns for name in headings if re.fullmatch(pattern, plain_heading(name))), None)


def _gene_share(cells: pd.Series) -> float:
    words = [re.split(r"[,;]", cell)[0] for cell in cells if cell not in _NO_VALUE]
    return sum(bool(_LIKE_A_GENE.fullmatch(word)) for word in words) / max(len(words), 1)


def _best_tested(table: pd.DataFrame, kind: str, fold: str | None, q_value: str | None, path: Path) -> pd.DataFrame:
    def numbers(column: str | None, default: float) -> pd.Series:
        text = pd.Series(str(default), table.index) if column is None else table[column]
        values = pd.to_numeric(text.str.replace(",", ".").str.replace("−", "-"), errors="coerce")
        if len(words := text[values.isna() & ~text.isin(_NO_VALUE)]):
            msg = f"{path}: the column {column!r} must hold numbers, but has {first_few(words, 3)}."
            raise UnreadableFileError(msg)
        return values

    ranks = pd.DataFrame({"q": numbers(q_value, 0), "fall": -numbers(fold, 1)}).query(f"q <= {_LEVEL} and fall < 0")
    best = table.loc[ranks.sort_values(["q", "fall"], kind="stable").index]
    if len(lacking := table[kind][~table[kind].isin(best[kind])].unique()):
        warn(f"{path.name} has no gene that is significantly higher in {first_few(lacking)}.")
    order = pd.Index(table[kind].unique())
    return best.groupby(kind).head(_MOST_TESTED_MARKERS).sort_values(kind, key=order.get_indexer, kind="stable")
