"""Fixtures for every test. Those that hold an AnnData give each test a copy of its own."""

import os
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
import scanpy as sc
from sklearn.metrics import adjusted_rand_score

import stmn

mpl.use("Agg")


def pytest_configure(config):
    for category in ("DeprecationWarning", "PendingDeprecationWarning", "FutureWarning"):
        config.addinivalue_line("filterwarnings", rf"error::{category}:stmn\..*")


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout with the public data and the reference values."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        reason = "the public data are not in ../shared"
        if os.environ.get("STMN_REQUIRE_SHARED"):  # set by .ci/run, where a skip would hide that nothing was checked
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def _normalized():
    adata = stmn.datasets.layered_tissue(n_cells=600, n_genes=20, n_samples=2)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


@pytest.fixture(scope="session")
def _fitted(_normalized):
    return stmn.tl.fit(_normalized, library_key="sample", copy=True)


@pytest.fixture
def normalized(_normalized):
    """A small simulated tissue with two samples in `obs["sample"]`, log-normalised."""
    return _normalized.copy()


@pytest.fixture
def fitted(_fitted):
    """`normalized` after `tl.fit` with the defaults."""
    return _fitted.copy()


def _run(adata, **options):
    stmn.tl.fit(adata, **({"library_key": "sample"} | options))
    stmn.tl.spectral_domains(adata, n_domains=3)
    return adata


@pytest.fixture(scope="session")
def job():
    return _run


@pytest.fixture(scope="session")
def _clean(_normalized):
    return _run(_normalized.copy())


@pytest.fixture
def clean(_clean):
    """`normalized` after the job."""
    return _clean.copy()


@pytest.fixture(scope="session")
def assert_same(_clean):
    """Compare with another result, by default that of the clean input, matching cells and genes by name."""

    def check(adata, expected=_clean, *, tolerance=1e-3, ari=0.99):
        wanted = stmn.get.gene_correlation(expected, partial=True)
        found = stmn.get.gene_correlation(adata, partial=True)
        assert set(found.index) == set(wanted.index)
        np.testing.assert_allclose(found.loc[wanted.index, wanted.index], wanted, atol=tolerance, rtol=0)
        labels = adata.obs["stmn_domain"].loc[expected.obs_names]
        assert adjusted_rand_score(expected.obs["stmn_domain"], labels) >= ari

    return check


@pytest.fixture(scope="session")
def assert_works():
    """Finite results, a valid gene correlation and a label for every cell."""

    def check(adata):
        assert np.linalg.eigvalsh(stmn.get.gene_correlation(adata)).min() > 0
        assert np.isfinite(stmn.get.gene_correlation(adata, partial=True)).all(axis=None)
        assert np.isfinite(stmn.get.edges(adata, fdr=1).select_dtypes("number")).all(axis=None)
        assert np.isfinite(adata.obsp["stmn_factor"].data).all()
        assert (np.abs(adata.obsp["stmn_correlations"].data) <= 1 + 1e-6).all()
        assert np.isfinite(adata.obsm["X_stmn"]).all()
        assert adata.obs["stmn_domain"].notna().all()

    return check


@pytest.fixture(scope="session")
def contents():
    """A value that changes if anything in the AnnData does."""
    from joblib import hash as hash_of

    def of(adata):
        slots = {name: dict(getattr(adata, name)) for name in ("obsm", "varm", "obsp", "layers", "uns")}
        tables = [table.to_csv() for table in (adata.obs, adata.var)]
        return hash_of(
            [adata.X, tables, {name: {k: hash_of(v) for k, v in slot.items()} for name, slot in slots.items()}]
        )

    return of


@pytest.fixture(scope="session")
def assert_refused(contents):
    """The fit raises this error with this message, and leaves the AnnData as it was."""

    def check(adata, match, error=ValueError, **options):
        before = contents(adata)
        with pytest.raises(error, match=match):
            stmn.tl.fit(adata, **({"library_key": "sample"} | options))
        assert contents(adata) == before

    return check
