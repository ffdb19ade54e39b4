"""Files of labels and of marker genes."""

import pandas as pd
import pytest

import stmn
from stmn.io._markers import read_markers

MARKERS = {"T cell": ["CD3D", "CD3E", "TRAC"], "Astrocyte": ["GFAP", "AQP4"], "B": ["MS4A1"]}


@pytest.fixture
def labels(tmp_path, cells):
    def read(text, adata=cells, **options):
        (tmp_path / "labels.csv").write_text(text)
        return stmn.io.read_labels(tmp_path / "labels.csv", adata, **options).dropna().to_dict()

    return read


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("cell_id,region,cell_type\nc01,cell_circles,a\nc02,cell_circles,b", {}),
        ("cell_id,region,cell_type\nc01,x,a\nc02,y,b", {"kind": "cell_type"}),
        ("cell_id,cell_type,layer\nc01,x,a\nc02,y,b", {"kind": "region"}),
        (",nCount,x,seurat_clusters,predicted.id\nc01,5,1.25,0,a\nc02,7,2,1,b\nc03,7,2,1,NA", {"kind": "cell_type"}),
        (",barcode,score,mine\n0,c01,0.25,a\n1,c02,0.5,b", {}),
        ("id,coarse,fine\nc01,x,a\nc02,y,b", {"column": "fine"}),
        ("a,c01\nb,c02", {}),
    ],
)
def test_the_column_that_is_meant_is_taken(labels, text, options):
    assert labels(text, **options) == {"c01": "a", "c02": "b"}


@pytest.mark.parametrize("headings", [("region", "cell_type"), ("coarse", "fine")])
def test_columns_that_could_both_be_meant_are_named(labels, headings):
    with pytest.raises(ValueError, match="several columns.*'{}', '{}'".format(*headings)):
        labels("id,{},{}\nc01,x,a\nc02,y,b".format(*headings))


@pytest.mark.parametrize("heading", ["sample", "library_id", "Slide", "orig.ident"])
def test_the_marks_of_another_slide_are_not_taken(labels, cells, heading):
    text = f"barcode,{heading},region\nc01,A,a\nc02,B,b"
    with pytest.raises(ValueError, match="samples 'A', 'B'.*does not say which"):
        labels(text)
    cells.obs["sample"] = "A"
    with pytest.warns(UserWarning, match="left out the rows of the samples 'B'"):
        assert labels(text) == {"c01": "a"}
    with pytest.raises(ValueError, match="samples 'B'.*has 'A'"):
        labels("barcode,sample,region\nc02,B,b")


def test_samples_may_be_named_by_any_column(labels, cells):
    cells.obs["original_id"], cells.obs["mouse"] = [f"s{n % 15}" for n in range(30)], ["m1"] * 15 + ["m2"] * 15
    assert labels("Barcode,Region,Sample\ns1,a,m1\ns1,b,m2") == {"c01": "a", "c16": "b"}
    with pytest.raises(ValueError, match="several samples have the ids 's1'"):
        labels("Barcode,Region\ns1,a")


def test_cosmx_cells_are_found_under_the_ids_of_any_tool(labels, cells):
    cells.obs["fov"], cells.obs["cell_ID"] = [1] * 15 + [2] * 15, [*range(1, 16)] * 2
    cells.obs_names = [f"{field}_{cell}" for field, cell in cells.obs.to_numpy()]
    for first, second in [("1_2", "2_9"), ("2_1", "9_2"), ("c_1_1_2", "c_1_2_9")]:
        assert labels(f"cell_id,group\n{first},a\n{second},b") == {"1_2": "a", "2_9": "b"}
    assert labels("cell_ID,fov,group\n2,1,a") == {"1_2": "a"}
    with pytest.raises(ValueError, match="field_cell.*cell_field"):
        labels("cell_id,group\n2_1,a")


@pytest.mark.parametrize(
    "text",
    [
        "Ours\n\nGene;Cell type\nCD3D;T cell\nCD3E;T\xa0cell\nTRAC;T cell\nGFAP;Astrocyte\nAQP4;Astrocyte\nMS4A1;B",
        "cell_type,gene\nT cell,CD3D\n,CD3E\n,TRAC\nAstrocyte,GFAP\n,AQP4\nB,MS4A1",
        "T cell,CD3D\nT cell,CD3E\nT cell,TRAC\nAstrocyte,GFAP\nAstrocyte,AQP4\nB,MS4A1",
        'tissueType,cellName,geneSymbolmore1\nany,T cell,"CD3D,CD3E, TRAC"\nany,Astrocyte,GFAP;AQP4\nany,B,MS4A1',
        '"","T cell","Astrocyte","B"\n"1","CD3D","GFAP","MS4A1"\n"2","CD3E","AQP4",NA\n"3","TRAC",NA,NA',
        "T cell\tAstrocyte\tB\tNotes\nCD3D\tGFAP\tMS4A1\tchecked\nCD3E\tAQP4\nTRAC",
        "T cell,CD3D,CD3E,TRAC\nAstrocyte,GFAP,AQP4\nB,MS4A1",
        "cell type,markers\nT cell,CD3D,CD3E,TRAC\nAstrocyte,GFAP,AQP4\nB,MS4A1",
        "gene,T cell,Astrocyte,B\nCD3D,1,0,0\nCD3E,1,0,0\nTRAC,1,0,0\nGFAP,0,1,0\nAQP4,0,1,0\nMS4A1,0,0,1",
    ],
    ids=["long", "merged cells", "no header", "lists", "wide from R", "wide", "rows", "rows with a header", "flags"],
)
def test_marker_lists_are_read_in_any_layout(tmp_path, text):
    (tmp_path / "markers.csv").write_text(text, encoding="utf-8")
    assert read_markers(tmp_path / "markers.csv") == MARKERS


@pytest.mark.parametrize(
    ("headings", "form"),
    [
        (["cluster", "gene", "avg_log2FC", "p_val_adj"], {}),
        (["cluster", "gene", "avg_log2FC", "p_val_adj"], {"sep": " ", "index_label": False, "quoting": 2}),
        (["group", "names", "logfoldchanges", "pvals_adj"], {"sep": ";", "decimal": ","}),
    ],
)
def test_a_table_of_tests_gives_the_genes_that_are_higher(tmp_path, headings, form):
    rows = [(name, gene, 2.5, 1e-9 * (1 + n)) for name, own in MARKERS.items() for n, gene in [*enumerate(own)][::-1]]
    pd.DataFrame([*rows, ("B", "CD3D", -3.5, 1e-20), ("B", "ACTB", 0.5, 0.9)], columns=headings).to_csv(
        tmp_path / "a.csv", **form
    )
    assert read_markers(tmp_path / "a.csv") == MARKERS


@pytest.mark.parametrize("text", ["cell_type,gene\n", ",p_val,avg_log2FC\nCD3D,0.1,2\n", "a,b\n5,7\n6,8\n"])
def test_a_table_without_markers_is_refused(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match="a.csv.*column"):
        read_markers(tmp_path / "a.csv")
