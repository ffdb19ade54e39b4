"""All the data of the page, within a limit of size."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from stmn._report.comparisons import comparison_data, conditions_of_samples, effect_data
from stmn._report.labels import Moments, cell_type_data, domain_data
from stmn._report.maps import map_layer
from stmn._report.network import networks_data
from stmn._report.tissue import Tissue, tissue_data
from stmn.get._appearance import category_colors

if TYPE_CHECKING:
    import pandas as pd

    from stmn._report.contents import Contents, Expression

_N_REGION_COLORS = 20
_MODULE_SHARE, _LEADING_GENE_SHARE = 0.2, 0.6
"""Of the room that is left when their turn comes."""
_BYTES_BESIDE_MAPS = 3.2, 14
"""What a layer of maps needs at most for each drawn cell, and for each gene."""


def page_data(contents: Contents, most_bytes: int) -> dict[str, Any]:
    """The results, and then the finest maps that fit in the rest of `most_bytes`."""
    domains, types = contents.domains, contents.cell_types
    tissue = Tissue.of(contents.samples, contents.adata.n_obs)
    by_domain, by_type = (
        (None, None) if contents.expression is None else Moments.of(contents.expression, [domains, types])
    )
    networks = networks_data(contents)
    data: dict[str, Any] = {
        "fdr": contents.fdr,
        "genes": [str(label) for label in contents.gene_labels],
        "palette": category_colors(_N_REGION_COLORS),
        "tissue": tissue_data(tissue, contents.samples, conditions_of_samples(contents)),
        "domains": None if domains is None else domain_data(contents, domains, tissue, by_domain),
        "cell_types": None if types is None else cell_type_data(contents, types, tissue, by_type),
        "networks": [network for network, _ in networks],
        "effects": effect_data(contents),
        "comparisons": comparison_data(contents),
        "unit": None if contents.expression is None else contents.expression.unit,
        "gene_maps": [],
    }
    per_cell, per_gene = _BYTES_BESIDE_MAPS
    most_bytes -= int(4 * per_cell * len(tissue.shown) + per_gene * len(contents.genes))
    room, n_scores = _MODULE_SHARE * (most_bytes - len(to_json(data))), [own.count().sum() for _, own in networks]
    for (network, scores), n_own in zip(networks, n_scores, strict=True):
        network["module_maps"] = _module_maps(
            tissue, scores if network["cell_type"] else scores.fillna(0), int(room * n_own / max(sum(n_scores), 1))
        )
    if contents.expression is not None and by_domain is not None:
        detected = np.flatnonzero(by_domain.detected.any(axis=0))
        left = most_bytes - len(to_json(data))
        data["gene_maps"] = _gene_maps(tissue, contents.expression, detected, _leading_genes(data), left)
    return data


def _module_maps(tissue: Tissue, scores: pd.DataFrame, room: int) -> list[dict[str, Any]]:
    """Maps of the cells that have scores, which for a cell type's modules are its own."""
    if scores.empty or not (is_own := scores.notna().any(axis=1).to_numpy())[tissue.shown].any():
        return []
    own = replace(tissue, sample=np.where(is_own, tissue.sample, -1), shown=tissue.shown[is_own[tissue.shown]])
    values = scores.to_numpy(dtype=np.float32)
    return [map_layer(own, lambda part: [(slice(None), values[:, part])], np.arange(values.shape[1]), room)]


def _leading_genes(data: dict[str, Any]) -> list[int]:
    """The genes that a reader meets without searching."""
    genes = [gene for network in data["networks"][:1] for gene in network["fitted"]]
    genes += [gene for network in data["networks"] for module in network["modules"] for gene in module["genes"][:10]]
    labelings = filter(None, (data["domains"], data["cell_types"]))
    return genes + [marker["gene"] for labels in labelings for rows in labels["markers"] for marker in rows]


def _gene_maps(
    tissue: Tissue, expression: Expression, genes: np.ndarray, leading: list[int], room: int
) -> list[dict[str, Any]]:
    """In a whole transcriptome, the leading genes get a layer of their own, with finer maps than the rest."""
    first, rest = np.intersect1d(genes, leading).astype(int), np.setdiff1d(genes, leading)
    if not len(first) or len(rest) < len(first):
        return [map_layer(tissue, expression.blocks, genes, room)] if len(genes) else []
    layer = map_layer(tissue, expression.blocks, first, int(_LEADING_GENE_SHARE * room))
    return [layer, map_layer(tissue, expression.blocks, rest, room - len(layer["levels"]["packed"]))]


def to_json(data: object, **options: Any) -> str:
    """Compact JSON, with NumPy's numbers as plain ones."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False, default=lambda number: number.item(), **options)
