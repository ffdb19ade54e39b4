"""Which genes and edges a figure shows."""

import networkx as nx

from stmn._input.checks.arguments import check_count


def edges_around(graph: nx.Graph, genes: list[str]) -> nx.Graph:
    """These genes, their neighbours and the edges among them. With no genes, the whole graph."""
    return graph.subgraph(set(genes).union(*(graph[gene] for gene in genes))) if genes else graph


def strongest_edges(graph: nx.Graph, attribute: str, genes: list[str], *, max_edges: int, max_genes: int) -> nx.Graph:
    """Edges in order of size, for as long as both limits hold. Those of any `genes` come before their neighbours'."""
    check_count("max_edges", max_edges, least=1)
    check_count("max_genes", max_genes, least=2)
    edges = sorted(graph.edges(data=True), key=lambda edge: (-abs(edge[2][attribute]), sorted(edge[:2])))
    own = set(genes) or set(graph)
    kept = nx.Graph()
    kept.add_nodes_from(genes)
    for first, second, data in [edge for edge in edges if own.intersection(edge[:2])][:max_edges]:
        if len({first, second}.union(kept)) > max(max_genes, len(genes)):
            break
        kept.add_edge(first, second, **data)
    between_neighbors = [edge for edge in edges if all(gene in kept and gene not in own for gene in edge[:2])]
    kept.add_edges_from(between_neighbors[: max_edges - kept.size()])
    nx.set_node_attributes(kept, {gene: graph.nodes[gene] for gene in kept})
    return kept


def count_edges(shown: int, total: int, noun: str = "edge") -> str:
    """Say how many edges are drawn, and of how many."""
    if shown < total:
        return f"The {shown:,} strongest of {total:,} {noun}s"
    return f"{total:,} {noun}{'s' * (total != 1)}" if total else f"No {noun}"
