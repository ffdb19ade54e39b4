"""Choosing, placing and drawing a graph of genes. No step is random, so a network always looks the same."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist, squareform

from stmn._input.checks.arguments import check_count
from stmn.pl._common import NEGATIVE, NEUTRAL, POSITIVE, category_colors, literal, single_axes
from stmn.pl._labels import place_labels

if TYPE_CHECKING:
    from collections.abc import Collection, Mapping

    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection

_MODULE_COLORS = [color for color in category_colors(12) if color not in {POSITIVE, NEGATIVE}]
OTHER_MODULES = "#737373"
_TEXT_COLOR = "#262626"
_WIDEST_EDGE = 3.4
_LEGEND_FONT = 8
# Lengths are in units of one edge.
_BETWEEN_MODULES = 1.8
_CLOSEST_GENES = 0.8
_CLOSEST_EDGES = 0.3
_CLOSEST_COMPONENTS = 1.15
_N_ROUNDS = 200
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def draw_message(ax: Axes | None, message: str) -> Axes:
    """Say why there is nothing to draw."""
    ax = single_axes(ax, size=(4.5, 1.6))
    ax.set_axis_off()
    ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", va="center", color=_TEXT_COLOR, parse_math=False)
    return ax


def draw_network(
    graph: nx.Graph,
    ax: Axes | None,
    *,
    attribute: str,
    edge_title: str,
    caption: str,
    bold: Collection[str] = (),
    hubs: Mapping[str, str] | None = None,
    has_legend: bool = True,
) -> Axes:
    """Draw edges by `attribute`, and genes by their degree and any `module`. The legend names each module's hub."""
    if len(graph) == 0:
        return draw_message(ax, caption)
    side = float(np.clip(2.0 + 0.5 * np.sqrt(len(graph)), 3.4, 6.5))
    ax = single_axes(ax, size=(1.1 * side + 1.6, side))
    ax.set_axis_off()
    ax.set_title(literal(caption), fontsize=9, color=_TEXT_COLOR, loc="left")

    positions = layout(graph)
    genes = sorted(graph, key=lambda gene: (gene not in bold, -graph.degree[gene], gene))
    points = np.array([positions[gene] for gene in genes])
    legend = _draw_edges(ax, graph, positions, attribute, edge_title)
    dots, gene_legend = _draw_genes(ax, graph, genes, points, hubs or {})
    _draw_legend(ax, legend | gene_legend if has_legend else {})

    # The layout stretches a little to fill the axes. The margins are for the labels.
    centre, span = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0)
    reach = np.maximum(span, max(0.7 * span.max(), 2.5)) / 2 + (0.25 + 0.035 * span.max()) * np.array([1.5, 1])
    ax.set(xlim=(centre[0] - reach[0], centre[0] + reach[0]), ylim=(centre[1] - reach[1], centre[1] + reach[1]))
    _draw_labels(ax, graph, genes, dots, bold)
    return ax


def _draw_edges(
    ax: Axes, graph: nx.Graph, positions: dict[str, np.ndarray], attribute: str, title: str
) -> dict[str, dict[str, Any]]:
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    edges = sorted(graph.edges(data=attribute), key=lambda edge: abs(edge[2]))
    if not edges:
        return {}
    values = np.array([value for *_, value in edges])
    largest = max(np.abs(values).max(), 1e-12)

    widest = _WIDEST_EDGE * min(1, (30 / len(edges)) ** 0.1)

    def style(value: float) -> dict[str, Any]:
        return {
            "color": POSITIVE if value > 0 else NEGATIVE,
            "linewidth": max(widest * abs(value) / largest, 0.6),
        }

    styles = [style(value) for value in values]
    lines = LineCollection(
        [(positions[first], positions[second]) for first, second, _ in edges],
        colors=[line["color"] for line in styles],
        linewidths=[line["linewidth"] for line in styles],
        alpha=0.75,
        zorder=1,
    )
    ax.add_collection(lines)
    strong = float(f"{largest:.1g}")
    keys = [sign * size for sign in (1, -1) for size in (strong, strong / 2)[::sign] if (sign * values > 0).any()]
    return {title: {f"{key:+g}".replace("-", "−"): Line2D([], [], alpha=0.75, **style(key)) for key in keys}}


