"""Finding a sample's files: in folders or archives, zipped or not, and with or without its name in front."""

from __future__ import annotations

import gzip
import re
import shutil
import tarfile
import zipfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkdtemp
from typing import IO, TYPE_CHECKING, cast

from stmn._input.checks.messages import first_few

if TYPE_CHECKING:
    from collections.abc import Iterator

ARCHIVE = re.compile(r"\.(tar|tar\.gz|tgz|zip)$", re.IGNORECASE)
_PART_OF_A_SAMPLE = re.compile(r"(spatial|(filtered|raw|cell)_feature_(bc_|cell_)?matrix)$")
_SEPARATORS = "_-."


class DamagedFileError(ValueError):
    """An error that names its file already."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in any error of a library that reads it."""
    try:
        yield
    except (MemoryError, DamagedFileError):
        raise
    except Exception as error:  # each library has errors of its own for a file that is cut short
        msg = f"{path} cannot be read, and may be damaged or incomplete: {error}"
        raise DamagedFileError(msg) from error


def is_zipped(path: Path) -> bool:
    """Whether the file is gzip, whatever its name says."""
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_bytes(path: Path) -> IO[bytes]:
    """The file's contents, unzipped."""
    return cast("IO[bytes]", gzip.open(path) if is_zipped(path) else path.open("rb"))


def unzipped(path: Path, scratch: Path) -> Path:
    """The file itself, or an unzipped copy in the folder `scratch`, for a library that takes only paths."""
    if not is_zipped(path):
        return path
    copy = Path(mkdtemp(dir=scratch)) / path.name.removesuffix(".gz")
    with reading(path), open_bytes(path) as source, copy.open("wb") as target:
        shutil.copyfileobj(source, target)
    return copy


def unpacked(archive: Path, scratch: Path) -> Path:
    """A folder in `scratch` with the archive's contents."""
    folder = Path(mkdtemp(dir=scratch)) / ARCHIVE.sub("", archive.name)
    with reading(archive):
        if zipfile.is_zipfile(archive):
            shutil.unpack_archive(archive, folder, "zip")
        else:
            with tarfile.open(archive) as contents:
                contents.extractall(folder, filter="data")
    while len(inside := visible(folder)) == 1 and inside[0].is_dir() and not inside[0].name.endswith(".zarr"):
        folder = inside[0]
    return folder


def visible(folder: Path) -> list[Path]:
    """What a folder holds, without what operating systems leave in it."""
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX", "~$")))


@dataclass(frozen=True)
class Files:
    """The files of a folder by their plain names, or those of one sample among them."""

    folder: Path
    paths: dict[str, Path]
    """Without `.gz`. A file of a matrix folder has that folder's name in front, and one of `spatial` its prefix."""
    scratch: Path
    prefix: str = ""
    is_alone: bool = True

    @classmethod
    def of(cls, folder: Path, scratch: Path) -> Files:
        """List a folder."""
        paths: dict[str, Path] = {}
        for path in visible(folder):
            name = ARCHIVE.sub("", path.name)
            if _PART_OF_A_SAMPLE.search(name) and (path.is_dir() or name != path.name):
                start = name.removesuffix("spatial") if name.endswith("spatial") else f"{name}_"
                inside = visible(path if path.is_dir() else unpacked(path, scratch))
                paths |= {start + file.name.removesuffix(".gz"): file for file in inside if file.is_file()}
            elif path.is_file():
                paths[path.name.removesuffix(".gz")] = path
        return cls(folder, paths, scratch)

    def samples(self, counts: tuple[str, ...]) -> dict[str, Files]:
        """Each sample that has one of these files, by the name in front of it."""
        prefixes = dict.fromkeys(prefix for name in self.paths for prefix in list(self._prefixes(name, counts))[:1])
        return {
            prefix.strip(_SEPARATORS): Files(self.folder, self.paths, self.scratch, prefix, len(prefixes) == 1)
            for prefix in prefixes
        }

    def find(self, *names: str) -> Path | None:
        """The first of these files. The only sample of a folder may have different prefixes on its files."""
        for name in names:
            if self.prefix + name in self.paths:
                return self.paths[self.prefix + name]
        for name in names:
            # GEO may give each file of a sample an accession of its own.
            others = {prefix: path for own, path in self.paths.items() for prefix in self._prefixes(own, (name,))}
            fitting = [
                path for prefix, path in others.items() if self.is_alone or _plain(prefix) == _plain(self.prefix)
            ]
            if len(fitting) > 1:
                msg = (
                    f"{self.folder} has several files that could be this sample's: "
                    f"{first_few([path.name for path in fitting])}. Give each sample a folder."
                )
                raise ValueError(msg)
            if fitting:
                return fitting[0]
        return None

    def require(self, *names: str) -> Path:
        """As `find`, for a file that must be there."""
        if (file := self.find(*names)) is None:
            wanted = " or ".join(self.prefix + name for name in names)
            msg = f"{self.folder} lacks a file that stmn needs: {wanted}. Copy it from the vendor's output."
            raise ValueError(msg)
        return file

    @staticmethod
    def _prefixes(name: str, endings: tuple[str, ...]) -> Iterator[str]:
        for ending in endings:
            if name == ending or (name.endswith(ending) and name[-len(ending) - 1] in _SEPARATORS):
                yield name.removesuffix(ending)


def _plain(prefix: str) -> str:
    return re.sub(r"^GSM\d+_(?=.)", "", prefix).strip(_SEPARATORS)
