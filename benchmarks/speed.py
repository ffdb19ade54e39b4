"""Time and peak memory, as ratios from one run. Keep the machine otherwise idle.

The job is `tl.fit` then `tl.spectral_domains` with their defaults, on the tissues of `benchmarks.speed_tissues`.
Peak memory is that of the whole process, with the interpreter and the input. BANKSY needs the extra `benchmark`.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import psutil

import stmn
from benchmarks import numpy_sweep
from benchmarks.coexpression_scale import draw_tissue
from benchmarks.common import ROOT, argument_parser, print_table, read_data
from benchmarks.jobs import seconds
from benchmarks.speed_tissues import (
    bin_counts,
    public,
    section_counts,
    shallow_slide,
    simulated,
    small_sections,
    write_merscope,
    write_study,
)
from benchmarks.starmap import SHARED_GENES

MEMORY_CAP = 0.75 * psutil.virtual_memory().total
EARLIER_RELEASE = "96baf85"
Figures = Iterator[tuple[str, float]]


def run(*arguments: object, module: str = "jobs", **environment: str) -> dict:
    """A job in its own process, which is stopped at the memory cap."""
    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
    with psutil.Popen(command, cwd=ROOT, env=os.environ | environment, stdout=subprocess.PIPE) as process:
        while process.poll() is None:
            if process.memory_info().rss > MEMORY_CAP:
                process.kill()
                raise MemoryError
            time.sleep(0.2)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        return json.loads(process.stdout.read().splitlines()[-1])


class Bench:
    """Each public method is one part of the benchmark. A `quick` one has a tenth of the cells that it makes."""

    def __init__(self, folder: Path, *, quick: bool) -> None:
        self._folder, self._divisor = folder, 10 if quick else 1
        self._n_cells = 100_000 // self._divisor
        self._results: dict[tuple[str, Path], dict[str, float]] = {}

    def _file(self, make: Callable[..., ad.AnnData], *arguments: object) -> Path:
        path = self._folder / "-".join(map(str, [make.__name__, *arguments, "tissue.h5ad"]))
        if not path.exists():
            make(*arguments).write_h5ad(path)
        return path

    def _study(self, n_sections: int, n_cells: int = 25_000, *, has_types: bool = False) -> Path:
        n_cells = max(n_cells // self._divisor, 2500)
        if not (path := self._folder / f"{n_sections}x{n_cells}{'-types' * has_types}.zarr").exists():
            write_study(path, n_sections, n_cells, n_genes=300, has_types=has_types)
        return path

    def _alone(self, method: str, n_cells: int, n_genes: int = 300) -> dict[str, float]:
        key = method, self._file(simulated, n_cells, n_genes)
        if key not in self._results:
            self._results[key] = run("alone", *key)
        return self._results[key]

    def _against(self, peer: str) -> Figures:
        n_cells = self._n_cells
        while True:
            try:
                theirs = self._alone(peer, n_cells)
                break
            except MemoryError:
                n_cells //= 2
        for unit, ours in self._alone("stmn", n_cells).items():
            yield from _ratio(f"{n_cells:,} cells, {unit}", ours, theirs[unit], peer)

    def tissues(self) -> Figures:
        """Seconds on real tissue, beside Scanpy's PCA and neighbours."""
        files = {name: self._file(public, name) for name in ("xenium_mouse_brain", "cosmx_lung9")}
        files["shallow slide"] = self._file(shallow_slide, 79_000 // self._divisor, 477)
        files["36 sections"] = self._file(small_sections, 36, 14_000 // self._divisor)
        return _in_turns("in_turns", files)

    def analysis(self) -> Figures:
        """Seconds of `tl.analyze`, beside Scanpy's clustering."""
        names = "xenium_mouse_brain", "cosmx_lung9", "xenium_breast", "st_her2_breast", "st_fetal_heart"
        tissues: dict[str, object] = {name: name for name in (*names, "st_mouse_liver")}
        tissues["36 sections"] = self._file(section_counts, 36, 14_000 // self._divisor)
        tissues["36 simulated sections"] = self._file(draw_tissue, 14_000 // self._divisor, 18_000, 36)
        tissues["bins"] = self._file(bin_counts, 50_000 // self._divisor)
        return _in_turns("whole_analysis", tissues)

    def command(self) -> Figures:
        """`stmn run` on segmented cells."""
        for n_cells, n_genes in [(10 * self._n_cells, 500), (2 * self._n_cells, 5000)]:
            for unit, value in run("command", n_cells, n_genes, self._folder).items():
                yield f"{n_cells:,} × {n_genes:,}: {unit}", value

    def reading(self) -> Figures:
        """A table of counts as text."""
        write_merscope(folder := self._folder / "merscope", n_cells := 10 * self._n_cells, n_genes := 1000)
        for unit, value in run("reading", folder).items():
            yield f"{n_cells:,} × {n_genes:,}: {unit}", value

    def samples(self) -> Figures:
        """Ten times the samples."""
        return iter(run("many_samples", 1000 // self._divisor).items())

    def groups(self) -> Figures:
        """Many groups."""
        return iter(run("many_groups", self._folder).items())

    def first(self) -> Figures:
        """Seconds of the first job of a process, on `xenium_mouse_brain`."""
        path = self._file(public, "xenium_mouse_brain")
        with tempfile.TemporaryDirectory() as cache:
            for state in ("empty", "filled"):
                times = [run("first", method, path, NUMBA_CACHE_DIR=cache)["seconds"] for method in ("stmn", "scanpy")]
                yield from _ratio(f"numba's cache {state}", *times, "scanpy")

    def imports(self) -> Figures:
        """Seconds to start Python and import."""
        programs = ["import stmn", "import stmn; stmn.tl.fit", "import anndata"]
        starts = [partial(subprocess.run, [sys.executable, "-c", program], check=True) for program in programs]
        *ours, theirs = np.median([[seconds(start) for start in starts] for _ in range(5)], axis=0)
        for program, duration in zip(programs, ours, strict=False):
            yield from _ratio(f"`{program}`", duration, theirs, "anndata")

    def scanpy(self) -> Figures:
        """A simulation, beside Scanpy's PCA and neighbours."""
        return self._against("scanpy")

    def banksy(self) -> Figures:
        """A simulation, beside pybanksy with Leiden."""
        return self._against("banksy")

    def cells(self) -> Figures:
        """Ten times the cells."""
        small, large = (self._alone("stmn", n_cells) for n_cells in (self._n_cells, 10 * self._n_cells))
        yield from ((f"{10 * self._n_cells:,} cells: {unit}", value) for unit, value in large.items())
        yield f"time over that of {self._n_cells:,} cells", large["seconds"] / small["seconds"]

    def release(self) -> Figures:
        """A million cells, beside version 0.2.0 from this repository's history."""
        archive = subprocess.run(["git", "archive", EARLIER_RELEASE, "src"], cwd=ROOT, check=True, capture_output=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder := self._folder / EARLIER_RELEASE, filter="data")
        path = self._file(simulated, 10 * self._n_cells, 300)
        theirs = run("alone", "stmn", path, PYTHONPATH=str(folder / "src"))
        for unit, ours in self._alone("stmn", 10 * self._n_cells).items():
            yield from _ratio(unit, ours, theirs[unit], "0.2.0")

    def genes(self) -> Figures:
        """2,000 genes."""
        for unit, value in self._alone("stmn on all genes", self._n_cells // 5, 2000).items():
            yield f"2,000 genes on {self._n_cells // 5:,} cells: {unit}", value

    def threads(self) -> Figures:
        """A second thread, on `xenium_mouse_brain`."""
        return iter(run("second_thread", self._file(public, "xenium_mouse_brain")).items())

    def cap(self) -> Figures:
        """Many genes of 36 sections, with the address space capped."""
        path, n_genes, gigabytes = self._file(small_sections, 36, 14_000 // self._divisor), 5000 // self._divisor, 12
        for n_threads in (1, 32):
            peak = run("under_cap", path, n_genes, n_threads, gigabytes)["GB"]
            yield f"{n_genes:,} genes, n_jobs={n_threads}, a cap of {gigabytes} GB: peak GB", peak

    def caller(self) -> Figures:
        """The peak memory of the process that calls a cluster, and of its two workers."""
        for store_obsp in (True, False):
            yield from _memory(f"{store_obsp=}", [self._study(4, 2500), self._study(16), self._study(80)], store_obsp)

    def types(self) -> Figures:
        """Spill-over, the types' networks and the effects of neighbours, on a cluster."""
        study = partial(self._study, has_types=True)
        yield from run("second_worker", study(4), study(4, 2500), module="cluster_jobs").items()
        yield from _memory("types", [study(4, 2500), study(4), study(16)], store_obsp=False)

    def workers(self) -> Figures:
        """A second worker, on 16 sections in zarr."""
        return iter(run("second_worker", self._study(16), self._study(4, 2500), module="cluster_jobs").items())

    def agreement(self) -> Figures:
        """Workers against no cluster, on 8 sections in zarr."""
        return iter(run("agreement", self._study(8), self._study(4, 2500), module="cluster_jobs").items())

    def gibbs(self) -> Figures:
        """One sweep on the paper's four mice."""
        adata = read_data("starmap_cortex")
        stmn.pp.normalize_starmap(adata, library_key="sample")
        adata = adata[:, list(SHARED_GENES)].copy()

        def fit(n_iter: int) -> None:
            with warnings.catch_warnings(action="ignore"):  # short chains
                stmn.tl.fit(
                    adata,
                    library_key="sample",
                    prior="paper",
                    method="gibbs",
                    center=False,
                    n_iter=n_iter,
                    progress=False,
                )

        fit(20)
        sweep = partial(numpy_sweep.sweep, *numpy_sweep.inputs(adata), np.random.default_rng(0))
        turns = [  # in turns, as a shared machine changes speed
            ((seconds(partial(fit, 220)) - seconds(partial(fit, 20))) / 200, seconds(sweep, 30)) for _ in range(9)
        ]
        compiled, batched = np.median(turns, axis=0)
        yield "milliseconds: stmn", 1000 * compiled
        yield "milliseconds: batched NumPy", 1000 * batched
        yield "batched NumPy / stmn", batched / compiled


def _in_turns(job: str, tissues: Mapping[str, object]) -> Figures:
    for name, (n_cells, n_genes, *times) in zip(tissues, run(job, *tissues.values()).values(), strict=True):
        yield from _ratio(f"{name}, {n_cells:,} × {n_genes:,}", *times, "scanpy")


def _memory(name: str, studies: list[Path], store_obsp: bool) -> Figures:
    """The peaks on the second and the third study, once the first has warmed the workers up."""
    from benchmarks.cluster_jobs import workers

    with workers(2, studies[0]) as client:
        address = client.scheduler.address
        small, large = (run("caller", address, study, store_obsp, module="cluster_jobs") for study in studies[1:])
    for side in ("caller", "workers"):
        for peak in (small, large):
            yield f"{side}, {name}: GB at {peak['cells']:,} cells", peak[side] / 1e9
        growth = (large[side] - small[side]) / (large["cells"] - small["cells"])
        yield f"{side}, {name}: bytes for each further cell", growth


def _ratio(name: str, ours: float, theirs: float, peer: str) -> Figures:
    yield f"{name}: stmn", ours
    yield f"{name}: {peer}", theirs
    yield f"{name}: stmn / {peer}", ours / theirs


def main() -> None:
    """Print a table for each part."""
    parts = [name for name in vars(Bench) if not name.startswith("_")]
    parser = argument_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="run these parts")
    parser.add_argument("--folder", type=Path, help="keep the tissues here, for the next run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = (arguments.folder or Path(temporary)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        bench = Bench(folder, quick=arguments.quick)
        for part in (getattr(bench, name) for name in arguments.only):
            rows = [(name, f"{value:.3g}") for name, value in part()]
            print_table(part.__doc__.rstrip("."), pd.DataFrame(rows, columns=["figure", "value"]))


if __name__ == "__main__":
    main()
