"""The jobs that `benchmarks.speed` times, each in a process of its own: `python -m benchmarks.jobs NAME FILE…`.

Unless compiling is the subject, a job first runs on a small tissue. It prints its figures as a line of JSON.
"""

import contextlib
import json
import logging
import resource
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from unittest import mock

import anndata as ad
import numpy as np
import psutil
import scanpy as sc
from threadpoolctl import threadpool_limits

import stmn
from benchmarks.common import read_data
from benchmarks.speed_tissues import simulated

_MOST_PCA_GENES = 2000
_N_TURNS = 3


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median time of `work()`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def peak_bytes(process: int | str = "self") -> int:
    """The most memory that a process has held, by default this one."""
    with (
        contextlib.suppress(OSError),
        open(f"/proc/{process}/status") as status,
    ):  # Linux's `ru_maxrss` counts the parent's
        return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def fit_and_domains(adata: ad.AnnData, n_jobs: int | None = None, **fit_options: object) -> None:
    """What a user of stmn runs."""
    library_key = "sample" if "sample" in adata.obs else None
    stmn.tl.fit(adata, library_key=library_key, n_jobs=n_jobs, progress=False, **fit_options)
    stmn.tl.spectral_domains(adata, n_jobs=n_jobs, progress=False, client=fit_options.get("client"))


def pca_and_neighbors(adata: ad.AnnData) -> None:
    """Scanpy's usual preprocessing."""
    if adata.n_vars > _MOST_PCA_GENES:
        sc.pp.highly_variable_genes(adata, n_top_genes=_MOST_PCA_GENES)
    sc.pp.pca(adata)
    sc.pp.neighbors(adata)


def analysis(adata: ad.AnnData) -> None:
    """Every step that suits the data."""
    stmn.tl.analyze(adata, progress=False)


def clustering(adata: ad.AnnData) -> None:
    """Scanpy's usual way from counts to clusters and their markers."""
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    pca_and_neighbors(adata)
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
    sc.tl.rank_genes_groups(adata, "leiden")


def banksy_and_leiden(adata: ad.AnnData) -> None:
    """BANKSY's embedding and one Leiden clustering, with no search for the resolution."""
    from benchmarks.domain_peers import banksy_graph

    with contextlib.redirect_stdout(sys.stderr):
        banksy_graph(adata, 0).partition(resolution=0.5, n_iterations=2, seed=0)


METHODS = {
    "stmn": fit_and_domains,
    "stmn on all genes": partial(fit_and_domains, mask_var=None),
    "scanpy": pca_and_neighbors,
    "banksy": banksy_and_leiden,
}


def alone(method: str, path: str) -> dict[str, float]:
    """One method's time, and the peak memory of its process."""
    job = METHODS[method]
    job(simulated(1000 if method == "banksy" else 10_000, 300))  # small data take other paths
    adata = ad.read_h5ad(path)
    is_quick = method != "banksy" and adata.n_obs <= 100_000 and adata.n_vars <= 300
    return {"seconds": seconds(lambda: job(adata), _N_TURNS if is_quick else 1), "GB": peak_bytes() / 1e9}


def first(method: str, path: str) -> dict[str, float]:
    """A method's first job in this process."""
    adata = ad.read_h5ad(path)
    return {"seconds": seconds(lambda: METHODS[method](adata))}


def in_turns(*paths: str) -> dict[str, list[float]]:
    """For each tissue its shape, then the median times of stmn and of Scanpy, which take turns."""
    jobs, results = (fit_and_domains, pca_and_neighbors), {}
    for job in jobs:
        job(simulated(10_000, 400))
    for path in paths:
        adata = ad.read_h5ad(path)
        results[path] = [*adata.shape, *_take_turns(jobs, adata)]
    return results


def whole_analysis(*tissues: str) -> dict[str, list[float]]:
    """For each public tissue or file, its shape and the median times of `tl.analyze` and of Scanpy's clustering."""
    jobs, results = (analysis, clustering), {}
    for job in jobs:
        job(stmn.datasets.segmented_cells(9000, 400))
    for tissue in tissues:
        adata = stmn.pp.clean(ad.read_h5ad(tissue) if tissue.endswith(".h5ad") else read_data(tissue), copy=True)
        results[tissue] = [*adata.shape, *_take_turns(jobs, adata)]
    return results


def _take_turns(jobs: tuple[Callable, ...], adata: ad.AnnData) -> list[float]:
    return list(np.median([[seconds(partial(job, adata.copy())) for job in jobs] for _ in range(_N_TURNS)], axis=0))


