import os
import subprocess
import sys

import anndata as ad
import matplotlib.pyplot as plt
import numba
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info

import stmn
from stmn._input.dataset import Dataset
from stmn._kinds import FIT, MODULES
from stmn._store.records import Result, write_result
from stmn._study.fitted import read_cell_fit
from tests.calls import READERS, read

GENE_GETTERS = [stmn.get.gene_correlation, stmn.get.edges, stmn.get.kernel, stmn.get.diagnostics]


def assert_same_gene_results(adata, expected):
    for getter in GENE_GETTERS:
        pd.testing.assert_frame_equal(getter(adata), getter(expected))


def test_gene_results_hold_by_name_after_genes_are_subset(clean):
    subset = clean[:, [9, 3, 5]].copy()
    assert_same_gene_results(subset, clean)
    with pytest.raises(ValueError, match="removed or renamed.*fit again"):
        stmn.tl.spectral_domains(subset, n_domains=3)


def _reverse_genes(adata):
    return adata[:, ::-1].copy()


def _make_dense(adata):
    values = adata.X.toarray().astype(np.float64)
    adata.X = np.where(values == 0, -0.0, values)


def _make_csc(adata):
    adata.X = adata.X.tocsc()


def _rename(adata):
    adata.obs_names = "new-" + adata.obs_names
    adata.obs["sample"] = adata.obs["sample"].cat.rename_categories(["z", "a"]).astype(str)


@pytest.mark.parametrize("change", [_reverse_genes, _make_dense, _make_csc, _rename])
def test_harmless_changes_keep_the_cell_results(change, clean, assert_same):
    expected = stmn.get.cell_correlation(clean, cells=range(20))
    changed = change(clean) or clean
    stmn.tl.spectral_domains(changed, n_domains=3)
    changed.obs_names = changed.obs_names.str.removeprefix("new-")
    assert_same(changed)
    np.testing.assert_allclose(stmn.get.cell_correlation(changed, cells=range(20)), expected)


def _subset(adata):
    return adata[:400].copy()


def _swap_two(adata):
    return adata[[1, 0, *range(2, adata.n_obs)]].copy()


def _concatenate(adata):
    return ad.concat([adata, adata], keys=["a", "b"], index_unique="-", uns_merge="first", pairwise=True)


def _split_and_rejoin(adata):
    return ad.concat([adata[:100], adata[100:]], uns_merge="first", pairwise=True)


def _change_one_value(adata):
    adata.X.data[-1] *= 1.001


def _shuffle_one_gene(adata):
    values = adata.X.toarray()
    values[:, 3] = values[::-1, 3]
    adata.X = sparse.csr_matrix(values)


def _swap_gene_names(adata):
    adata.var_names = adata.var_names[[1, 0, *range(2, adata.n_vars)]]


def _move_one_cell(adata):
    adata.obsm["spatial"][5] += 1


def _relabel_one_cell(adata):
    adata.obs.loc[adata.obs_names[0], "sample"] = adata.obs["sample"].iloc[-1]


def _drop_the_factor(adata):
    del adata.obsp["stmn_factor"]


def _drop_the_positions(adata):
    del adata.obsm["spatial"]


@pytest.mark.parametrize(
    "change",
    [
        *(_subset, _swap_two, _concatenate, _split_and_rejoin, _change_one_value, _shuffle_one_gene),
        *(_swap_gene_names, _move_one_cell, _relabel_one_cell, _drop_the_factor, _drop_the_positions),
    ],
)
def test_other_changes_keep_the_gene_results_and_ask_for_a_new_fit(change, clean):
    changed = clean.copy()
    changed = change(changed) or changed
    assert_same_gene_results(changed, clean)
    for needs_cells in (stmn.get.cell_correlation, stmn.tl.spectral_domains, stmn.pl.correlation_by_distance):
        with pytest.raises(ValueError, match="fit again"):
            needs_cells(changed)


