"""The domains and the cell types, with their sizes and marker genes; and the types' shares in spots."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn import get
from stmn._report.maps import array_layer, finite_sums
from stmn._report.packing import pack, pack_codes, pack_json
from stmn.get import _results as stored
from stmn.get._appearance import category_colors

if TYPE_CHECKING:
    from collections.abc import Sequence

    from stmn._report.contents import Contents, Expression, Labels
    from stmn._report.tissue import Tissue

_N_MARKERS = 15
_ID_BYTES = 2_000_000
_N_SOURCES, _LEAST_SOURCE = 3, 0.005


@dataclass(frozen=True)
class Moments:
    """Sums over the cells of each group, as groups × genes."""

    sizes: np.ndarray
    sums: np.ndarray
    squares: np.ndarray
    detected: np.ndarray

    @classmethod
    def of(cls, expression: Expression, labelings: list[Labels | None]) -> list[Moments]:
        """For each labelling, in one pass over the expression. With no labels, all cells are one group."""
        n_genes, codes = len(expression.genes), [None if own is None else _codes(own) for own in labelings]
        totals = [np.zeros((3, 1 if own is None else len(own.values.categories) + 1, n_genes)) for own in labelings]
        sizes = [np.zeros(own.shape[1], dtype=np.int64) for own in totals]
        for cells, block in expression.blocks(np.arange(n_genes)):
            powers = block, np.square(block) if isinstance(block, np.ndarray) else block.multiply(block), block != 0
            for own, size, total in zip(codes, sizes, totals, strict=True):
                groups = np.zeros(block.shape[0], dtype=np.int64) if own is None else own[cells]
                size += np.bincount(groups, minlength=len(size))
                total += [finite_sums(groups, len(size), values) for values in powers]
        return [cls(size, *total) for size, total in zip(sizes, totals, strict=True)]


def _codes(labels: Labels) -> np.ndarray:
    """Each cell's label. The cells with none come after the last."""
    codes = labels.values.codes.astype(np.int64)
    return np.where(codes < 0, len(labels.values.categories), codes)


def _label_data(labels: Labels, tissue: Tissue, moments: Moments | None, known: dict[str, list[int]]) -> dict[str, Any]:
    """What page/labels.js draws. `known` has the markers that a tool has named already."""
    codes, names = _codes(labels), [str(name) for name in labels.values.categories]
    counts = np.zeros((len(tissue.spacing), len(names) + 1), dtype=np.int64)
    np.add.at(counts, (tissue.sample, codes), tissue.sample >= 0)
    confidence = None if labels.confidence is None else np.nan_to_num(labels.confidence[tissue.shown])
    return {
        "confidence": None if confidence is None else pack(np.rint(100 * confidence), np.uint8),
        "names": names,
        "colors": list(labels.colors),
        "counts": counts.tolist(),
        "codes": pack_codes(codes[tissue.shown]),
        "markers": [
            [] if moments is None else markers(moments, label, known.get(name, [])) for label, name in enumerate(names)
        ],
    }


def domain_data(contents: Contents, domains: Labels, tissue: Tissue, moments: Moments | None) -> dict[str, Any]:
    """The domains, with what page/marking.js needs. If ids are long, only some cells keep theirs and can be marked."""
    ids = list(contents.adata.obs_names[tissue.shown])
    step = 1 + sum(len(name) + 3 for name in ids) // _ID_BYTES
    guide = contents.guide and {
        "names": [str(name) for name in contents.guide.values.categories],
        "codes": pack_codes(_codes(contents.guide)[tissue.shown]),
    }
    return _label_data(domains, tissue, moments, {}) | {
        "ids": pack_json([None if place % step else name for place, name in enumerate(ids)]),
        "fingerprint": zlib.crc32(tissue.positions.tobytes()),
        "guide": guide,
    }


def share_data(contents: Contents, tissue: Tissue, room: int) -> dict[str, Any] | None:
    """Each type's share of each spot, with its mean in all spots, in each domain and in each sample."""
    step = contents.step("deconvolve")
    if step is None or (shares := stored.shares(contents.adata, step.key)) is None:
        return None
    values, groups = shares.to_numpy(dtype=np.float32), {}
    if contents.domains is not None:
        groups["domain"] = contents.domains.values
    if len(contents.samples) > 1:
        groups["sample"] = pd.Categorical.from_codes(tissue.sample, pd.Index([own.name for own in contents.samples]))
    return {
        "names": [str(name) for name in shares.columns],
        "colors": category_colors(shares.shape[1]),
        "means": values.mean(axis=0).tolist(),
        "largest": pack_codes(values[tissue.shown].argmax(axis=1)),
        "maps": array_layer(tissue, values, room),
        "groups": [
            {"kind": kind, "name": str(name), "means": means.tolist()}
            for kind, labels in groups.items()
            for name, means in shares.groupby(labels, observed=True).mean().iterrows()
        ],
    }


def cell_type_data(contents: Contents, types: Labels, tissue: Tissue, moments: Moments | None) -> dict[str, Any]:
    """The types. Each has its `spillover`, with its main sources, and each marker the share that is its `own`."""
    known = {}
    if (step := contents.step("cell_type_networks")) is not None:
        listed = get.cell_types(contents.adata, networks_key=step.key).set_index("cell_type")["markers"]
        known = {str(name): contents.genes.get_indexer(text.split(", ")).tolist() for name, text in listed.items()}
    data = _label_data(types, tissue, moments, known)
    data["spillover"] = None
    if (step := contents.step("spillover")) is None:
        return data
    by_type, by_gene = (get.spillover(contents.adata, by=by, key=step.key) for by in ("type", "gene"))
    data["spillover"] = []
    for name, rows in zip(data["names"], data["markers"], strict=True):
        if name not in by_type.index:  # renamed since
            data["spillover"].append(None)
            continue
        others = by_type.loc[name].drop(name)
        sources = others[others >= _LEAST_SOURCE].nlargest(_N_SOURCES)
        data["spillover"].append({"share": others.sum(), "sources": list(sources.items())})
        for row in rows:
            share = by_gene.loc[name].get(contents.genes[row["gene"]], np.nan)
            row["own"] = None if np.isnan(share) else round(share, 3)
    return data


def markers(moments: Moments, label: int, known: Sequence[int]) -> list[dict[str, float]]:
    """The `known` genes, and then those that are highest in a domain or type against all other cells, by Cohen's d.

    They get no p-value, which would mean nothing for groups that were made from the same genes.
    """
    inside = np.arange(len(moments.sizes)) == label
    sizes = np.array([[moments.sizes[side].sum()] for side in (inside, ~inside)])
    if not sizes.all():
        return []
    means, squares, detected = (
        np.array([total[side].sum(axis=0) for side in (inside, ~inside)]) / sizes
        for total in (moments.sums, moments.squares, moments.detected)
    )
    effects = (means[0] - means[1]) / np.sqrt(np.maximum((squares - means**2).mean(axis=0), 1e-12))
    ranked = [gene for gene in known if 0 <= gene < len(effects)] + np.argsort(-effects, kind="stable")[
        :_N_MARKERS
    ].tolist()
    return [
        {"gene": gene, "effect": effects[gene].round(3), "inside": detected[0, gene], "outside": detected[1, gene]}
        for gene in list(dict.fromkeys(ranked))[:_N_MARKERS]
        if effects[gene] > 0.01
    ]
