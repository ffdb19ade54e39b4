"""Text as spreadsheets and other programs save it."""

import codecs
import re
from pathlib import Path

from stmn._input.checks.messages import first_few
from stmn._notes import say
from stmn.io._files import UnreadableFileError

HEAD_BYTES = 1 << 22
"""How much of a large table is looked at to tell its form."""
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Read as Windows-1252, other code pages give rare symbols, capitals inside words, or long runs of accented letters.
_NOT_WESTERN = re.compile(r"[^\x00-\x7fÀ-ÿœµ°±\xa0–—‘’“”]|[a-z][À-ÖØ-Þ]|[^\x00-\x7f\xa0]{3}")
_SAVE_AS = "Save it as 'CSV UTF-8'."


def find_encoding(content: bytes, path: Path) -> str:
    """The encoding of a file that starts with `content`, or an error if it cannot be told."""
    if content.startswith(_WORKBOOK_SIGNATURES):
        msg = f"{path} is a workbook, not a CSV file. {_SAVE_AS}"
        raise UnreadableFileError(msg)
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content.count(0) > len(content) // 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder(encoding)().decode(content, final=len(content) < HEAD_BYTES)
    except UnicodeDecodeError as error:
        text = content.decode("cp1252", errors="replace")
        doubt = _NOT_WESTERN.search(text)
        if doubt or encoding != "utf-8":
            line = len(content[: (doubt.end() if doubt else error.start + 1)].splitlines())
            msg = f"{path}, line {line}: the text is not UTF-8, and its encoding cannot be told. {_SAVE_AS}"
            raise UnreadableFileError(msg) from error
        words = dict.fromkeys(word for word in re.split(r"[,;|\s]", text) if not word.isascii())
        say(f"{path.name} is not UTF-8, so it was read as Western European text: {first_few(words, 3)}.")
        return "cp1252"
    return encoding
