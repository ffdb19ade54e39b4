"""R's saved values. `rdata` parses them; only the parts that are asked for are converted, so functions do no harm."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, parse_data
from rdata.parser._parser import parse_r_object_info
from rdata.parser._xdr import ParserXDR

from stmn.io._files import Allowance, UnreadableFileError, reading

if TYPE_CHECKING:
    from collections.abc import Iterator
    from pathlib import Path

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}
_STRINGS, _LIST, _RAW = 16, 19, 24  # as R numbers its types
_PARTS_OF_CODE = (2, 6, 21, 239, 240, 243, 244)  # the types that compiled code stores in a way of its own
# Types that rdata lacks, with ones that are stored alike: the base namespace, an unbound value, an attached package,
# and a list with attributes in compiled code.
_STORED_ALIKE = {250: 253, 252: 253, 248: 249, 239: 240}
_BYTES_PER_VALUE, _BYTES_PER_STRING = 400, 64  # in Python's memory


@dataclass(frozen=True)
class RValue:
    """A value of R. Whatever it lacks is an empty `RValue`, which is false."""

    node: Any = None

    @classmethod
    def of(cls, node: Any) -> RValue:
        """Follow a reference. A slot that is `NULL` holds a symbol."""
        node = node and (node.referenced_object or node)
        return cls(None if node is None or node.info.type.name in ("NIL", "NILVALUE", "SYM") else node)

    def __bool__(self) -> bool:
        return self.node is not None

    def __getitem__(self, name: str) -> RValue:
        """A slot or an attribute."""
        return dict(_pairs(self.node and self.node.attributes)).get(name, RValue())

    @property
    def class_name(self) -> str:
        """Its first class, if it has one."""
        return next(iter(self["class"].array()), "")

    def items(self) -> list[tuple[str, RValue]]:
        """The entries of a list or an environment. Those without a name are numbered from 1."""
        match self.node and self.node.info.type.name:
            case "VEC":
                names = list(self["names"].array()) or [""] * len(self.node.value)
                entries = enumerate(zip(names, self.node.value, strict=True), 1)
                return [(name or str(number), RValue.of(node)) for number, (name, node) in entries]
            case "ENV":
                chains = [self.node.value.frame, *(self.node.value.hash_table.value or [])]
                return [pair for chain in chains for pair in _pairs(chain)]
            case "LIST":
                return list(_pairs(self.node))
        return []

    def item(self, name: str) -> RValue:
        """The entry of this name."""
        return dict(self.items()).get(name, RValue())

    def array(self) -> np.ndarray:
        """A vector or a matrix, which is masked where whole numbers or flags are missing. Empty for anything else."""
        if not self or self.node.info.type.name not in ("LGL", "INT", "REAL", "STR"):
            return np.empty(0)
        values = self.node.value
        if isinstance(values, list):
            values = np.array([_decoded(own.value, own.info.gp) for own in values], dtype=object)
        return values.reshape(shape, order="F") if len(shape := self["dim"].array().astype(int)) else values

    def table(self) -> pd.DataFrame:
        """The plain columns of a `data.frame`, or of Bioconductor's `DataFrame`."""
        names = (self["row.names"] or self["rownames"]).array()
        if np.ma.is_masked(names):  # only the number of rows is stored
            names = np.arange(1, abs(names[1]) + 1)
        columns = {}
        for name, column in (self["listData"] or self).items():
            if (values := column.array()).ndim != 1 or not len(values):
                continue
            if column["levels"]:
                levels = pd.Index(column["levels"].array())
                codes = pd.Categorical.from_codes(np.ma.filled(values, 0) - 1, range(len(levels)))
                columns[name] = pd.Categorical(
                    codes.map(pd.Series(levels), na_action="ignore"), levels.dropna().unique()
                )
            elif values.dtype == object:
                columns[name] = pd.Categorical(values)
            elif np.ma.is_masked(values):
                numbers = np.ma.filled(values.astype(float), np.nan)
                columns[name] = pd.array(numbers, dtype="boolean") if values.dtype == bool else numbers
            else:
                columns[name] = np.asarray(values)
        return pd.DataFrame(columns, pd.Index(names.astype(str), dtype=object) if len(names) else None)


