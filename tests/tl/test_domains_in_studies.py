"""`shared_across` and `restrict_to`."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import stmn
from tests.stripes import accuracy, joined, stripes


def treated_study(*, lesion):
    """Four stripes in four sections. In two of them, the first stripe responds, and there may be a lesion."""
    sections, rng = [stripes(700, n_stripes=4, n_genes=40, seed=seed) for seed in range(1, 5)], np.random.default_rng(9)
    response, damage = 0.6 * rng.normal(size=(2, 40))
    for section, condition in zip(sections, ["control", "control", "treated", "treated"], strict=True):
        section.obs["condition"] = condition
        if condition == "treated":
            section.X[section.obs["domain"] == 0] += response
            is_lesion = lesion & (np.linalg.norm(section.obsm["spatial"] - [0.7, 0.5], axis=1) < 0.22)
            section.X[is_lesion] = 1.5 * damage + rng.normal(size=(is_lesion.sum(), 40))
            section.obs.loc[is_lesion, "domain"] = 4
    return stmn.tl.fit(joined(*sections), library_key="sample", copy=True)


def least_share_of_a_condition(adata):
    """Among the domains with at least a twentieth of the cells."""
    counts = pd.crosstab(adata.obs["stmn_domain"], adata.obs["condition"])
    counts = counts[counts.sum(axis=1) >= 0.05 * adata.n_obs]
    return (counts.min(axis=1) / counts.sum(axis=1)).min()


def test_a_stripe_that_responds_keeps_one_label():
    adata = treated_study(lesion=False)
    stmn.tl.spectral_domains(adata)
    assert least_share_of_a_condition(adata) < 0.05
    stmn.tl.spectral_domains(adata, shared_across="condition")
    assert adata.obs["stmn_domain"].nunique() == 4
    assert "centered" not in adata.uns["stmn_domain"]["params"]
    assert accuracy(adata) > 0.85


def test_a_region_of_one_condition_keeps_a_label_of_its_own():
    adata = treated_study(lesion=True)
    stmn.tl.spectral_domains(adata, 5, shared_across="condition")
    assert accuracy(adata) > 0.8
    is_lesion = adata.obs["domain"] == 4
    has_its_label = adata.obs["stmn_domain"] == adata.obs["stmn_domain"][is_lesion].mode()[0]
    assert has_its_label[is_lesion].mean() > 0.85
    assert has_its_label[adata.obs["condition"] == "control"].mean() < 0.01


def test_cortical_layers_are_shared_between_light_and_dark(shared):
    adata = ad.read_h5ad(shared / "data" / "starmap_cortex.h5ad")
    adata = adata[np.asarray(adata.X.sum(axis=1)).ravel() > 0].copy()
    stmn.tl.fit(adata, library_key="sample")
    stmn.tl.spectral_domains(adata, 5, shared_across="condition")
    assert least_share_of_a_condition(adata) > 0.25


def tumours(n_sections):
    """Five patients with stroma, immune tissue and a tumour of their own, and a large effect of each on all genes."""
    rng, sections = np.random.default_rng(0), []
    shared = rng.normal(size=(3, 60))
    for patient in range(5):
        means = shared + 3 * rng.normal(size=60) + np.outer([1, 0, 0], 2 * rng.normal(size=60))
        for _ in range(n_sections):
            section = stripes(200, n_genes=60, seed=len(sections))
            section.X = means[section.obs["domain"]] + rng.normal(size=section.shape)
            section.obs["patient"], section.obs["condition"] = f"P{patient}", str(patient % 2)
            sections.append(section)
    return joined(*sections)


@pytest.mark.parametrize(("n_sections", "shared_across"), [(1, "patient"), (3, ["patient", "condition"])])
def test_the_tumours_of_a_cohort_get_one_label(n_sections, shared_across, tmp_path):
    adata = tumours(n_sections)
    stmn.tl.spectral_domains(adata, library_key="sample", shared_across=shared_across)
    assert accuracy(adata) > 0.75
    assert adata.uns["stmn_domain"]["params"]["centered"]
    assert adjusted_rand_score(adata.obs["patient"], adata.obs["stmn_domain"]) < 0.05
    adata.write_h5ad(tmp_path / "cohort.h5ad")
    assert np.all(ad.read_h5ad(tmp_path / "cohort.h5ad").uns["stmn_domain"]["params"]["shared_across"] == shared_across)


def test_sections_in_one_colour_get_a_warning():
    with pytest.warns(UserWarning, match="One domain fills nearly all of .* `shared_across`"):
        stmn.tl.spectral_domains(tumours(3), 3, library_key="sample")


@pytest.fixture(scope="module")
def nested():
    """Three stripes. The first is in two halves, which differ faintly."""
    adata = stripes(1500)
    adata.obs["half"] = adata.obsm["spatial"][:, 1] > 0.5
    adata.X[(adata.obs["domain"] == 0) & adata.obs["half"], :8] += 0.8
    stmn.tl.fit(adata)
    stmn.tl.spectral_domains(adata, 3)
    return adata


def test_a_domain_is_split_and_the_others_stay(nested):
    chosen = nested.obs["stmn_domain"][nested.obs["domain"] == 0].mode()[0]
    result = stmn.tl.spectral_domains(nested, 2, restrict_to=("stmn_domain", [chosen]), copy=True)
    obs, is_inside = result.obs, result.obs["stmn_domain"] == chosen

    assert obs["stmn_domain"].equals(nested.obs["stmn_domain"])
    assert set(obs["stmn_domain_R"][is_inside]) == {f"{chosen},0", f"{chosen},1"}
    assert adjusted_rand_score(obs["half"][is_inside], obs["stmn_domain_R"][is_inside]) > 0.8
    for column in ("stmn_domain{}", "stmn_domain{}_confidence"):
        assert obs[column.format("_R")][~is_inside].tolist() == obs[column.format("")][~is_inside].tolist()
    before, after = (
        dict(zip(obs[key].cat.categories, result.uns[f"{key}_colors"], strict=True))
        for key in ("stmn_domain", "stmn_domain_R")
    )
    assert all(after[name] == color for name, color in before.items() if name != chosen)
    assert len(set(after.values())) == 4


def test_labels_of_any_column_are_split_together_and_gaps_stay(nested, tmp_path):
    adata = nested.copy()
    adata.obs["region"] = adata.obs["domain"].map({0: "left", 1: "middle"})
    stmn.tl.spectral_domains(adata, 2, restrict_to=("region", ["left", "middle"]), key_added="parts")
    adata.write_h5ad(tmp_path / "parts.h5ad")
    parts = ad.read_h5ad(tmp_path / "parts.h5ad").obs["parts"]
    assert list(parts.cat.categories) == ["left-middle,0", "left-middle,1"]
    assert parts.isna().tolist() == (adata.obs["domain"] == 2).tolist()
    assert adjusted_rand_score(adata.obs["domain"], parts.cat.codes) > 0.9


@pytest.mark.parametrize("n_cells", [1, 3])
def test_a_few_scattered_cells_can_be_split(nested, n_cells):
    adata = nested.copy()
    adata.obs["few"] = np.arange(adata.n_obs) < n_cells
    with pytest.warns(UserWarning, match="no spatial signal"):
        stmn.tl.spectral_domains(adata, n_cells, restrict_to=("few", [True]))
    assert adata.obs["stmn_domain_R"].nunique() == 1 + n_cells
