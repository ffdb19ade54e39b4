"""Finding a sample's files: in folders or archives, zipped or not, and with or without its name in front."""

from __future__ import annotations

import gzip
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkdtemp
from typing import IO, TYPE_CHECKING, cast

from stmn._input.checks.messages import first_few
from stmn._notes import say

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

ARCHIVE = re.compile(r"\.(tar|tar\.gz|tgz|zip)$", re.IGNORECASE)
_PART_OF_A_SAMPLE = re.compile(r"(spatial|(filtered|raw|cell)_feature_(bc_|cell_)?matrix)$")
_HOLDS_COUNTS = re.compile(r"matrix|exprMat|cell_by_gene")
_USUAL_NAMES = (
    (r"(?:filtered|raw|cell)_feature_(?:bc_|cell_)?matrix", "h5"),
    (r"tissue_positions(?:_list)?|cell_by_gene|cell_metadata|exprMat_file|metadata_file", "csv|parquet"),
    (r"scalefactors_json|tissue_(?:hi|low)res_image|matrix|barcodes|features", "json|png|mtx|tsv"),
)
_SEPARATORS = "_-."
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, tarfile.ReadError, zipfile.BadZipFile)
_LARGEST_EXPANSION = 300  # dense counts with 99% zeros shrink about a hundredfold, and one repeated byte a thousandfold
# The words in the names of the forms that one slide comes in. The first forms are preferred.
_FORMS = (
    r"binned[_-]outputs?",
    r"(?:square[_-]?|(?=002|008|016))(?P<size>\d+)um|bin(?P<spots>\d+)(?=.*\.(?:ge[mf]|tsv|txt))",
    r"filtered(?=[_.-]?$)|tissue(?=\.ge[mf])",
    None,
    r"raw(?=[_.-]?$|\.ge[mf]|\.cellbin)",
    r"adjusted(?=.*\.ge[mf])",
    r"segmented(?:[_-]outputs?)?(?=[_.-]?$)|cell_?bin(?=.*\.ge[mf])",
    r"(?:protein|microorganism)(?=\..*ge[mf])|(?<=\.)(?:bin\d+|cellbin)_[\d.]+(?:adjusted\.)?h5ad",
)
USUAL_HD_BIN_SIZE = 16


class UnreadableFileError(ValueError):
    """An error that names its file already."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in any error of a library that reads it, and call it damaged only if its container is."""
    try:
        yield
    except (MemoryError, UnreadableFileError):
        raise
    except Exception as error:  # each library has errors of its own
        if isinstance(error, OSError) and (error.errno or 0) > 0:
            cause = f"cannot be read: {os.strerror(error.errno or 0)}."
        elif isinstance(error, _DAMAGE) or "magic bytes" in str(error):
            cause = f"cannot be read, and may be damaged or incomplete: {error}"
        else:
            cause = f"has contents that stmn does not understand ({type(error).__name__}: {str(error)[:300]})."
        msg = f"{path} {cause}"
        raise UnreadableFileError(msg) from error


class Allowance:
    """The bytes that a compressed file may unpack to, so that junk is refused before it fills the memory or disk."""

    def __init__(self, path: Path) -> None:
        self.path, self.left = path, _LARGEST_EXPANSION * max(path.stat().st_size, 10**6)

    def spend(self, n_bytes: int) -> None:
        """Count these, or refuse them."""
        self.left -= max(n_bytes, 0)
        if self.left < 0:
            msg = (
                f"{self.path} would unpack to over {_LARGEST_EXPANSION} times its size, which is past stmn's limit. If "
                "it is real data, unpack it first, or save it without compression."
            )
            raise UnreadableFileError(msg)

    def blocks(self, file: IO[bytes]) -> Iterator[bytes]:
        """The rest of the file."""
        while block := file.read(1 << 20):
            self.spend(len(block))
            yield block


def is_zipped(path: Path) -> bool:
    """Whether the file is gzip, whatever its name says."""
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_bytes(path: Path) -> IO[bytes]:
    """The file's contents, unzipped."""
    return cast("IO[bytes]", gzip.open(path) if is_zipped(path) else path.open("rb"))


def contents(path: Path) -> bytes:
    """All of a file, unzipped."""
    with open_bytes(path) as file:
        return b"".join(Allowance(path).blocks(file))


