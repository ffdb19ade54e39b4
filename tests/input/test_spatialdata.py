"""Tables that take their positions and samples from the elements of a SpatialData."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from spatialdata import SpatialData
from spatialdata.models import Labels2DModel, PointsModel, ShapesModel, TableModel
from spatialdata.transformations import Identity, Scale, Translation

import stmn
from stmn._input.dataset import open_dataset

pytestmark = pytest.mark.filterwarnings("ignore:The index of the dataframe is not monotonic")

IDS = np.array([40, 10, 30, 20])
CENTERS = np.array([[2.0, 2], [8, 2], [2, 6], [12, 10]])


def circles(centers, ids, **options):
    order = np.random.default_rng(0).permutation(len(ids))
    return ShapesModel.parse(centers[order], geometry=0, radius=1.0, index=ids[order], **options)


def squares(centers, ids, **options):
    shapes = circles(centers, ids)
    shapes = shapes.set_geometry(shapes.buffer(1, cap_style="square")).drop(columns="radius")
    shapes.attrs = {}
    return ShapesModel.parse(shapes, **options)


def points(centers, ids, **options):
    return PointsModel.parse(pd.DataFrame(centers, index=ids, columns=["x", "y"]).sort_index(), **options)


def labels(centers, ids, **options):
    mask = np.zeros((12, 16), dtype=np.int32)
    for (x, y), label in zip(centers.astype(int), ids, strict=True):
        mask[y - 1 : y + 1, x - 1 : x + 1] = label
    return Labels2DModel.parse(mask, dims=("y", "x"), **options)


def label_pyramid(centers, ids, **options):
    return labels(centers, ids, scale_factors=[2], **options)


def annotated(elements, regions, ids, table=None):
    table = ad.AnnData(np.ones((len(ids), 2))) if table is None else table
    table.obs["region"], table.obs["id"] = pd.Categorical(regions), ids
    table = TableModel.parse(table, region=list(elements), region_key="region", instance_key="id")
    return SpatialData.init_from_elements(elements | {"table": table})


@pytest.fixture
def slides(normalized):
    """The two samples as circles in another order, with the same ids in each, and no positions in the table."""
    centers, ids = normalized.obsm.pop("spatial").astype(float), 5 + 2 * np.arange(300)
    elements = {"sample_1": circles(centers[:300], ids), "sample_2": circles(centers[300:], ids)}
    return annotated(elements, normalized.obs.pop("sample"), np.tile(ids, 2), normalized)


@pytest.mark.parametrize("make", [circles, squares, points, labels, label_pyramid])
def test_positions_follow_the_ids_and_the_transformation(make):
    element = make(CENTERS, IDS, transformations={"global": Scale([2.0, 3.0], ("x", "y"))})
    data = annotated({"cells": element}, ["cells"] * 3, IDS[[3, 0, 1]])
    np.testing.assert_allclose(open_dataset(data).coordinates("spatial"), CENTERS[[3, 0, 1]] * [2, 3])


def test_elements_are_read_in_a_system_that_they_share_or_that_is_named():
    shift = Translation([100.0, 0.0], ("x", "y"))
    elements = {
        "left": circles(CENTERS, IDS, transformations={"a": shift, "aligned": Identity(), "wide": shift}),
        "right": circles(CENTERS, IDS, transformations={"b": Identity(), "aligned": shift, "wide": shift}),
    }
    dataset = open_dataset(annotated(elements, ["right", "left"], IDS[:2]))
    np.testing.assert_allclose(dataset.coordinates("aligned"), [[102, 2], [8, 2]])
    np.testing.assert_allclose(dataset.coordinates("spatial"), [[102, 2], [108, 2]])
    with pytest.raises(KeyError, match="'right' are not in the coordinate system 'a'"):
        dataset.coordinates("a")


def test_slides_in_systems_of_their_own_with_text_ids():
    ids = np.array(["d", "a", "c", "b"], dtype=object)
    elements = {name: circles(CENTERS, ids, transformations={name: Identity()}) for name in ("one", "two")}
    dataset = open_dataset(annotated(elements, ["two", "one"], ids[2:]))
    np.testing.assert_allclose(dataset.coordinates("spatial"), CENTERS[2:])


def test_a_cell_that_its_element_lacks_is_named():
    data = annotated({"cells": circles(CENTERS, IDS)}, ["cells"] * 3, [10, 99, 20])
    with pytest.raises(ValueError, match="ids '99'.*not in 'cells'"):
        stmn.tl.fit(data)
    assert not data.tables["table"].obsm


def test_the_job_gives_the_same_as_on_the_plain_table(slides, job, assert_same):
    table = job(slides, library_key=None).tables["table"]
    assert_same(table)
    assert table.uns["stmn"]["params"]["library_key"] == "region"
    assert [ax.get_title() for ax in stmn.pl.domains(table[::2].copy(), show=False)] == ["sample_1", "sample_2"]

    shapes = slides.shapes["sample_2"]
    shapes.geometry = shapes.geometry.to_numpy()[::-1]
    with pytest.raises(ValueError, match="positions or order have changed"):
        stmn.tl.spectral_domains(slides, 3)


def test_a_copy_takes_the_positions_along(slides, assert_same):
    table = stmn.tl.fit(slides, copy=True)
    stmn.tl.spectral_domains(table, 3)
    assert_same(table)
    assert not slides.tables["table"].obsm


def test_an_empty_library_key_takes_the_regions_for_one_sample(slides):
    with pytest.warns(UserWarning, match="overlap"):
        stmn.tl.fit(slides, library_key=[])
    assert stmn.get.cell_correlation(slides, cells=range(600)).iloc[:300, 300:].to_numpy().any()


def test_a_table_on_its_own_asks_for_the_spatialdata(slides):
    with pytest.raises(KeyError, match="pass the whole SpatialData"):
        stmn.tl.fit(slides.tables["table"].copy())
