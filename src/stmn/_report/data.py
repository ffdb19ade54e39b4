"""All the data of the page, within a limit of size."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from stmn._report.comparisons import comparison_data, conditions_of_samples
from stmn._report.effects import effect_data, gradient_data
from stmn._report.labels import Moments, cell_type_data, domain_data, share_data
from stmn._report.maps import map_layer
from stmn._report.network import networks_data, types_without_network
from stmn._report.packing import to_json
from stmn._report.programs import Programs
from stmn._report.tissue import Tissue, tissue_data
from stmn.get._appearance import category_colors

if TYPE_CHECKING:
    from stmn._report.contents import Contents, Expression

_N_REGION_COLORS = 20
_PROGRAM_SHARE, _TYPE_SHARE, _LEADING_GENE_SHARE = 0.25, 0.15, 0.6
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
    programs = Programs.of(contents)
    data: dict[str, Any] = {
        "title": contents.title,
        "fdr": contents.fdr,
        "genes": [str(label) for label in contents.gene_labels],
        "palette": category_colors(_N_REGION_COLORS),
        "tissue": tissue_data(tissue, contents.samples, conditions_of_samples(contents)),
        "domains": None if domains is None else domain_data(contents, domains, tissue, by_domain),
        "cell_types": None if types is None else cell_type_data(contents, types, tissue, by_type),
        "program_noun": programs.noun,
        "programs": programs.rows,
        "program_search": programs.searches,
        "networks": networks_data(contents),
        "without_network": types_without_network(contents),
        "effects": effect_data(contents, programs),
        "gradients": gradient_data(contents, programs),
        "comparisons": comparison_data(contents, programs),
        "unit": None if contents.expression is None else contents.expression.unit,
        "gene_maps": [],
    }
    per_cell, per_gene = _BYTES_BESIDE_MAPS
    most_bytes -= int(4 * per_cell * len(tissue.shown) + per_gene * len(contents.genes))
    data["program_maps"] = programs.maps(tissue, int(_PROGRAM_SHARE * (most_bytes - len(to_json(data)))))
    data["shares"] = share_data(contents, tissue, int(_TYPE_SHARE * (most_bytes - len(to_json(data)))))
    if contents.expression is not None and by_domain is not None:
        detected = np.flatnonzero(by_domain.detected.any(axis=0))
        left = most_bytes - len(to_json(data))
        data["gene_maps"] = _gene_maps(tissue, contents.expression, detected, _leading_genes(data), left)
    return data


def _leading_genes(data: dict[str, Any]) -> list[int]:
    """The genes that a reader meets without searching."""
    genes = [gene for network in data["networks"][:1] for gene in network["fitted"]]
    genes += [gene for program in data["programs"] for gene in program["genes"][:10]]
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
