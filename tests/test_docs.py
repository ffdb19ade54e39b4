"""The README and the docs say what the code does."""

import re
from collections.abc import Mapping
from pathlib import Path

import pytest
from sklearn.metrics import adjusted_rand_score

import stmn
from tests.calls import TOOLS, run, study

ROOT = Path(__file__).parents[1]


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def run_examples(name, **variables):
    for block in re.findall(r"```python\n(.*?)```", read(name), flags=re.DOTALL):
        exec(block, variables)
    return variables


def entries(record):
    for name, value in record.items():
        yield name
        if isinstance(value, Mapping) and name not in {"hyperparameters", "trace"}:
            yield from (entry for entry in entries(value) if not entry.isdigit())


@pytest.mark.filterwarnings("error::UserWarning:__main__")
def test_the_readmes_example_finds_the_types_and_writes_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = run_examples("README.md", __name__="__main__")["adata"]
    assert adjusted_rand_score(adata.obs["cell_type"], adata.obs["stmn_cell_type"].cat.codes) > 0.9
    assert "Within cell types" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_api_page_lists_exactly_the_public_functions():
    public = {f"{package}.{name}" for package in stmn.__all__ for name in getattr(stmn, package).__all__}
    assert set(re.findall(r"^   (\w+\.\w+)$", read("docs/api.md"), flags=re.MULTILINE)) == public


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_stored_entry_is_described_under_its_tool():
    adata = study()
    for tool in TOOLS:
        run(tool, adata)
    sections = dict(part.split("\n", 1) for part in read("docs/stored.md").split("\n## ")[1:])
    records = [record for record in adata.uns.values() if isinstance(record, Mapping) and "kind" in record]
    assert {record["kind"] for record in records} == set(stmn.tl.__all__) - {"analyze"}
    for record in records:
        text = sections["Every result"] + sections[f"`tl.{record['kind']}`"]
        described = set(re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", text))))
        slots = {slot.partition("/")[2] for slot in record["slots"] if not slot.startswith(("obs/", "uns/"))}
        assert {*entries(record), *slots} - described == set(), record["kind"]