def _pairs(node: Any) -> Iterator[tuple[str, RValue]]:
    while node is not None and node.info.type.name == "LIST":
        if node.tag is not None:
            yield (
                (node.tag.referenced_object or node.tag).value.value.decode(errors="replace"),
                RValue.of(node.value[0]),
            )
        node = node.value[1]


def _decoded(text: bytes | None, flags: int) -> str | None:
    return None if text is None else text.decode("latin-1" if flags & CharFlags.LATIN1.value else "utf-8", "replace")


def read_r_file(path: Path) -> RValue:
    """What `saveRDS` wrote, or the list of what `save` wrote."""
    with reading(path), path.open("rb") as stored:
        file = stored
        while (unzip := _COMPRESSIONS.get(file.peek(2)[:2])) is not None:  # GEO zips an .rds once more
            file = unzip(file)
        start = file.read(2)
        if start == b"RD":
            start = file.read(5)[3:]
        allowance = Allowance(path)
        if start == b"X\n":
            parsed = _StreamParser(file, allowance).parse_all()
            file.read(1)  # the checksum is tested at the end
            return RValue.of(parsed.object)
        if re.fullmatch(rb"[AB][\r\n]", start) and file.peek(1)[:1] in b"\n23\x02\x03":
            content = start + b"".join(allowance.blocks(file))
            return RValue.of(parse_data(content, extension=".rds").object)
    msg = f"{path} was not written by R's `saveRDS` or `save`, with gzip, bzip2 or xz. Save it again with `saveRDS`."
    raise UnreadableFileError(msg)


class _StreamParser(ParserXDR):
    """rdata's own unpacks the whole file first, makes an object of each string, and lacks some of R's types."""

    def __init__(self, file: IO[bytes], allowance: Allowance) -> None:
        super().__init__(memoryview(b""), expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
        self.stream, self.allowance = file, allowance
        self.read_ahead: list[int] = []

    def parse_string(self, length: int) -> bytes:
        self.allowance.spend(length)
        if len(content := self.stream.read(max(length, 0))) != length:
            msg = "it ends in the middle of a value"
            raise EOFError(msg)
        return content

    def parse_int(self) -> int:
        return self.read_ahead.pop() if self.read_ahead else int.from_bytes(self.parse_string(4), signed=True)

    def _parse_array_values(self, dtype: Any, length: int) -> np.ndarray:
        stored = np.dtype(dtype).newbyteorder(">")
        return np.frombuffer(self.parse_string(length * stored.itemsize), stored).astype(dtype)

    def parse_R_object(self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None) -> Any:
        if info_int in _PARTS_OF_CODE:
            return super().parse_R_object(reference_list, bytecode_rep_list, _STORED_ALIKE.get(info_int, info_int))
        flags, values = self.parse_int(), None
        reference_list = [] if reference_list is None else reference_list
        if flags & 0xFF == _STRINGS:
            self.allowance.spend((length := self.parse_int()) * _BYTES_PER_STRING)
            values = np.array([self._parse_text() for _ in range(length)], dtype=object)
        elif flags & 0xFF == _RAW:
            self.parse_string(self.parse_int())
        else:
            if flags & 0xFF == _LIST:
                self.read_ahead.append(self.parse_int())
            self.allowance.spend(_BYTES_PER_VALUE * (1 + sum(self.read_ahead)))
            self.read_ahead.append(_STORED_ALIKE.get(flags, flags))
            return super().parse_R_object(reference_list, bytecode_rep_list)
        info = parse_r_object_info(flags)
        return RObject(
            info, values, self.parse_R_object(reference_list, bytecode_rep_list) if info.attributes else None
        )

    def _parse_text(self) -> str | None:
        flags, length = self.parse_int(), self.parse_int()
        return _decoded(None if length < 0 else self.parse_string(length), flags >> 12)
