"""The command's tables keep their released columns, in order. Never edit a `.txt` file here to make this pass."""

import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import stmn
from stmn._cli import main


def headers(folder):
    """The header of every table of two runs: a study with Space Ranger's ids, and one sample with others."""
    study = stmn.datasets.segmented_cells(n_cells=800, n_genes=50, n_types=2, n_samples=4)
    study.obs["condition"] = np.where(study.obs["sample"].cat.codes < 2, "control", "treated")
    single = study[:200].copy()
    study.obs_names = [f"cellid_{number:09}-1" for number in range(study.n_obs)]
    runs = {"barcodes": (study, ["--groupby", "condition", "--n-top-genes", "10"]), "other": (single, [])}
    for name, (adata, flags) in runs.items():
        adata.write_h5ad(folder / "in.h5ad")
        arguments = ["run", str(folder / "in.h5ad"), "-o", str(folder / name), "--n-domains", "2", *flags]
        assert (run := CliRunner().invoke(main, arguments)).exit_code == 0, run.output
    files = sorted(folder.rglob("*.csv"))
    found = {file.relative_to(folder).as_posix(): file.read_text("utf-8-sig").splitlines()[0] for file in files}
    return {name: re.sub(r"(,gene_\d+\+gene_\d+)+", ",<each type>", header) for name, header in found.items()}


@pytest.fixture(scope="module")
def present(tmp_path_factory):
    return headers(tmp_path_factory.mktemp("tables"))


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("tables-*.txt")), ids=lambda path: path.stem)
def test_each_released_table_begins_with_its_released_columns(path, present):
    for name, header in (line.split(": ") for line in path.read_text(encoding="utf-8").splitlines()):
        assert f"{present[name]},".startswith(f"{header},"), name


if __name__ == "__main__":  # writes the file of a new release, and refuses to replace that of an old one
    with tempfile.TemporaryDirectory() as scratch:
        lines = [f"{name}: {header}" for name, header in headers(Path(scratch)).items()]
    with Path(__file__).with_name(f"tables-{stmn.__version__}.txt").open("x", encoding="utf-8") as file:
        print(*lines, sep="\n", file=file)