def _draw_genes(
    ax: Axes, graph: nx.Graph, genes: list[str], points: np.ndarray, hubs: Mapping[str, str]
) -> tuple[PathCollection, dict[str, dict[str, Any]]]:
    from matplotlib.lines import Line2D

    degrees = np.array([graph.degree[gene] for gene in genes])
    modules = [graph.nodes[gene].get("module") for gene in genes]
    colors = module_colors([module for module in modules if module])
    others = {"Other": OTHER_MODULES, "None": "white"}
    keys = [module if module in colors else "Other" if module else "None" for module in modules]
    fills = [NEUTRAL if module is None else (colors | others)[key] for module, key in zip(modules, keys, strict=True)]

    def area(degree: Any) -> Any:
        return 22 + 160 * degree / max(degrees.max(), 6)

    def dot(size: float, fill: str) -> Line2D:
        return Line2D([], [], ls="", marker="o", ms=np.sqrt(size), mfc=fill, mec=_TEXT_COLOR, mew=0.5)

    dots = ax.scatter(
        points[:, 0], points[:, 1], s=area(degrees), c=fills, edgecolors=_TEXT_COLOR, linewidths=0.5, zorder=2
    )
    legend = {}
    if degrees.max() > 1:
        steps = np.unique(np.linspace(max(degrees.min(), 1), degrees.max(), 3).round().astype(int))
        legend["Edges per gene"] = {str(degree): dot(area(degree), NEUTRAL) for degree in steps}
    if colors:
        legend["Module (hub)"] = {
            f"{key} ({hubs[key]})" if key in hubs else key: dot(45, fill)
            for key, fill in (colors | others).items()
            if key in keys
        }
    return dots, legend


def module_colors(modules: list[str]) -> dict[str, str]:
    """Colours for the modules with the most genes on show. The first few keep theirs from figure to figure."""
    shown = sorted((module for module, _ in Counter(modules).most_common(len(_MODULE_COLORS))), key=_natural_order)
    own = {str(number): color for number, color in enumerate(_MODULE_COLORS)}
    spare = (color for module, color in own.items() if module not in shown)
    return {module: own.get(module) or next(spare) for module in shown}


def _natural_order(name: str) -> tuple[int, str]:
    return len(name), name


def _draw_legend(ax: Axes, sections: dict[str, dict[str, Any]]) -> None:
    """One legend with a heading for each section, so that the layout engine can make room for it."""
    from matplotlib.lines import Line2D
    from matplotlib.transforms import ScaledTranslation

    rows: list[tuple[str, Any]] = []
    for title, entries in sections.items():
        rows += [("\n" * bool(rows) + title, None), *entries.items()]
    if not rows:
        return
    legend = ax.legend(
        [Line2D([], [], visible=False) if handle is None else handle for _, handle in rows],
        [literal(label) for label, _ in rows],
        loc="center left",
        bbox_to_anchor=(1.0, 0.5),
        frameon=False,
        fontsize=_LEGEND_FONT,
        labelspacing=0.6,
    )
    indent = (legend.handlelength + legend.handletextpad) * _LEGEND_FONT / 72
    outdent = ScaledTranslation(-indent, 0, ax.figure.dpi_scale_trans)
    for text, (_, handle) in zip(legend.get_texts(), rows, strict=True):
        if handle is None:
            text.set(fontweight="bold", transform=text.get_transform() + outdent)


def draw_shared_legend(axes: list[Axes], *, in_figure: bool) -> None:
    """What holds for several networks, each with its own scale and modules: under the figure, or under the last."""
    from matplotlib.lines import Line2D

    def dot(fill: str) -> Line2D:
        return Line2D([], [], ls="", marker="o", ms=7, mfc=fill, mec=_TEXT_COLOR, mew=0.5)

    entries = {
        "Positive edge": Line2D([], [], color=POSITIVE, linewidth=2, alpha=0.75),
        "Negative edge (wider if stronger)": Line2D([], [], color=NEGATIVE, linewidth=2, alpha=0.75),
        "Gene, in its module's colour": dot(_MODULE_COLORS[0]),
        "In no module": dot("white"),
    }
    style: dict[str, Any] = {"frameon": False, "fontsize": _LEGEND_FONT}
    if in_figure:
        axes[0].figure.legend(entries.values(), entries, loc="outside lower left", ncols=min(len(axes) + 1, 4), **style)
    else:
        axes[-1].legend(entries.values(), entries, loc="upper left", bbox_to_anchor=(0, 0), ncols=2, **style)


def _draw_labels(ax: Axes, graph: nx.Graph, genes: list[str], dots: PathCollection, bold: Collection[str]) -> None:
    from matplotlib.patheffects import withStroke

    labels = [
        ax.annotate(
            gene,
            point,
            xytext=(0, 0),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=9 if len(genes) <= 30 else 7,
            fontstyle="italic",
            fontweight="bold" if gene in bold else "normal",
            parse_math=False,
            path_effects=[withStroke(linewidth=1.8, foreground="white")],
        )
        for gene, point in zip(genes, np.asarray(dots.get_offsets()), strict=True)
    ]
    edges = np.array([[genes.index(gene) for gene in edge] for edge in graph.edges], dtype=int).reshape(-1, 2)
    place_labels(ax, labels, np.sqrt(dots.get_sizes()) / 2, edges)


