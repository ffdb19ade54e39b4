"""The networks of all cells and of each cell type: their edges, and the partners among all genes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn import get
from stmn._report.packing import pack, pack_codes

if TYPE_CHECKING:
    from stmn._report.contents import Contents, Step

MOST_EDGES = 20_000
"""For all cells, and as many again for the types together."""
LOOSEST_FDR = 0.2
_N_PARTNERS, _MOST_PAIRS = 20, 150_000
_N_STRONGEST = 3


def networks_data(contents: Contents) -> list[dict[str, Any]]:
    """What page/edges.js reads, that of all cells first."""
    networks, adata = [], contents.adata
    if (fit := contents.step("fit")) is not None:
        networks.append(_network(contents, None, {"fit_key": fit.key}, pd.Index(fit.genes), 1))
    if (step := contents.step("cell_type_networks")) is not None:
        types = get.cell_types(adata, networks_key=step.key).query("left_out == ''")["cell_type"]
        for name in types:
            genes = get.cell_type_genes(adata, name, networks_key=step.key).set_index("gene")["left_out"]
            where = {"cell_type": name, "networks_key": step.key}
            network = _network(contents, name, where, genes.index[genes == ""], len(types))
            codes, reasons = pd.factorize(genes.reindex(contents.genes, fill_value=""))
            networks.append(network | {"left_out": {"reasons": list(reasons), "codes": pack_codes(codes)}})
    return networks


def types_without_network(contents: Contents) -> list[list[str]]:
    """Each with the reason."""
    if (step := contents.step("cell_type_networks")) is None:
        return []
    types = get.cell_types(contents.adata, networks_key=step.key).query("left_out != ''")
    return types[["cell_type", "left_out"]].to_numpy().tolist()


def _network(
    contents: Contents, cell_type: str | None, where: dict[str, Any], genes: pd.Index, n_sharing: int
) -> dict[str, Any]:
    """It has edges beyond `fdr`, so that the reader can loosen the filter. `n_sharing` networks share the room."""
    edges = get.edges(contents.adata, fdr=max(contents.fdr, LOOSEST_FDR), **where)
    for end in ("gene_1", "gene_2"):
        edges[end] = contents.genes.get_indexer(edges[end])
    n_significant, ordered = (edges["q_value"] <= contents.fdr).sum(), edges.sort_values("q_value", kind="stable")
    edges, left_out = ordered[: MOST_EDGES // n_sharing].sort_index(), ordered[MOST_EDGES // n_sharing :]
    strongest = edges.loc[edges["q_value"] <= contents.fdr, ["gene_1", "gene_2", "partial_correlation"]]
    columns = {end: pack_codes(edges[end].to_numpy()) for end in ("gene_1", "gene_2")}
    columns["q_value"] = pack(edges["q_value"], np.float64)
    for name in ("partial_correlation", "lower", "upper", "unshrunken_correlation", "latent_correlation", "n_cells"):
        if name in edges and edges[name].notna().any():
            columns[name] = pack(edges[name], np.float32)
    if "direct" in edges and edges["direct"].notna().all():
        columns["direct"] = pack(edges["direct"], np.uint8)
    partners = contents.step("coexpression", cell_type)
    return {
        "cell_type": cell_type,
        "fitted": contents.genes.get_indexer(genes).tolist(),
        "edges": columns,
        "n_significant": n_significant,
        "n_left_out": len(left_out),
        "first_q_left_out": next(iter(left_out["q_value"]), None),
        "strongest": strongest.head(_N_STRONGEST).to_dict("records"),
        "partners": None if partners is None else _partner_data(contents, partners, _MOST_PAIRS // n_sharing),
    }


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
