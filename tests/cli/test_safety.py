"""The command loses nothing, and takes marks and types from files."""

import resource
import signal
import subprocess
import sys
import time

import anndata as ad
import pandas as pd
import pytest

import stmn


def test_the_input_is_never_overwritten(command, counts, tmp_path):
    counts.write_h5ad(path := tmp_path / "result.h5ad")
    before, done = path.read_bytes(), command("run", path, "-o", tmp_path, "--overwrite")
    assert (done.exit_code, path.read_bytes()) == (1, before)
    assert "result.h5ad" in done.output


def test_marks_and_types_from_files_reach_the_tables(command, tmp_path):
    adata = stmn.datasets.segmented_cells(900, 60, n_types=2, layers=True)
    adata.obs.pop("cell_type").to_csv(tmp_path / "types.csv", index_label="cell_id")
    order = adata.obs_names[adata.obsm["spatial"][:, 0].argsort()]
    marks = pd.Series(["left"] * 15 + ["right"] * 15, [*order[:15], *order[-15:]], name="Region")
    marks.to_csv(tmp_path / "guide.csv", index_label="Barcode")
    adata.write_h5ad(tmp_path / "in.h5ad")
    done = command(
        "run",
        tmp_path / "in.h5ad",
        "-o",
        out := tmp_path / "out",
        "--guide",
        tmp_path / "guide.csv",
        "--cell-types",
        tmp_path / "types.csv",
    )
    assert done.exit_code == 0, done.output
    result = ad.read_h5ad(out / "result.h5ad")
    assert (result.obs["stmn_domain"][order[:300]] == "left").mean() > 0.9
    table = pd.read_csv(out / "cell_type_edges.csv").query("cell_type == 'type_1'")
    assert list(table["gene_1"]) == list(stmn.get.edges(result, cell_type="type_1")["gene_1"]) != []


def start(folder, adata, **options):
    adata.write_h5ad(folder / "in.h5ad")
    arguments = [sys.executable, "-m", "stmn", "run", "in.h5ad", "-o", "out", "-q"]
    return subprocess.Popen(
        arguments, cwd=folder, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True, **options
    )


@pytest.mark.slow
def test_a_job_that_is_stopped_while_writing_leaves_nothing(counts, tmp_path):
    with start(tmp_path, counts) as job:
        while job.poll() is None and not any(tmp_path.glob("out/*/*")):
            time.sleep(0.005)
        job.send_signal(signal.SIGTERM)
        job.communicate()
    assert job.returncode
    assert not any(tmp_path.glob("out/*"))


@pytest.mark.slow
def test_a_full_disk_gives_a_message_and_leaves_nothing(counts, tmp_path):
    counts.obsm["large"] = counts.obsm["spatial"].repeat(2500, axis=1).cumsum(axis=1) ** 0.5
    with start(tmp_path, counts, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (8 * 10**6,) * 2)) as job:
        said = job.communicate()[1]
    assert job.returncode == 1
    assert "Traceback" not in said
    assert not any(tmp_path.glob("out/*"))
