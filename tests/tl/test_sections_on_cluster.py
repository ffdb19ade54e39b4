"""A study of several sections in zarr, which the workers of a cluster read for themselves."""

from collections import Counter
from contextlib import contextmanager

import anndata as ad
import dask
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

import stmn
from stmn._compute.per_sample import WorkerSamples
from stmn._model.samples import WorkerCells

pytestmark = pytest.mark.filterwarnings("ignore:Writing zarr v2", "ignore:Port 8787")
OPTIONS = {"library_key": "sample", "covariates": "area", "n_iter": 6}


@pytest.fixture(scope="module", autouse=True)
def small_limits():
    with pytest.MonkeyPatch.context() as patch:
        for module in ("stmn._model.fit", "stmn._input.expression.on_workers"):
            patch.setattr(f"{module}.LARGEST_WHOLE_PILOT", 0)
        patch.setattr("stmn._model.fit._PILOT_CELLS", 1000)
        patch.setattr("stmn._input.genes.choice.N_TOP_GENES", 16)
        patch.setattr("stmn._input.genes.ranking.N_TOP_GENES", 16)
        yield


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    adata = stmn.datasets.layered_tissue(n_cells=2400, n_genes=24, n_samples=3)
    adata.obs["area"] = np.random.default_rng(0).random(adata.n_obs)
    path = tmp_path_factory.mktemp("study") / "study.zarr"
    adata[np.r_[100:2400, :100]].write_zarr(path)  # one section is in two runs of rows
    return path


@pytest.fixture(scope="module")
def local(store):
    return stmn.tl.fit(ad.read_zarr(store), copy=True, **OPTIONS)


@contextmanager
def two_workers():
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "processes": False}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with two_workers() as client:
        yield client


@pytest.fixture
def lazy(store, local, monkeypatch):
    """The study on disk, while this process may not read the expression for itself."""
    monkeypatch.setattr("stmn._input.expression.matrix.spool", None)
    monkeypatch.setattr("stmn._input.genes.ranking.Threads", None)
    monkeypatch.setattr("stmn._compute.workers._from_threads", None)
    adata = ad.read_zarr(store)
    adata.X = ad.experimental.read_elem_lazy(zarr.open(store, mode="r")["X"], chunks=(500, -1))
    return adata


def assert_same_network(adata, expected):
    found, wanted = (stmn.get.edges(result, fdr=1).set_index(["gene_1", "gene_2"]) for result in (adata, expected))
    for column in ("partial_correlation", "latent_correlation", "p_value"):
        np.testing.assert_allclose(found.loc[wanted.index, column], wanted[column], atol=1e-4)


def test_workers_give_the_local_fit(lazy, local, client):
    stmn.tl.fit(lazy, client=client, **OPTIONS)
    assert_same_network(lazy, local)
    for name, matrix in local.obsp.items():
        assert np.abs(lazy.obsp[name] - matrix).max() < 2e-3
    lazy.X = local.X  # the fingerprints of the sections add up to that of the whole
    cells = [0, 900, 2399]
    np.testing.assert_allclose(*(stmn.get.cell_correlation(fit, cells=cells) for fit in (lazy, local)), atol=1e-4)


@pytest.mark.parametrize(
    ("fit_options", "options"),
    [({}, {"n_domains": 4, "smoothing": 0.5}), ({"covariates": None}, {"shared_across": "side"})],
)
def test_workers_give_the_local_domains(store, client, monkeypatch, fit_options, options):
    for name in ("_FEWEST_CELLS", "_MOST_CELLS"):
        monkeypatch.setattr(f"stmn._domains.patterns.spatial_signal.{name}", 1500)
    adata = ad.read_zarr(store)
    adata.obs["side"] = adata.obs["sample"] == "sample_1"
    stmn.tl.fit(adata, **OPTIONS | fit_options | {"n_iter": 4})
    local = stmn.tl.spectral_domains(adata, copy=True, **options)
    adata.X = ad.experimental.read_elem_lazy(zarr.open(store, mode="r")["X"], chunks=(500, -1))
    monkeypatch.setattr("stmn._input.expression.matrix.spool", None)
    stmn.tl.spectral_domains(adata, client=client, **options)
    assert (adata.obs["stmn_domain"] == local.obs["stmn_domain"]).mean() > 0.999
    np.testing.assert_allclose(adata.obs["stmn_domain_confidence"], local.obs["stmn_domain_confidence"], atol=1e-3)
    np.testing.assert_allclose(adata.obsm["X_stmn"], local.obsm["X_stmn"], atol=1e-3)
    adata.X = local.X
    new = [stmn.tl.transfer_domains(ad.read_zarr(store)[:700].copy(), known, copy=True) for known in (adata, local)]
    assert (new[0].obs["stmn_domain"] == new[1].obs["stmn_domain"]).mean() > 0.995


def test_a_worker_may_be_lost_with_its_sections(lazy, local, client, monkeypatch):
    finish, workers = WorkerCells.finish, set(client.nthreads())

    def lose_a_worker_and_finish(self, *arguments):
        address = min(client.who_has(self.blocks.futures).values(), key=len)[0]  # Dask may have copied a section
        client.sync(next(w for w in client.cluster.workers.values() if w.address == address).close)
        return finish(self, *arguments)

    monkeypatch.setattr(WorkerCells, "finish", lose_a_worker_and_finish)
    stmn.tl.fit(lazy, client=client, **OPTIONS)
    assert workers - set(client.nthreads())
    assert_same_network(lazy, local)


def test_the_matrices_of_obsp_can_be_left_out(store, local, client):
    adata = local.copy()
    matrix = ad.io.sparse_dataset(zarr.open(store, mode="r")["X"])
    adata = ad.AnnData(matrix, obs=adata.obs, var=adata.var, obsm=adata.obsm, obsp=adata.obsp, uns=adata.uns)
    stmn.tl.fit(adata, client=client, store_obsp=False, **OPTIONS)
    assert not adata.obsp
    assert_same_network(adata, local)
    with pytest.raises(ValueError, match="store_obsp=True"):
        stmn.get.cell_correlation(adata, cells=[0, 1])
    with pytest.raises(ValueError, match="store_obsp=True"):
        stmn.tl.spectral_domains(adata, 3, method="laplacian")
    stmn.tl.spectral_domains(adata, 3, client=client)
    stmn.tl.spectral_domains(adata, 3, key_added="here")
    assert (adata.obs["stmn_domain"] == adata.obs["here"]).mean() > 0.999
    assert "X_stmn" not in adata.obsm


def test_sections_from_one_chunk_are_spread_evenly_over_the_workers():
    chunk = dask.delayed(np.ones)((6, 10**6))
    with dask.config.set({"distributed.scheduler.work-stealing": False}), two_workers() as client:
        sections = WorkerSamples.of_tasks(client, [chunk[index] for index in range(6)])
        client.gather(sections.futures)
        holders = Counter(address for addresses in client.who_has(sections.futures).values() for address in addresses)
    assert sorted(holders.values()) == [3, 3]
