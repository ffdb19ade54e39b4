import shutil

import numpy as np
import pandas as pd
import pooch
import pytest

import stmn
from benchmarks.common import DATA, read_data

DOWNLOADS = DATA / "downloads"
pytestmark = pytest.mark.usefixtures("shared")

MPFC_FILE = "starmap_mpfc.RData"


@pytest.fixture(autouse=True)
def serve(monkeypatch):
    """Stands in for the network: every download fails, until a test sets what is served."""

    def set_content(content):
        def download(url, output_file, _cache):
            if content is None:
                msg = "no network"
                raise ConnectionError(msg)
            with open(output_file, "wb") as file:
                file.write(content)

        monkeypatch.setattr(pooch.core, "choose_downloader", lambda *_, **__: download)

    set_content(None)
    return set_content


@pytest.fixture
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("STMN_DATA_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("loader", "name"),
    [
        ("starmap_cortex", "starmap_cortex"),
        ("starmap_mpfc", "starmap_mpfc"),
        ("dlpfc", "dlpfc_151510"),
        ("her2_breast", "st_her2_breast"),
        ("xenium_mouse_brain", "xenium_mouse_brain"),
    ],
)
def test_loader_equals_the_reference_file(monkeypatch, tmp_path, loader, name):
    monkeypatch.setenv("STMN_DATA_DIR", str(DOWNLOADS))
    adata, expected = getattr(stmn.datasets, loader)(), read_data(name)

    assert adata.X.dtype == expected.X.dtype
    assert (adata.X != expected.X).nnz == 0
    # pandas 2 and 3 read strings back as different types.
    pd.testing.assert_frame_equal(adata.obs.astype(object), expected.obs.astype(object), check_index_type=False)
    pd.testing.assert_frame_equal(adata.var.astype(object), expected.var.astype(object), check_index_type=False)
    for column in expected.obs.select_dtypes("category"):
        assert list(adata.obs[column].cat.categories) == list(expected.obs[column].cat.categories)
    np.testing.assert_allclose(adata.obsm["spatial"], expected.obsm["spatial"], rtol=1e-12)
    np.testing.assert_equal(
        {key: adata.uns[key] for key in adata.uns.keys() - {"microns_per_unit"}}, dict(expected.uns)
    )
    adata.write_h5ad(tmp_path / "saved.h5ad")


def test_without_a_network_the_error_says_what_to_fetch_and_where_to_put_it(empty_cache):
    shutil.copy(DOWNLOADS / "dlpfc151510.rda", empty_cache)
    with pytest.raises(OSError, match="STMN_DATA_DIR") as error:
        stmn.datasets.dlpfc()

    urls = pd.read_csv(DOWNLOADS / "manifest.csv", index_col="file")["url"]
    assert str(empty_cache) in str(error.value)
    for name in ["features.tsv.gz", "151510_tissue_lowres_image.png"]:
        assert f"{name} from {urls[name]}" in str(error.value)
    assert "dlpfc151510.rda" not in str(error.value)


def test_a_damaged_file_is_not_read(empty_cache):
    (empty_cache / MPFC_FILE).write_bytes(b"half a file")
    with pytest.raises(OSError, match=f"{MPFC_FILE} from"):
        stmn.datasets.starmap_mpfc()


def test_a_download_with_the_wrong_checksum_is_not_kept(empty_cache, serve):
    serve(b"a login page")
    with pytest.raises(OSError, match="SHA256"):
        stmn.datasets.starmap_mpfc()
    assert not list(empty_cache.iterdir())


def test_a_file_is_downloaded_once(empty_cache, serve):
    serve((DOWNLOADS / MPFC_FILE).read_bytes())
    stmn.datasets.starmap_mpfc()
    serve(None)
    assert stmn.datasets.starmap_mpfc().shape == (3190, 166)
