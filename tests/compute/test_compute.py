import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

from stmn._compute import Threads, compiled, slices
from stmn._matrix import Rows, spool
from stmn._matrix.rows import expm1_in_place, log1p_in_place

MATRIX = np.random.default_rng(0).poisson(0.7, (30, 8)).astype(np.float32)


@pytest.mark.parametrize(
    "make",
    [
        np.asarray,
        np.asfortranarray,
        sparse.csr_array,
        lambda m: spool([(9, m[9:]), (0, m[:9])], m.shape, m.dtype).matrix,
    ],
    ids=["dense", "by column", "sparse", "spooled"],
)
def test_rows_give_the_chosen_cells_and_genes(make):
    genes, cells, picked = np.array([6, 1, 3]), np.array([20, 4, 9, 11]), np.array([3, 0])
    rows, expected = Rows(make(MATRIX), genes).subset(cells=cells), MATRIX[cells[picked]][:, genes]
    assert rows.shape == (4, 3)
    np.testing.assert_array_equal(rows.take(picked, n_spare_columns=1), np.pad(expected, [(0, 0), (0, 1)]))
    np.testing.assert_array_equal(rows.detach(picked).take(slice(None)), expected)
    np.testing.assert_array_equal(rows.take_sparse(picked).toarray(), expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("ours", "numpys"), [(expm1_in_place, np.expm1), (log1p_in_place, np.log1p)])
def test_logarithms_keep_their_digits_at_every_size(ours, numpys, dtype):
    sizes = np.concatenate([[0, -1e-9, -0.5, np.nan], np.geomspace(1e-30, 50, 996)])
    values = sizes.astype(dtype).reshape(-1, 4)[:, :3]
    expected = numpys(values.astype(float))
    ours(values)
    np.testing.assert_allclose(values, expected, rtol=20 * np.finfo(dtype).eps)


def test_slices_cover_the_range_evenly():
    assert [(part.start, part.stop) for part in slices(10, 4)] == [(0, 3), (3, 6), (6, 10)]
    assert slices(0, 4) == []


def blas_threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_threads_keep_the_order_and_give_blas_its_threads_back():
    with threadpool_limits(2):
        with pytest.raises(ZeroDivisionError), Threads(2) as threads:
            assert list(threads.map(lambda number: number**2, range(50))) == [number**2 for number in range(50)]
            assert list(threads.map(blas_threads, range(2))) == [{1}, {1}]
            list(threads.map(lambda number: 1 / number, [1, 0]))
        assert blas_threads() == {2}


def test_blas_is_lent_no_more_threads_than_there_are_cores(monkeypatch):
    monkeypatch.setattr("stmn._compute.threads.usable_cores", lambda: 2)
    with Threads(32) as threads, threads.lend_to_blas(5000):
        assert blas_threads() == {2}


def test_kernels_compile_where_no_cache_can_be_written():
    source = {}
    exec("def double(number): return 2 * number", source)  # a function with no file has no place for a cache
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(source["double"])
    assert compiled(source["double"])(4) == 8


def test_import_compiles_nothing_and_leaves_the_heavy_packages_alone():
    program = """
import gc, sys
import stmn
assert not {"numba", "anndata", "pandas", "scipy"} & set(sys.modules)
assert "tl" in dir(stmn) and not hasattr(stmn, "tools")
stmn.tl.fit
assert not {"matplotlib", "scanpy", "squidpy", "distributed", "sklearn"} & set(sys.modules)
import numba
kernels = [f for f in gc.get_objects() if type(f) is numba.core.registry.CPUDispatcher and "stmn" in f.__module__]
assert len(kernels) > 10 and not any(kernel.signatures for kernel in kernels)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
