"""What the benchmarks share: where the data are, how a section is prepared, saved results, and tables."""

import argparse
import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import anndata as ad
import pandas as pd
import scanpy as sc
from joblib import Parallel, delayed
from tqdm import tqdm

import stmn

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
DATA = SHARED / "data"
REFERENCE = SHARED / "reference"
RESULTS = ROOT / "benchmarks" / "results"
LOADERS = {
    "dlpfc_151510": "dlpfc",
    "st_her2_breast": "her2_breast",
    "starmap_cortex": "starmap_cortex",
    "starmap_mpfc": "starmap_mpfc",
    "xenium_breast": "xenium_breast",
    "xenium_mouse_brain": "xenium_mouse_brain",
}
"""The tissues that `stmn.datasets` offers."""


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    """A command line that has `--quick`."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="run a small version")
    return parser


def read_data(name: str) -> ad.AnnData:
    """One of the public files, with its values as published. Without the folder `shared`, a loader may download it."""
    path = DATA / f"{name}.h5ad"
    if not path.exists():
        if name in LOADERS:
            return getattr(stmn.datasets, LOADERS[name])()
        msg = f"{path} is missing. The benchmarks read public data from a folder `shared` beside the checkout."
        raise FileNotFoundError(msg)
    return ad.read_h5ad(path)


def prepare(adata: ad.AnnData) -> ad.AnnData:
    """A log-normalised copy, without empty cells and without genes that are seen in under three cells."""
    adata = adata.copy()
    sc.pp.filter_cells(adata, min_genes=1)
    sc.pp.filter_genes(adata, min_cells=3)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


def read_section(name: str, sample: str | None = None) -> ad.AnnData:
    """A public file, or one sample of it, prepared as for the reference scores."""
    adata = read_data(name)
    if sample is not None:
        adata = adata[adata.obs["sample"] == sample]
    if name == "osmfish_sscortex":  # the reference scores leave out this file's unannotated cells
        adata = adata[adata.obs["domain"].notna()]
    return prepare(adata)


def code_fingerprint() -> str:
    """A checksum of the source of the installed package and of the benchmarks."""
    files = [*sorted(Path(stmn.__file__).parent.rglob("*.py")), *sorted((ROOT / "benchmarks").glob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


class ResultCache:
    """Finished runs, one line of JSON each, so that an interrupted benchmark goes on where it stopped.

    A run counts only for the code that made it: any change to the package or the benchmarks starts afresh.
    """

    def __init__(self, name: str, *, fresh: bool = False, folder: Path = RESULTS) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / f"{name}.jsonl"
        text = "" if fresh or not self.path.exists() else self.path.read_text()
        finished = text[: text.rfind("\n") + 1]  # an interrupt may have cut the last line short
        if fresh or finished != text:
            self.path.write_text(finished)
        runs = map(json.loads, finished.splitlines())
        self._code = code_fingerprint()
        self._results = {_to_json(run["settings"]): run["result"] for run in runs if run.get("code") == self._code}

    def run(self, measure: Callable[..., Mapping[str, Any]], **settings: Any) -> dict[str, Any]:
        """The settings and `measure(**settings)` as one record, computed only if it is not saved."""
        if _to_json(settings) not in self._results:
            self._save(settings, measure(**settings))
        return settings | self._results[_to_json(settings)]

    def run_all(
        self, measure: Callable[..., Mapping[str, Any]], runs: Sequence[dict[str, Any]], *, n_jobs: int = 1
    ) -> list[dict[str, Any]]:
        """`run` for each of these settings, in `n_jobs` processes and with a progress bar."""
        missing = [settings for settings in runs if _to_json(settings) not in self._results]
        results = Parallel(n_jobs, return_as="generator")(delayed(measure)(**settings) for settings in missing)
        for settings, result in zip(tqdm(missing, leave=False, disable=None), results, strict=True):
            self._save(settings, result)
        return [self.run(measure, **settings) for settings in runs]

    def _save(self, settings: dict[str, Any], result: Mapping[str, Any]) -> None:
        line = _to_json({"code": self._code, "settings": settings, "result": result})
        with self.path.open("a") as file:
            file.write(line + "\n")
        self._results[_to_json(settings)] = json.loads(line)["result"]


def _to_json(record: Mapping[str, Any]) -> str:
    return json.dumps(record, sort_keys=True, default=lambda number: number.item())


def markdown_table(table: pd.DataFrame, *, digits: int = 3) -> str:
    """A table in Markdown. Its index is shown if it has a name."""
    if any(table.index.names):
        table = table.reset_index()

    def show(value: object) -> str:
        if pd.isna(value):
            return "–"
        return f"{value:.{digits}f}" if pd.api.types.is_float(value) else str(value).replace("|", r"\|")

    rows = [map(str, table.columns), ["---"] * table.shape[1]]
    rows += [map(show, row) for row in table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def print_table(title: str, table: pd.DataFrame, *, digits: int = 3) -> None:
    """Print a heading and a table in Markdown."""
    print(f"\n## {title}\n\n{markdown_table(table, digits=digits)}", flush=True)


def print_checks(title: str, checks: Mapping[str, bool]) -> None:
    """Print a heading, and whether each claim holds."""
    answers = ["yes" if holds else "**no**" for holds in checks.values()]
    print_table(title, pd.DataFrame({"claim": list(checks), "holds": answers}))
