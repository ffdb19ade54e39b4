"""Domains from a few marked cells, on sixteen annotated sections, beside two simple ways to spread the marks.

Accuracy is the adjusted Rand index on the annotated cells that have no mark. At most half of a region is marked.
"""

import logging
import warnings

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import KNeighborsClassifier

import stmn
from benchmarks.common import argument_parser, print_table, read_section
from benchmarks.domains import COARSE_SECTIONS, SECTIONS

KINDS = ("ten random cells", "the same, a tenth wrong", "two strokes of ten")


def draw_marks(adata: ad.AnnData, kind: str, rng: np.random.Generator) -> pd.Categorical:
    """Marks from the annotation. A stroke is the cells of a region that are nearest to a random one."""
    regions = adata.obs["domain"].cat.remove_unused_categories()
    truth, positions, marks = regions.cat.codes.to_numpy(), adata.obsm["spatial"], np.full(adata.n_obs, -1)
    for region in range(n_regions := truth.max() + 1):
        cells = np.flatnonzero(truth == region)
        if kind == KINDS[2]:
            for center in positions[rng.choice(cells, 2)]:
                nearest = np.argsort(np.linalg.norm(positions[cells] - center, axis=1))
                marks[cells[nearest[: np.clip(len(cells) // 4, 1, 10)]]] = region
        else:
            marks[rng.choice(cells, np.clip(len(cells) // 2, 1, 10), replace=False)] = region
    if kind == KINDS[1]:
        wrong = rng.choice(np.flatnonzero(marks >= 0), np.sum(marks >= 0) // 10, replace=False)
        marks[wrong] = (marks[wrong] + rng.integers(1, n_regions, len(wrong))) % n_regions
    return pd.Categorical.from_codes(marks, regions.cat.categories)


def measure(section: str, seeds: range) -> list[dict[str, object]]:
    """A record for each kind of marks and each seed."""
    adata = read_section(*section.split(":"))
    stmn.tl.spectral_domains(adata, adata.obs["domain"].nunique(), key_added="unguided", progress=False)
    components, records = sc.pp.pca(adata.X, n_comps=20), []
    for kind in KINDS:
        for seed in seeds:
            adata.obs["marks"] = marks = draw_marks(adata, kind, np.random.default_rng(seed))
            stmn.tl.spectral_domains(adata, guide="marks", progress=False)
            is_marked = marks.codes >= 0
            found = {"stmn": adata.obs["stmn_domain"].cat.codes, "no marks": adata.obs["unguided"].cat.codes}
            for name, (points, k) in {
                "nearest mark": (adata.obsm["spatial"], 1),
                "neighbours on PCs": (components, 3),
            }.items():
                found[name] = KNeighborsClassifier(k).fit(points[is_marked], marks.codes[is_marked]).predict(points)
            scored = ~is_marked & adata.obs["domain"].notna().to_numpy()
            scores = {
                name: adjusted_rand_score(adata.obs["domain"][scored], own[scored]) for name, own in found.items()
            }
            records.append({"marks": kind, "sections": "fine" if section in SECTIONS else "coarse", **scores})
    return records


def main() -> None:
    """Print the table."""
    is_quick = argument_parser(__doc__).parse_args().quick
    warnings.simplefilter("ignore")
    logging.getLogger("stmn").setLevel("ERROR")
    sections, seeds = (SECTIONS + COARSE_SECTIONS)[:: 6 if is_quick else 1], range(10, 11 if is_quick else 20)
    runs = pd.DataFrame(record for section in sections for record in measure(section, seeds))
    print_table("ARI on the unmarked cells", runs.groupby(["marks", "sections"], sort=False).mean(), digits=2)


if __name__ == "__main__":
    main()
