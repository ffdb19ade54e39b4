"""The README and the docs say what the code does."""

import re
from collections.abc import Mapping
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from sklearn.metrics import adjusted_rand_score

import stmn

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


@pytest.mark.filterwarnings("error::UserWarning:__main__", "ignore:.*non-interactive")
def test_the_readmes_example_finds_the_layers_and_draws_two_figures(capsys):
    plt.close("all")
    adata = run_examples("README.md", __name__="__main__")["adata"]
    n_figures = len(plt.get_fignums())
    plt.close("all")

    assert n_figures == 2
    assert "gene_1" in capsys.readouterr().out
    assert adjusted_rand_score(adata.obs["domain"], adata.obs["stmn_domain"]) > 0.7


def test_the_api_page_lists_exactly_the_public_functions():
    public = {f"{package}.{name}" for package in stmn.__all__ for name in getattr(stmn, package).__all__}
    assert set(re.findall(r"^   (\w+\.\w+)$", read("docs/api.md"), flags=re.MULTILINE)) == public


def test_every_stored_entry_is_described(fitted):
    stmn.tl.spectral_domains(fitted, n_domains=3)
    stmn.tl.gene_modules(fitted)
    fitted.obs["half"] = fitted.obsm["spatial"][:, 0] > fitted.obsm["spatial"][:, 0].mean()
    fitted.obs["piece"] = (fitted.obsm["spatial"][:, 0].argsort().argsort() * 8 // fitted.n_obs).astype(str)
    stmn.tl.compare_networks(fitted, "half")
    stmn.tl.compare_domains(fitted, "half", replicate_key="piece")
    stmn.tl.coexpression(fitted)
    stmn.tl.transfer_domains(fitted, fitted.copy(), key_added="stmn_transferred")

    records = [record for key, record in fitted.uns.items() if key.startswith("stmn") and isinstance(record, Mapping)]
    slots = {*fitted.obsp, *fitted.obsm, *fitted.varp, *fitted.varm} - {"spatial"}
    stored = {entry for record in records for entry in entries(record)} | slots
    described = set(re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", read("docs/stored.md")))))
    assert {record["kind"] for record in records} == set(stmn.tl.__all__) - {"analyze"}
    assert stored - described == set()