def test_a_changed_covariate_asks_for_a_new_fit(normalized):
    stmn.tl.fit(normalized, library_key="sample", covariates="domain")
    normalized.obs["domain"] = normalized.obs["domain"].astype(str)
    assert read_cell_fit(Dataset(normalized)).tissue.covariates.shape == (600, 5)
    normalized.obs["domain"] = normalized.obs["domain"].to_numpy()[::-1]
    with pytest.raises(ValueError, match="covariates 'domain'.*fit again"):
        read_cell_fit(Dataset(normalized))


def test_fewer_domains_replace_the_old_colours(clean):
    clean.uns["stmn_domain_colors"] = ["red", "green", "blue"]
    stmn.tl.spectral_domains(clean, n_domains=2)
    assert len(clean.obs["stmn_domain"].cat.categories) == 2
    assert "red" not in list(clean.uns.get("stmn_domain_colors", []))


def test_a_new_fit_removes_all_that_came_from_the_old_one(clean, fitted):
    stmn.tl.gene_modules(clean)
    clean.uns["stmn_domain_colors"] = ["red", "green", "blue"]
    stmn.tl.fit(clean, library_key="sample")
    for slot in ("obs", "var", "obsm", "varm", "obsp", "uns"):
        assert set(getattr(clean, slot)) == set(getattr(fitted, slot))


def test_a_new_fit_keeps_the_domains_that_it_adjusts_for(clean):
    stmn.tl.fit(clean, library_key="sample", covariates="stmn_domain")
    assert "X_stmn" not in clean.obsm
    assert read_cell_fit(Dataset(clean)).tissue.covariates.shape == (600, 3)


def test_a_result_goes_with_the_column_that_it_came_from(clean):
    write_result(Dataset(clean), Result(MODULES, "by_domain", {}, derived_from=["obs/stmn_domain"]))
    write_result(Dataset(clean), Result(MODULES, "by_sample", {}, derived_from=["obs/sample"]))
    refitted = stmn.tl.fit(clean, library_key="sample", copy=True)
    stmn.tl.spectral_domains(clean, n_domains=2)
    for adata in (clean, refitted):
        assert "by_domain" not in adata.uns
        assert "by_sample" in adata.uns


@pytest.mark.parametrize("uns_merge", [None, "same", "unique"])
def test_concatenating_two_fits_asks_for_a_new_one(uns_merge, normalized):
    parts = [stmn.tl.fit(normalized[rows], copy=True) for rows in (slice(300), slice(300, None))]
    joined = ad.concat(parts, uns_merge=uns_merge, pairwise=True)
    with pytest.raises((KeyError, ValueError), match=r"stmn\.tl\.fit"):
        stmn.get.edges(joined)
    stmn.tl.fit(joined, library_key="sample")


def test_two_fits_do_not_touch_each_other(clean):
    first = clean.copy()
    for n_genes in (10, 8):
        stmn.tl.fit(clean, library_key="sample", mask_var=clean.var_names[:n_genes], key_added="other")
        stmn.tl.spectral_domains(clean, n_domains=2, fit_key="other", key_added="other_domain")
    assert len(stmn.get.gene_correlation(clean, fit_key="other")) == 8
    assert_same_gene_results(clean, first)
    pd.testing.assert_frame_equal(stmn.get.programs(clean), stmn.get.programs(first))
    pd.testing.assert_frame_equal(clean.obs[first.obs.columns], first.obs)
    np.testing.assert_array_equal(clean.obsm["X_stmn"], first.obsm["X_stmn"])


def test_a_slot_belongs_to_the_result_that_wrote_it_last(fitted):
    write_result(Dataset(fitted), Result(MODULES, "first", {}, "stmn", obs={"label": np.zeros(600)}))
    write_result(Dataset(fitted), Result(MODULES, "second", {}, "other", obs={"label": np.ones(600)}))
    stmn.tl.fit(fitted, library_key="sample")
    assert "first" not in fitted.uns
    assert (fitted.obs["label"] == 1).all()


