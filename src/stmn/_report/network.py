"""The networks of all cells and of each cell type: their edges, modules, and partners among all genes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn import get
from stmn._report.packing import pack, pack_codes
from stmn.get import _results as stored
from stmn.get._appearance import category_colors

if TYPE_CHECKING:
    from stmn._report.contents import Contents, Step

MOST_EDGES = 20_000
"""For all cells, and as many again for the types together."""
LOOSEST_FDR = 0.2
_N_PARTNERS, _MOST_PAIRS = 20, 150_000
_N_MODULE_COLORS = 12
_NO_MODULE_COLOR = "#9aa3ad"


def networks_data(contents: Contents) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """What page/edges.js reads, that of all cells first. Each comes with its modules' scores, as cells × modules."""
    networks, adata = [], contents.adata
    if (fit := contents.step("fit")) is not None:
        step = contents.step("gene_modules")
        modules = None if step is None else stored.modules(adata, step.key)
        networks.append(_network(contents, None, {"fit_key": fit.key}, pd.Index(fit.genes), modules, 1))
    if (step := contents.step("cell_type_networks")) is not None:
        types = get.cell_types(adata, networks_key=step.key).query("left_out == ''")["cell_type"]
        for name in types:
            genes = get.cell_type_genes(adata, name, networks_key=step.key).set_index("gene")["left_out"]
            where, modules = {"cell_type": name, "networks_key": step.key}, stored.modules(adata, step.key, name)
            network, scores = _network(contents, name, where, genes.index[genes == ""], modules, len(types))
            codes, reasons = pd.factorize(genes.reindex(contents.genes, fill_value=""))
            networks.append((network | {"left_out": {"reasons": list(reasons), "codes": pack_codes(codes)}}, scores))
    return networks


def _network(
    contents: Contents,
    cell_type: str | None,
    where: dict[str, Any],
    genes: pd.Index,
    modules: tuple[pd.DataFrame, pd.DataFrame] | None,
    n_sharing: int,
) -> tuple[dict[str, Any], pd.DataFrame]:
    """It has edges beyond `fdr`, so that the reader can loosen the filter. `n_sharing` networks share the room."""
    edges = get.edges(contents.adata, fdr=max(contents.fdr, LOOSEST_FDR), **where)
    for end in ("gene_1", "gene_2"):
        edges[end] = contents.genes.get_indexer(edges[end])
    significant, n_all = edges[edges["q_value"] <= contents.fdr], len(edges)
    edges = edges.nsmallest(MOST_EDGES // n_sharing, "q_value").sort_index()
    columns = {end: pack_codes(edges[end].to_numpy()) for end in ("gene_1", "gene_2")}
    columns["q_value"] = pack(edges["q_value"], np.float64)
    for name in ("partial_correlation", "lower", "upper", "correlation", "latent_correlation", "n_cells"):
        if name in edges and edges[name].notna().any():
            columns[name] = pack(edges[name], np.float32)
    if "direct" in edges and edges["direct"].notna().all():
        columns["direct"] = pack(edges["direct"], np.uint8)
    partners = contents.step("coexpression", cell_type)
    network = {
        "cell_type": cell_type,
        "fitted": contents.genes.get_indexer(genes).tolist(),
        "edges": columns,
        "n_significant": len(significant),
        "n_left_out": n_all - len(edges),
        "strongest": next(iter(significant[["gene_1", "gene_2", "partial_correlation"]].to_dict("records")), None),
        "partners": None if partners is None else _partner_data(contents, partners, _MOST_PAIRS // n_sharing),
        "modules": [] if modules is None else _module_data(contents, *modules),
        "module_maps": [],
    }
    return network, pd.DataFrame() if modules is None else modules[1]


def _partner_data(contents: Contents, step: Step, most_pairs: int) -> dict[str, Any]:
    """Each gene's surest partners among all genes, as rows sorted by gene and then by q-value."""
    pairs = get.coexpression(contents.adata, n_pairs=None, key=step.key)
    pairs = pairs[pairs["q_value"] <= max(contents.fdr, LOOSEST_FDR)].sort_values("q_value", kind="stable")
    ends = np.column_stack([contents.genes.get_indexer(pairs[end]) for end in ("gene_1", "gene_2")])
    rows = pd.DataFrame({"gene": ends.ravel(), "partner": ends[:, ::-1].ravel(), "pair": np.arange(ends.size) // 2})
    rows["rank"] = rows.groupby("gene").cumcount()
    most = max(int((np.cumsum(np.bincount(rows["rank"], minlength=_N_PARTNERS)[:_N_PARTNERS]) <= most_pairs).sum()), 1)
    rows = rows[rows["rank"] < most].sort_values(["gene", "rank"])
    pairs = pairs.iloc[rows["pair"]]
    return {
        "most": most,
        "counts": pack_codes(np.bincount(rows["gene"], minlength=len(contents.genes))),
        "partner": pack_codes(rows["partner"].to_numpy()),
        "percent_correlation": pack(np.rint(100 * pairs["correlation"].fillna(0)), np.int8),
        "centi_log_q": pack(np.rint(-100 * np.log10(pairs["q_value"].clip(1e-300, 1))), np.uint16),
    }


def _module_data(contents: Contents, modules: pd.DataFrame, scores: pd.DataFrame) -> list[dict[str, Any]]:
    """Each module's genes, the most central first, and the column of its scores."""
    palette = category_colors(_N_MODULE_COLORS)
    described = []
    for number, (name, genes) in enumerate(modules.groupby("module", observed=True)):
        positions = contents.genes.get_indexer(genes["gene"])
        described.append(
            {
                "name": str(name),
                "color": palette[number] if number < len(palette) else _NO_MODULE_COLOR,
                "genes": positions.tolist(),
                "opposed": positions[genes["membership"] < 0].tolist(),
                "hub": next(iter(positions[genes["hub"].to_numpy(dtype=bool)]), None),
                "column": scores.columns.get_indexer([name])[0],
            }
        )
    return described
