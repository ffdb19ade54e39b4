import subprocess
import sys

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import stmn

FILES = {"result.h5ad", "edges.csv", "domains.csv", "modules.csv", "report.html"}


def names(folder):
    return {path.name for path in folder.iterdir()}


def test_help_imports_no_numerical_library():
    arguments = [sys.executable, "-X", "importtime", "-m", "stmn", "run", "--help"]
    run = subprocess.run(arguments, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "--n-domains" in run.stdout
    assert "click" in imported
    assert not imported & {"numpy", "pandas", "anndata"}


def test_the_demo_finds_the_bands_of_types_and_is_not_overwritten(command, tmp_path):
    run = command("demo", "-o", tmp_path)
    assert run.exit_code == 0, run.output
    assert names(tmp_path) >= FILES | {"cell_types.csv", "cell_type_edges.csv", "neighbor_effects.csv"}
    assert "Warning" not in run.output
    adata = ad.read_h5ad(tmp_path / "result.h5ad")
    assert adjusted_rand_score(adata.obs["cell_type"], pd.read_csv(tmp_path / "domains.csv")["group"]) > 0.4
    planted = pd.DataFrame(adata.uns["truth"]["effects"])[["cell_type", "neighbor", "gene"]]
    assert len(planted.merge(pd.read_csv(tmp_path / "neighbor_effects.csv"))) == len(planted) == 6
    edges, modules = (pd.read_csv(tmp_path / name) for name in ("edges.csv", "modules.csv"))
    pd.testing.assert_frame_equal(edges, stmn.get.edges(adata), check_dtype=False, rtol=1e-6)
    assert f"{len(edges)} edges" in run.stdout
    assert dict(zip(modules["gene"], modules["module"].astype(str), strict=True)) == dict(
        adata.var["stmn_module"].dropna()
    )

    page = (tmp_path / "report.html").read_text("utf-8")
    for words in ["corrected for depth", "5 spatial domains", f"stmn {stmn.__version__}", "Chakrabarti"]:
        assert words in page

    (tmp_path / "edges.csv").write_text("edited")
    again = command("demo", "-o", tmp_path)
    assert (again.exit_code, (tmp_path / "edges.csv").read_text()) == (1, "edited")
    assert "--overwrite" in again.stderr


def test_a_xenium_folder_gives_explorers_columns(command, write_xenium, tmp_path):
    run = command("run", write_xenium(tmp_path / "run"), "-o", tmp_path / "out", "--n-domains", 3)
    assert run.exit_code == 0, run.output
    domains = pd.read_csv(tmp_path / "out" / "domains.csv")
    assert list(domains) == ["cell_id", "group"]
    assert (domains["cell_id"][0], len(domains), domains["group"].nunique()) == ("aa001-1", 299, 3)
    for text in (run.stdout, (tmp_path / "out" / "report.html").read_text("utf-8")):
        assert "Dropped 2 control probes" in text
        assert "Found raw counts" in text


def test_a_sheet_with_conditions_gives_comparisons_and_a_loupe_file_for_each_sample(
    command, write_visium, counts, tmp_path
):
    rows = ["Path;Name;Condition"]
    for number, name in enumerate(["d/1", "d:1", "=l1", "Con"]):
        counts.X = stmn.datasets.layered_tissue(n_cells=300, n_genes=12, rng=number).X
        write_visium(tmp_path / f"s{number}", images=["lowres"])
        rows.append(f"s{number};{name};{'dark' if number < 2 else 'light'}")
    (tmp_path / "sheet.csv").write_text("\n".join(rows))
    out = tmp_path / "out"
    run = command("run", "--samples", tmp_path / "sheet.csv", "-o", out, "--n-domains", 3)
    assert run.exit_code == 0, run.output
    assert names(out) >= FILES | {
        "domains_by_sample",
        "gene_difference.csv",
        "network_difference.csv",
        "domain_difference.csv",
    }
    assert set(pd.read_csv(out / "domain_difference.csv")["group_2"]) == {"light"}
    assert "Warning: Few replicates" in run.stderr

    whole = pd.read_csv(out / "domains.csv")
    assert list(whole["sample"].unique()) == ["d_1", "d:1", "'=l1", "Con"]
    assert len(names(out / "domains_by_sample")) == 4
    last = whole.loc[whole["sample"] == "Con", ["Barcode", "stmn_domain"]].reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_csv(out / "domains_by_sample" / "Con_.csv"), last)
    assert len(ad.read_h5ad(out / "result.h5ad").uns["spatial"]) == 4


def test_genes_beyond_the_fit_get_coexpression_and_their_symbols(command, tmp_path):
    adata = stmn.datasets.layered_tissue(n_cells=2500, n_genes=30)
    adata.var["symbol"] = "=" + adata.var_names
    adata.write_h5ad(tmp_path / "a.h5ad")
    flags = ["--n-top-genes", 12, "--gene-symbols", "symbol", "--n-domains", 2]
    run = command("run", tmp_path / "a.h5ad", "-o", tmp_path, *flags)
    assert run.exit_code == 0, run.output
    assert "of which 12 were fitted" in run.stdout
    for name, column in [("edges", "gene_1"), ("coexpression", "gene_2"), ("modules", "gene")]:
        genes = pd.read_csv(tmp_path / f"{name}.csv")[column]
        assert genes.str.startswith("'=").all()
        assert genes.nunique() > (0 if name == "edges" else 12)


MISTAKES = {
    "": "Give an INPUT",
    "gone.h5ad": "does not exist",
    "a.h5ad --samples sheet.csv": "not both",
    "sheet.csv": "give it with --samples",
    "cut.h5ad": "damaged or incomplete",
    ".": "cut.h5ad cannot be read",
    "a.h5ad --n-domains 0": "not in the range",
    "a.h5ad --library-key Knd": "closest names are 'kind'",
    "a.h5ad --groupby age": "--groupby: there is no 'age'",
    "a.h5ad --groupby kind --reference z": "no group 'z' among 'x', 'y'",
    "a.h5ad --interaction kind": "need groups to compare",
    "a.h5ad --layer counts": "no layer 'counts'",
    "a.h5ad --spatial-key xy": "--spatial-key",
    "a.h5ad -o a.h5ad/out": "cannot be written",
}


@pytest.mark.parametrize(("arguments", "message"), MISTAKES.items(), ids=MISTAKES)
def test_a_mistake_gives_one_message_and_writes_nothing(command, counts, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    counts.obs["kind"] = pd.Categorical(np.tile(["x", "y"], 150))
    counts.write_h5ad("a.h5ad")
    (tmp_path / "cut.h5ad").write_bytes((tmp_path / "a.h5ad").read_bytes()[:2000])
    (tmp_path / "sheet.csv").write_text("path\na.h5ad\n")
    run = command("run", "-o", "out", *arguments.split())
    assert run.exit_code != 0
    assert run.stderr.count("Error: ") == 1
    assert message in run.stderr
    assert names(tmp_path) == {"a.h5ad", "cut.h5ad", "sheet.csv"}