def layout(graph: nx.Graph) -> dict[str, np.ndarray]:
    """Positions with the largest component in the middle, and the others packed around it."""
    positions: dict[str, np.ndarray] = {}
    taken = np.empty((0, 2))
    for genes in sorted(map(sorted, nx.connected_components(graph)), key=lambda genes: (-len(genes), genes)):
        lengths = _edge_lengths(graph, genes)
        points = _stress_layout(lengths)
        first, second = np.nonzero(lengths)
        outline = np.vstack([points, (2 * points[first] + points[second]) / 3])
        shift = _nearest_free_shift(outline, taken)
        positions.update(zip(genes, points + shift, strict=True))
        taken = np.vstack([taken, outline + shift])
    return positions


def _edge_lengths(graph: nx.Graph, genes: list[str]) -> np.ndarray:
    joined = nx.to_numpy_array(graph, nodelist=genes, weight=None)
    modules = np.array([graph.nodes[gene].get("module", "") for gene in genes])
    degrees = joined.sum(axis=1)
    # Genes with many partners need more room around them.
    room = np.maximum((degrees[:, None] + degrees) / 6, 1) ** 0.35
    return joined * room * np.where(modules[:, None] == modules, 1, _BETWEEN_MODULES)


def _stress_layout(lengths: np.ndarray) -> np.ndarray:
    """Stress majorisation (Gansner, Koren and North 2004) of one component, from classical scaling."""
    n_genes = len(lengths)
    if n_genes == 1:
        return np.zeros((1, 2))
    distances = shortest_path(lengths)
    centring = np.eye(n_genes) - 1 / n_genes
    values, vectors = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    # Genes with the same partners would start on one spot and never part.
    points = vectors[:, :-3:-1] * np.sqrt(np.abs(values[:-3:-1])) + 0.1 * _fermat_spiral(n_genes) / np.sqrt(n_genes)

    weights = squareform(squareform(distances, checks=False) ** -2.0)
    inverse = np.linalg.pinv(_laplacian(weights), hermitian=True)
    for _ in range(_N_ROUNDS):
        points = inverse @ (_laplacian(weights * distances / _pairwise_distances(points)) @ points)
    edges = np.argwhere(np.triu(lengths))
    for _ in range(_N_ROUNDS):
        crowding = np.maximum(_CLOSEST_GENES / _pairwise_distances(points) - 1, 0)
        points = points + 0.25 * _laplacian(crowding) @ points + 0.3 * _moves_away_from_edges(points, edges)
    points -= points.mean(axis=0)
    return points @ np.linalg.svd(points, full_matrices=False).Vh.T  # lying on its long side


def _moves_away_from_edges(points: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Moves that part genes from edges that run through them, which would seem to end there."""
    starts, spans = points[edges[:, 0]], points[edges[:, 1]] - points[edges[:, 0]]
    lengths = np.maximum(np.linalg.norm(spans, axis=1), 1e-6)
    normals = spans[:, ::-1] * (-1, 1) / lengths[:, None]
    along = (points @ spans.T - np.sum(starts * spans, axis=1)) / lengths**2
    across = points @ normals.T - np.sum(starts * normals, axis=1)
    push = np.copysign(np.maximum(_CLOSEST_EDGES - np.abs(across), 0), across) * (np.abs(along - 0.5) < 0.49)

    moves = push @ normals
    for end, share in ((0, 1 - along), (1, along)):
        np.subtract.at(moves, edges[:, end], np.sum(push * share, axis=0)[:, None] * normals)
    # Where many edges cross, the moves add up, and would throw a gene far away.
    return moves / np.maximum(np.linalg.norm(moves, axis=1, keepdims=True) / _CLOSEST_EDGES, 1)


def _nearest_free_shift(outline: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """The smallest shift that keeps the outline clear of what is placed already."""
    if len(taken) == 0:
        return np.zeros(2)
    tree = KDTree(taken)
    reach = np.hypot(*taken.T).max() + np.hypot(*outline.T).max() + 2 * _CLOSEST_COMPONENTS
    step = max(0.2, reach / 60)
    shifts = step * _fermat_spiral(int((reach / step) ** 2) + 1)
    for point in outline:
        clearance, _ = tree.query(point + shifts, distance_upper_bound=_CLOSEST_COMPONENTS)
        shifts = shifts[np.isinf(clearance)]
    return shifts[np.argmin(np.linalg.norm(shifts[:, None] + outline, axis=2).max(axis=1))]


def _fermat_spiral(count: int) -> np.ndarray:
    """Evenly spread points, the i-th at a distance of √i from the centre."""
    turns = np.arange(count)
    return np.sqrt(turns)[:, None] * np.column_stack([np.cos(turns * _GOLDEN_ANGLE), np.sin(turns * _GOLDEN_ANGLE)])


def _pairwise_distances(points: np.ndarray) -> np.ndarray:
    """With no zeros, so that they can be divided by."""
    return np.maximum(squareform(pdist(points)), 1e-6) + np.eye(len(points))


def _laplacian(weights: np.ndarray) -> np.ndarray:
    return np.diag(weights.sum(axis=1)) - weights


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
