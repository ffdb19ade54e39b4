import pandas as pd
import pytest

from benchmarks.domain_transfer import read_sections, transferred, without_a_region
from benchmarks.domains import across_patients, cohort, holding_still, measure, sections_together


@pytest.mark.parametrize("section", ["dlpfc_151510", "starmap_mpfc:BZ14", "starmap_mpfc:BZ5"])
def test_domains_are_not_far_below_the_best_peer(shared, section):
    scores = pd.read_csv(shared / "reference" / "domain_scores.csv", index_col="section")
    best_peer = scores.loc[section, ["banksy_gmm", "banksy_leiden", "neighbour_mean_kmeans"]].max()
    assert measure(section, "stmn", seed=0)["ari"] > best_peer - 0.05


@pytest.mark.usefixtures("shared")
def test_sections_share_their_labels_when_one_has_half_the_counts():
    assert sections_together("starmap_mpfc", 0, "BZ5")["ARI"] > 0.82


@pytest.mark.usefixtures("shared")
def test_the_sections_of_two_slides_share_the_regions_of_the_heart():
    assert sections_together("st_fetal_heart", 0)["ARI"] > 0.5


@pytest.mark.usefixtures("shared")
def test_the_domains_of_a_tumour_hold_still():
    found = holding_still("xenium_breast", 2)
    assert found["least ARI"] > 0.9
    assert found["flipped"] > 0.99


@pytest.mark.usefixtures("shared")
def test_shared_domains_of_a_cohort_are_not_its_patients():
    found = across_patients(cohort(2), None, "patient")
    assert found["ARI with the patients"] < 0.1
    assert found["a patient's largest domain"] < 0.9


def test_a_baseline_gives_its_reference_score(shared):
    scores = pd.read_csv(shared / "reference" / "domain_scores.csv", index_col="section")
    found = measure("starmap_mpfc:BZ5", "neighbour_mean_kmeans", seed=0)["ari"]
    assert found == pytest.approx(scores.loc["starmap_mpfc:BZ5", "neighbour_mean_kmeans"], abs=0.02)


@pytest.mark.usefixtures("shared")
def test_the_thin_layers_of_the_olfactory_bulb_are_found():
    found = measure("st_olfactory_bulb_layers", "stmn", seed=0)
    assert found["smoothing"] < 0.5
    assert found["ari"] > 0.55


@pytest.mark.usefixtures("shared")
def test_layers_carry_over_to_another_section_and_a_missing_one_is_marked():
    reference, new, _ = read_sections("starmap_mpfc")
    assert transferred(new, reference)["right"].mean() > 0.88
    marked = without_a_region(new, reference, "L1")
    assert marked["marked inside"] > 0.6
    assert marked["marked outside"] < 0.05
