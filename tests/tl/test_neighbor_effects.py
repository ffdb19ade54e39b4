"""The effects of neighbours in studies of several patients."""

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.spatial import KDTree

import stmn
from benchmarks.neighbor_effects import disagreeing

GENES = [f"gene_{number}" for number in range(41, 46)]


def study(responds, n_cells=700, **columns):
    """In the sections that respond, five genes of the first type rise beside the second."""
    n_samples, rng = len(responds), np.random.default_rng(0)
    adata = stmn.datasets.segmented_cells(n_cells * n_samples, 60, n_types=2, n_samples=n_samples, modules=False)
    counts, samples = adata.X.toarray(), adata.obs["sample"].cat.codes.to_numpy()
    for sample in np.flatnonzero(responds):
        cells = np.flatnonzero(samples == sample)
        types, positions = adata.obs["cell_type"].cat.codes.to_numpy()[cells], adata.obsm["spatial"][cells]
        nearby = types[KDTree(positions).query(positions, range(2, 12))[1]].mean(axis=1) * (types == 0)
        counts[np.ix_(cells, adata.var_names.get_indexer(GENES))] += rng.poisson(6 * nearby[:, None] * np.ones(5))
    obs = adata.obs.assign(**{name: np.array(list(values))[samples] for name, values in columns.items()})
    return ad.AnnData(counts, obs, adata.var, obsm=dict(adata.obsm))


def planted(table):
    return table[table["gene"].isin(GENES) & (table["cell_type"] == "type_1")]


def test_an_effect_in_the_many_sections_of_one_patient_does_not_hold_for_the_study():
    adata = study([1] * 8 + [0] * 3, patient="AAAAAAAABCD")
    with pytest.warns(UserWarning, match="replicate_key='patient'"):
        stmn.tl.neighbor_effects(adata, "cell_type", library_key="sample")
    assert len(planted(stmn.get.neighbor_effects(adata))) >= 3
    stmn.tl.neighbor_effects(adata, "cell_type", replicate_key="patient")
    assert planted(stmn.get.neighbor_effects(adata)).empty
    assert list(stmn.get.neighbor_effects(adata, fdr=1)[["n_samples", "n_replicates"]].max()) == [11, 4]


def test_an_effect_that_only_one_condition_has_differs_between_them():
    adata = study([0] * 4 + [1] * 4, condition="aaaabbbb")
    stmn.tl.neighbor_effects(adata, "cell_type", library_key="sample", groupby="condition")
    found = planted(differences := stmn.get.neighbor_effects(adata, differences=True))
    assert len(found) >= 3 and len(differences) <= len(found) + 2
    assert {*found["test"], *found["group_2"]} == {"unpaired", "b"}
    assert (found["lower"] > 0).all() and (found["effect_1"].abs() < 0.4).all()


def test_a_program_changes_beside_a_neighbour():
    adata = study([1], n_cells=4000)
    activity = np.random.default_rng(1).gamma(1, adata[:, GENES].X.mean(axis=1))
    adata.X[:, 40:48] += np.random.default_rng(2).poisson(np.asarray(activity)[:, None] * np.ones(8))
    stmn.tl.gene_programs(adata, "cell_type")
    stmn.tl.neighbor_effects(adata, "cell_type")
    row = stmn.get.neighbor_effects(adata, kind="program").iloc[0]
    assert row["program"].startswith("type_1: gene_4") and row["neighbor"] == "type_2" and row["effect"] > 0
    assert not stmn.get.neighbor_effects(adata, fdr=1)["gene"].str.contains(":").any()
    assert stmn.pl.neighbor_effects(adata, gene=row["program"], kind="program", show=False)[1].get_ylabel() == "Score"
    plt.close("all")


def test_patients_that_disagree_give_calibrated_p_values():
    p_values = []
    for seed, n_patients in enumerate([2, 2, 3, 3, 6]):
        adata = disagreeing(list(range(n_patients)), None, seed, 700)
        stmn.tl.neighbor_effects(adata, "cell_type", library_key="sample")
        p_values += list(stmn.get.neighbor_effects(adata, fdr=1)["p_value"])
    assert 0.02 <= np.mean(np.less(p_values, 0.05)) <= 0.08


def test_cores_that_are_too_small_are_refused_and_not_reported_as_no_effect():
    adata = study([0] * 24, n_cells=25)
    with pytest.raises(ValueError, match="No effects of neighbours could be tested: type_1 .no sample has 20"):
        stmn.tl.neighbor_effects(adata, "cell_type", library_key="sample")
    assert not adata.uns