@pytest.mark.parametrize("failing", range(4))
@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_a_failure_while_writing_leaves_no_trace(failing, error, clean, contents, monkeypatch):
    clean.uns["stmn_domain_colors"] = ["red", "green", "blue"]
    before, calls = contents(clean), iter(range(100))
    mapping = type(clean.obsp)
    set_item = mapping.__setitem__

    def fail_once(self, key, value):
        set_item(self, key, value)
        if next(calls) == failing:
            raise error

    monkeypatch.setattr(mapping, "__setitem__", fail_once)
    obsp = {name: sparse.eye(600, format="csr") for name in ["stmn_factor", "a", "b", "c"]}
    with pytest.raises(error):
        write_result(Dataset(clean), Result(FIT, "stmn", {}, obs={"sample": np.zeros(600)}, obsp=obsp))
    assert contents(clean) == before


def test_an_interrupted_fit_keeps_the_earlier_results(clean, contents, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    before = contents(clean)
    monkeypatch.setattr("stmn._study.fitting.estimate_network", interrupt)
    with pytest.raises(KeyboardInterrupt):
        stmn.tl.fit(clean, library_key="sample", n_neighbors=4)
    assert contents(clean) == before


def test_keys_that_would_destroy_or_not_be_saved_are_refused(normalized, assert_refused):
    normalized.uns["spatial"] = {"image": np.zeros((2, 2))}
    assert_refused(normalized, "did not write", key_added="spatial")
    assert_refused(normalized, "without slashes", key_added="a/b")


@pytest.mark.parametrize("reader", READERS, ids=lambda reader: reader.__module__)
def test_reading_before_fitting_says_what_to_run(reader, normalized, tmp_path):
    with pytest.raises((KeyError, ValueError), match=r"stmn\.tl\.\w+"):
        read(reader, normalized, normalized.var_names, tmp_path)
    assert not plt.get_fignums()


def test_a_newer_format_says_what_to_install(fitted):
    fitted.uns["stmn"] = {"format_version": 99}
    for reader in [*GENE_GETTERS, stmn.get.cell_correlation, stmn.pl.trace, stmn.tl.spectral_domains]:
        with pytest.raises(ValueError, match="format_version 99.*newer stmn"):
            reader(fitted)


def test_threads_do_not_change_the_result_and_global_state_is_left_alone():
    adata = stmn.datasets.layered_tissue(9000, 20)
    adata.X = adata.X.log1p()
    one = stmn.tl.fit(adata, n_jobs=1, copy=True)  # also loads every library that has a thread pool

    def global_state():
        numba_threads = numba.get_num_threads()  # first, as asking may load OpenMP
        return np.random.get_state()[1].tobytes(), threadpool_info(), numba_threads  # noqa: NPY002

    before = global_state()
    two = stmn.tl.fit(adata, n_jobs=2, copy=True)
    assert global_state() == before
    np.testing.assert_allclose(one.uns["stmn"]["gene_covariance"], two.uns["stmn"]["gene_covariance"], rtol=1e-9)


def test_the_package_runs_where_nothing_can_be_cached(tmp_path):
    # Permissions do not bind root, so the home is a plain file and numba is left with no place to look.
    (tmp_path / "home").touch()
    script = (
        "import numba.core.caching as caching; caching.CacheImpl._locator_classes = []\n"
        "import numpy as np, stmn\n"
        "from stmn._input.source import Source\n"
        "from stmn._input.dataset import Dataset\n"
        "from stmn._input.tissue import read_tissue\n"
        "print(read_tissue(Dataset(stmn.datasets.layered_tissue(50, 5)), Source()).tissue.expression.shape)"
    )
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("XDG_", "NUMBA_CACHE"))}
    environment["HOME"] = str(tmp_path / "home")
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, cwd=tmp_path)
    assert done.stdout.strip() == "(50, 5)", done.stderr
