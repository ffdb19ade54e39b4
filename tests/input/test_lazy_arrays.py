"""Dask arrays whose chunks depend on each other."""

import anndata as ad
import dask.array as da
import numpy as np
import pytest
from distributed import Client

import stmn
from stmn._input.expression.matrix import map_chunks

LOCAL = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "processes": False}


def scaled(values):
    return (values - values.mean(axis=0)) / values.std(axis=0)


def tissue(values):
    return ad.AnnData(values, obsm={"spatial": np.random.default_rng(1).random((values.shape[0], 2))})


@pytest.mark.parametrize(("n_genes", "chunks"), [(12, (50, -1)), (12, (70, 5)), (310, (50, -1))])
def test_a_fit_computes_a_lazy_array_at_most_three_times(n_genes, chunks):
    values, sizes = np.random.default_rng(0).normal(size=(400, n_genes)), []
    source = da.from_array(values, chunks).map_blocks(lambda chunk: sizes.append(chunk.size) or chunk, meta=values[:0])
    lazy, eager = tissue(scaled(source)), tissue(scaled(values))
    stmn.tl.fit(lazy, n_iter=3)
    stmn.tl.fit(eager, n_iter=3)
    assert values.size <= sum(sizes) <= 3 * values.size
    np.testing.assert_allclose(stmn.get.gene_correlation(lazy), stmn.get.gene_correlation(eager), atol=1e-5)


def test_an_array_that_lives_on_a_cluster_is_read_from_there():
    values = np.random.default_rng(0).normal(size=(90, 4))
    with Client(n_workers=1, **LOCAL):
        persisted = scaled(da.from_array(values, (20, 3))).persist()
        runs = dict(map_chunks(persisted, np.array([3, 0]), lambda _, rows: rows.take(slice(None))))
    np.testing.assert_allclose(np.vstack([runs[start] for start in sorted(runs)]), scaled(values)[:, [3, 0]])


def test_an_error_in_a_chunk_or_in_its_use_ends_the_pass():
    lazy, genes = da.ones((100, 2), chunks=(5, 2)), np.arange(2)
    with pytest.raises(ZeroDivisionError):
        list(map_chunks(lazy, genes, lambda start, _: 1 / (start - 50)))
    runs = map_chunks(lazy, genes, lambda start, _: start)
    next(runs)
    runs.close()  # would wait for ever if Dask's threads did
