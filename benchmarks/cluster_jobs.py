"""The jobs of `benchmarks.speed` on a study in zarr, with Dask workers of one thread each on this machine."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from threading import Timer

import anndata as ad
import numpy as np
from distributed import Client, LocalCluster

import stmn
from benchmarks.jobs import fit_and_domains, peak_bytes, seconds, serve
from benchmarks.speed_tissues import open_study

_N_TURNS = 2


@contextmanager
def workers(count: int, small_study: str | Path) -> Iterator[Client]:
    """A cluster whose workers have loaded their compiled code."""
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=count, **options) as cluster, Client(cluster, set_as_default=False) as client:
        labelled(small_study, client)
        yield client


def labelled(path: str | Path, client: Client | None, **options: object) -> ad.AnnData:
    """The study, fitted and labelled by a caller with one thread. One with types is analysed within them."""
    adata = open_study(path)
    if "cell_type" not in adata.obs:
        fit_and_domains(adata, n_jobs=1, client=client, **options)
        return adata
    for tool in (stmn.tl.spillover, stmn.tl.cell_type_networks, stmn.tl.neighbor_effects):
        tool(adata, "cell_type", library_key="sample", n_jobs=1, client=client, progress=False)
    return adata


def caller(address: str, path: str, store_obsp: str) -> dict[str, float]:
    """The peak memory of a process that uses the cluster of another, so that the scheduler does not count.

    Also the sum of the workers' peaks, since they started.
    """
    with Client(address) as client:
        n_cells = labelled(path, client, store_obsp=store_obsp == "True").n_obs
        return {"cells": n_cells, "caller": peak_bytes(), "workers": sum(client.run(peak_bytes).values())}


def second_worker(path: str, small_study: str) -> dict[str, float]:
    """The job on one worker and on two, taken in turns."""
    with workers(1, small_study) as one, workers(2, small_study) as two:
        times = [[seconds(partial(labelled, path, client)) for client in (one, two)] for _ in range(_N_TURNS)]
    on_one, on_two = np.mean(times, axis=0)
    return {"seconds on one worker": on_one, "seconds on two": on_two, "speed-up": on_one / on_two}


def agreement(path: str, small_study: str) -> dict[str, float]:
    """Two workers against no cluster: as they are, and with one of them killed part of the way through."""
    local, figures = labelled(path, None), {}

    def compare(name: str, client: Client) -> None:
        adata = labelled(path, client)
        ours, theirs = (stmn.get.gene_correlation(result, partial=True).to_numpy() for result in (adata, local))
        figures[f"{name}: largest difference of a partial correlation"] = np.abs(ours - theirs).max()
        figures[f"{name}: share of labels that differ"] = np.mean(adata.obs["stmn_domain"] != local.obs["stmn_domain"])

    with workers(2, small_study) as client:
        duration = seconds(partial(compare, "two workers", client))
    for share in (0.4, 0.9):
        with workers(2, small_study) as client:  # anew, since a cluster gives up a worker that is slow to restart
            before, nanny = set(client.run(os.getpid).values()), next(iter(client.cluster.workers.values()))
            Timer(share * duration, client.sync, [nanny.process.process.kill]).start()
            compare(f"a worker killed at {share:.0%}", client)
            if before <= set(client.run(os.getpid).values()):
                msg = "The job ended before the worker was killed. Run this on an idle machine."
                raise RuntimeError(msg)
    return figures


if __name__ == "__main__":
    serve([caller, second_worker, agreement])
