"""Domains that follow a few marks, and the warnings where domains mislead."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score, roc_auc_score

import stmn


@pytest.fixture(scope="module")
def _study():
    return stmn.tl.fit(stmn.datasets.layered_tissue(2400, 60, n_samples=2), library_key="sample", copy=True)


@pytest.fixture
def marked(_study):
    """Ten cells of each layer are marked, all in the first sample."""
    adata = _study.copy()
    chosen = adata.obs[adata.obs["sample"].cat.codes == 0].groupby("domain", observed=True).sample(10, random_state=0)
    adata.obs["marks"] = chosen["domain"]
    return adata


def test_marks_in_one_section_name_the_domains_of_all(marked):
    stmn.tl.spectral_domains(marked, guide="marks")
    is_right = marked.obs["stmn_domain"].astype(str) == marked.obs["domain"].astype(str)
    assert is_right.groupby(marked.obs["sample"], observed=True).mean().min() > 0.85
    confidence = marked.obs["stmn_domain_confidence"]
    assert roc_auc_score(is_right, confidence) > 0.8


def test_further_domains_are_found_from_the_data(marked):
    named = list(marked.obs["domain"].cat.categories[:2])
    marked.obs["marks"] = marked.obs["marks"].cat.set_categories(named)
    stmn.tl.spectral_domains(marked, 5, guide="marks")
    assert list(marked.obs["stmn_domain"].cat.categories[:2]) == named
    assert adjusted_rand_score(marked.obs["domain"], marked.obs["stmn_domain"]) > 0.7


def test_wrong_marks_are_overruled_and_reported(marked):
    first, *_, last = marked.obs["domain"].cat.categories
    wrong = marked.obs_names[marked.obs["marks"] == first][:2]
    marked.obs.loc[wrong, "marks"] = last
    with pytest.warns(UserWarning, match="contradict the marks"):
        stmn.tl.spectral_domains(marked, guide="marks")
    assert marked.obs.loc[wrong, "stmn_domain_contradicted"].all()
    assert (marked.obs.loc[wrong, "stmn_domain"] == first).all()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Barcode,Regions\n{0},Tumör\n{1},Tumör\n{2},\n", "utf-8"),
        ("Region;cell_id\r\nTumör;{0}\r\nTumör;{1}\r\n", "cp1252"),
        ("{0}\tTumör\n{1}\tTumör\n", "utf-16"),
        (
            "#Selection name: Tumör\n#Area (µm^2): 12.5\nCell ID,Cluster,Transcripts\n{0},Cluster 1,5\n{1},Cluster "
            "2,7\n",
            "utf-8-sig",
        ),
    ],
    ids=["Loupe", "spreadsheet", "no header", "Xenium Explorer"],
)
def test_marks_are_read_as_other_programs_write_them(_study, tmp_path, text, encoding):
    (path := tmp_path / "marks.csv").write_bytes(text.format(*_study.obs_names[[5, 9, 11]]).encode(encoding))
    assert stmn.io.read_labels(path, _study).dropna().to_dict() == dict.fromkeys(_study.obs_names[[5, 9]], "Tumör")


def test_unknown_ids_are_named(_study, tmp_path):
    (path := tmp_path / "marks.csv").write_text(f"Barcode,Region\n{_study.obs_names[0]},a\nstranger,b\n")
    with pytest.raises(ValueError, match="1 id of 2 are not in the data, such as 'stranger'"):
        stmn.io.read_labels(path, _study)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_gene_that_a_sample_did_not_measure_makes_no_domain():
    adata = stmn.datasets.layered_tissue(2400, 60, n_samples=3)
    adata.X = adata.X.toarray()
    adata.X[adata.obs["sample"].cat.codes == 0, ::4] = 0
    stmn.tl.fit(adata, library_key="sample")
    stmn.tl.spectral_domains(adata, 5)
    assert adjusted_rand_score(adata.obs["domain"], adata.obs["stmn_domain"]) > 0.6


def test_cores_of_one_kind_of_tissue_each_get_their_kinds():
    rng, core = np.random.default_rng(0), np.repeat(np.arange(6), 200)
    counts = rng.poisson(rng.lognormal(1, 0.7, (2, 30))[core % 2]).astype(np.float32)
    adata = ad.AnnData(
        counts, pd.DataFrame({"sample": core.astype(str)}).rename(index=str), obsm={"spatial": rng.random((1200, 2))}
    )
    stmn.tl.fit(adata, library_key="sample")
    stmn.tl.spectral_domains(adata, 2)
    assert adjusted_rand_score(core % 2, adata.obs["stmn_domain"]) > 0.95


def test_confidence_falls_in_a_transfer_to_another_tissue(_study):
    reference = stmn.tl.spectral_domains(_study, 5, copy=True)
    same, other = (
        reference[reference.obs["sample"].cat.codes == 1].copy(),
        stmn.datasets.layered_tissue(1200, 60, rng=5),
    )
    stmn.tl.transfer_domains(same, reference, key_added="moved")
    with pytest.warns(UserWarning, match="reference"):
        stmn.tl.transfer_domains(other, reference, key_added="moved")
    assert other.obs["moved_confidence"].mean() < same.obs["moved_confidence"].mean() - 0.2