def command(n_cells: str, n_genes: str, folder: str) -> dict[str, float]:
    """The time and the peak memory of `stmn run` on simulated segmented cells."""
    adata = stmn.datasets.segmented_cells(int(n_cells), int(n_genes), n_types=8)
    del adata.layers["foreign"]
    adata.write_h5ad(f"{folder}/cells.h5ad")
    del adata
    arguments = [sys.executable, "-m", "stmn", "run", f"{folder}/cells.h5ad", "-o", f"{folder}/results", "--overwrite"]
    start, job = time.perf_counter(), psutil.Popen(arguments, stdout=sys.stderr)
    peak = 0
    while job.poll() is None:
        with contextlib.suppress(StopIteration):  # it has just ended
            peak = peak_bytes(job.pid)
        time.sleep(0.5)
    if job.returncode:
        raise SystemExit(job.returncode)
    return {"seconds": time.perf_counter() - start, "GB": peak / 1e9}


def reading(path: str) -> dict[str, float]:
    """The time and the peak memory of `io.read`."""
    return {"seconds": seconds(partial(stmn.io.read, path)), "GB": peak_bytes() / 1e9}


def many_samples(n_samples: str) -> dict[str, float]:
    """The job on so many samples of 100 cells and 50 genes, and on a tenth of them."""
    fit_and_domains(simulated(1000, 50, 10))
    few, many = (
        seconds(partial(fit_and_domains, simulated(100 * n, 50, n))) for n in (int(n_samples) // 10, int(n_samples))
    )
    return {f"seconds for {n_samples} samples": many, "over those for a tenth": many / few}


def many_groups(folder: str) -> dict[str, float]:
    """The fits and the peak memory of comparing 30 groups on 300 genes in 3,000 cells, and of writing the report."""
    from stmn._study import fitting  # which the earlier release, that `alone` also runs on, does not have

    adata = stmn.datasets.layered_tissue(n_cells=3000, n_genes=300)
    adata.obs["group"] = (np.arange(3000) % 30).astype(str)
    stmn.tl.fit(adata, progress=False)
    with mock.patch.object(fitting, "fit_model", wraps=fitting.fit_model) as fit:
        stmn.tl.compare_networks(adata, "group", progress=False)
    n_fits = fit.call_count
    fit.reset_mock()  # it holds on to every tissue
    tracemalloc.start()
    stmn.pl.report(adata, f"{folder}/report.html")
    return {
        "fits": n_fits,
        "GB allocated by the report": tracemalloc.get_traced_memory()[1] / 1e9,
        "GB of the process": peak_bytes() / 1e9,
    }


def second_thread(path: str) -> dict[str, float]:
    """The speed-up from a second thread, for the job and for a large matrix product, taken in turns."""
    fit_and_domains(simulated(10_000, 300))
    adata, matrix, times = ad.read_h5ad(path), np.random.default_rng(0).random((3000, 3000)), np.empty((_N_TURNS, 2, 2))
    networks = []
    for turn, n_threads in np.ndindex(_N_TURNS, 2):
        with threadpool_limits(n_threads + 1):
            times[turn, n_threads, 0] = seconds(partial(fit_and_domains, adata, n_threads + 1))
            times[turn, n_threads, 1] = seconds(lambda: matrix @ matrix)
        networks.append(stmn.get.gene_correlation(adata, partial=True).to_numpy())
    job, product = np.divide(*np.median(times, axis=0))
    return {
        "speed-up of the job": job,
        "speed-up of a matrix product": product,
        "largest difference of a partial correlation": np.ptp(networks, axis=0).max(),
    }


def under_cap(path: str, n_genes: str, n_threads: str, gigabytes: str) -> dict[str, float]:
    """The peak memory of a short fit of the most detected genes, in an address space of this size."""
    resource.setrlimit(resource.RLIMIT_AS, (int(float(gigabytes) * 1e9),) * 2)
    adata = ad.read_h5ad(path)
    genes = adata.var["n_cells"].nlargest(int(n_genes)).index
    stmn.tl.fit(adata, mask_var=genes, library_key="sample", n_iter=2, n_jobs=int(n_threads), progress=False)
    return {"GB": peak_bytes() / 1e9}


def serve(jobs: list[Callable[..., dict]]) -> None:
    """Run the job that the command line names, without the notes and warnings of the methods."""
    logging.getLogger("stmn").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    print(json.dumps({job.__name__: job for job in jobs}[sys.argv[1]](*sys.argv[2:])))


if __name__ == "__main__":
    serve(
        [alone, first, in_turns, whole_analysis, command, reading, many_samples, many_groups, second_thread, under_cap]
    )
