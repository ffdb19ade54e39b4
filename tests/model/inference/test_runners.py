"""Fits on a real cluster of worker processes on this machine."""

import numpy as np
import pytest
import scanpy as sc
from distributed import Client, LocalCluster

import stmn
from stmn._compute.workers import Scattered


@pytest.fixture(scope="module")
def tissue():
    adata = stmn.datasets.layered_tissue(n_cells=9000, n_genes=15, n_samples=2)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    stmn.tl.fit(adata, library_key="sample", key_added="local")
    return adata


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client


def assert_same_as_local(adata):
    for name in ("partial_correlation", "gene_covariance"):
        np.testing.assert_allclose(adata.uns["stmn"][name], adata.uns["local"][name], atol=1e-6)
    assert np.abs(adata.obsp["stmn_correlations"] - adata.obsp["local_correlations"]).max() < 1e-4


def test_blocks_are_sent_once_and_give_the_local_result(tissue, client, monkeypatch):
    sent, n_blocks, scatter, run = [], [], client.scatter, Scattered.map
    monkeypatch.setattr(client, "scatter", lambda data, **options: sent.extend(data) or scatter(data, **options))
    monkeypatch.setattr(Scattered, "map", lambda self, *rest: n_blocks.append(len(self._loaders)) or run(self, *rest))
    assert_same_as_local(stmn.tl.fit(tissue, library_key="sample", client=client, copy=True))
    assert len(n_blocks) >= 2
    assert sum(type(item).__name__ == "Block" for item in sent) == n_blocks[0] > 2


@pytest.mark.parametrize("after_n_results", [1, 8])
def test_a_worker_may_stop_during_the_fit(tissue, client, monkeypatch, after_n_results):
    client.cluster.scale(2)
    client.wait_for_workers(2)
    run, results = Scattered.map, []

    def run_and_stop_a_worker(self, *arguments):
        for result in run(self, *arguments):
            results.append(result)
            if len(results) == after_n_results:
                nanny = next(iter(client.cluster.workers.values()))
                client.sync(nanny.process.process.kill)
            yield result

    monkeypatch.setattr(Scattered, "map", run_and_stop_a_worker)
    workers = set(client.nthreads())
    assert_same_as_local(stmn.tl.fit(tissue, library_key="sample", client=client, copy=True))
    assert workers - set(client.nthreads())


def test_an_adaptive_cluster_with_no_workers_is_waited_for(tissue, caplog):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with (
        LocalCluster(n_workers=0, processes=False, **options) as cluster,
        Client(cluster, timeout=3, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="200ms", wait_count=100)
        assert_same_as_local(stmn.tl.fit(tissue, library_key="sample", client=client, copy=True))
    assert "Waiting for one to start" in caplog.text