def unzipped(path: Path, scratch: Path) -> Path:
    """The file itself, or an unzipped copy in the folder `scratch`, for a library that takes only paths."""
    if not is_zipped(path):
        return path
    copy = Path(mkdtemp(dir=scratch)) / path.name.removesuffix(".gz")
    with reading(path), open_bytes(path) as source, copy.open("wb") as target:
        target.writelines(Allowance(path).blocks(source))
    return copy


def unpacked(archive: Path, scratch: Path) -> Path:
    """A folder in `scratch` with the archive's contents."""
    folder = Path(mkdtemp(dir=scratch)) / ARCHIVE.sub("", archive.name)
    allowance = Allowance(archive)
    with reading(archive):
        folder.mkdir()
        if zipfile.is_zipfile(archive):
            with zipfile.ZipFile(archive) as zipped:
                allowance.spend(sum(member.file_size for member in zipped.infolist()))
                zipped.extractall(folder)
        else:
            with tarfile.open(archive) as members:
                for member in members:
                    allowance.spend(member.size)
                    members.extract(member, folder, filter="data")
    return _innermost(folder)


def _innermost(folder: Path) -> Path:
    while len(inside := visible(folder)) == 1 and inside[0].is_dir() and not inside[0].name.endswith(".zarr"):
        folder = inside[0]
    return folder


def visible(folder: Path) -> list[Path]:
    """What a folder holds, without what operating systems leave in it."""
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX", "~$")))


def one_form_of_each(names: Iterable[str], bin_size: int | None) -> list[str]:
    """Without the names that are only another form of a slide: its other bins, its cells, or its raw counts."""
    slides: dict[str, dict[str, tuple[int, ...]]] = {}
    for name in names:
        found = {rank: match for rank, form in enumerate(_FORMS) if form and (match := _find_form(form, name))}
        size, spots = (int(found[1][name] or 0) if 1 in found else 0 for name in ("size", "spots"))
        ranks = sorted(found, reverse=True) or [_FORMS.index(None)]
        distance = abs(size - (bin_size or USUAL_HD_BIN_SIZE)) if size else spots
        slides.setdefault(_slide_name(name), {})[name] = (ranks[0], -len(ranks), distance, ".gem" in name)
    kept = []
    for forms in slides.values():
        kept += (best := [name for name, rank in forms.items() if rank == min(forms.values())])
        if others := [name for name in forms if name not in best]:
            say(f"Took {first_few(best)}, and left out {first_few(others)} as other forms of the same slide.")
    return kept


def _find_form(form: str, name: str) -> re.Match[str] | None:
    return re.search(rf"(?<![A-Za-z\d])(?:{form})(?![A-Za-z])", ARCHIVE.sub("", name))


def _slide_name(name: str) -> str:
    name = ARCHIVE.sub("", name)
    for form in filter(None, _FORMS):
        if match := _find_form(form, name):
            name = name[: match.start()] + name[match.end() :]
    return _plain(re.sub(r"([_.-])[_.-]+", r"\1", re.sub(r"\.ge[mf](\.gz)?$", "", name)).strip(_SEPARATORS))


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
                inside = visible(_innermost(path) if path.is_dir() else unpacked(path, scratch))
                if start and name.endswith("spatial") and any(_HOLDS_COUNTS.search(file.name) for file in inside):
                    continue  # a whole sample
                paths |= {start + file.name.removesuffix(".gz"): file for file in inside if file.is_file()}
            elif path.is_file():
                paths[path.name.removesuffix(".gz")] = path
        return cls(folder, _with_samples_in_front(paths), scratch)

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
            fitting = (
                [path for prefix, path in others.items() if _plain(prefix) == _plain(self.prefix)]
                or [path for prefix, path in others.items() if _plain(prefix) == _slide_name(self.prefix)]
                or list(others.values()) * self.is_alone
            )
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


def _with_samples_in_front(paths: dict[str, Path]) -> dict[str, Path]:
    """`cell_by_gene_A.csv` as `A_cell_by_gene.csv`, unless there is a `cell_by_gene.csv` of which it may be a copy."""
    for stems, endings in _USUAL_NAMES:
        plain = {found[1] for name in paths if (found := re.search(rf"({stems})\.({endings})$", name))}
        for name in list(paths):
            if (found := re.fullmatch(rf"(.*)({stems})[_.-](.+)\.({endings})", name)) and not any(
                own in name for own in plain
            ):
                paths[f"{found[1]}{found[3]}_{found[2]}.{found[4]}"] = paths.pop(name)
    return paths


def _plain(prefix: str) -> str:
    return re.sub(r"^GSM\d+_(?=.)", "", prefix).strip(_SEPARATORS)
