"""Modules: communities of genes that vary together once space is taken out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg, sparse
from scipy.special import ndtri

from stmn._compute import compiled, in_cell_order
from stmn._counts.noise import least_error, supporting_cells
from stmn._matrix.sums import GeneMoments, gene_moments
from stmn._stats.correlations import pair_values, unit_diagonal
from stmn._stats.residuals import inverse_root

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from stmn._compute.per_sample import PerSample
    from stmn._matrix.sparse_rows import SparseRows
    from stmn._network.edges.network import Network

_FAMILY_ERROR = 0.2
_WIDEST_NULL = 1.5  # a wider bulk of correlations is taken for real ones
_LINKS_PER_GENE = 15
# The least cut between two parts for them to be joined, as ratios to the cuts within them: the total weight of the
# cut links, and the weight of a typical one.
_STRONG_CUT = np.array([3.0, 0.8])  # the halves of a uniform block give 4 and 1
_WEAK_CUT = np.array([0.25, 0.25])
# A group is isolated if at most this share of its weight leads outside, and it is small in share and in number.
_ISOLATED_OUTSIDE_WEIGHT = 0.05
_ISOLATED_SHARE = 0.7
_ISOLATED_GENES = 40


@dataclass(frozen=True)
class Modules:
    """A value for each gene."""

    labels: np.ndarray
    """From 0 for the largest module, or -1 for none."""
    memberships: np.ndarray
    """The correlation with the first principal component of the gene's module, or NaN."""
    hubs: np.ndarray
    """Whether the gene has the strongest links within its module."""


def find_modules(
    network: Network,
    *,
    resolution: float,
    min_genes: int,
    rng: np.random.Generator,
) -> Modules:
    """Modules from a network's whitened covariance and its edges."""
    correlation = unit_diagonal(network.whitened_covariance)
    strengths = _link_strengths(correlation, network)
    communities = [genes for genes in _communities(strengths, resolution, rng) if len(genes) >= min_genes]
    communities.sort(key=lambda genes: (-len(genes), genes.min()))

    def first_component(genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return linalg.eigh(correlation[np.ix_(genes, genes)], subset_by_index=[len(genes) - 1] * 2)

    return collect_modules(communities, strengths, first_component)


def collect_modules(
    communities: list[np.ndarray],
    strengths: np.ndarray | sparse.csr_array,
    first_component: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> Modules:
    """Number the communities in this order. `first_component` gives the top eigenpair of some genes' correlations."""
    n_genes = strengths.shape[0]
    modules = Modules(np.full(n_genes, -1), np.full(n_genes, np.nan), np.zeros(n_genes, dtype=bool))
    for label, genes in enumerate(communities):
        variance, component = first_component(genes)
        sign = np.copysign(1, np.sum(component**3))  # the most central genes go up with their module
        modules.labels[genes] = label
        modules.memberships[genes] = np.clip(sign * np.sqrt(variance[0]) * component[:, 0], -1, 1)
        modules.hubs[genes[strengths[genes][:, genes].sum(axis=1).argmax()]] = True
    return modules


def louvain(links: sparse.csr_array, resolution: float, rng: np.random.Generator) -> list[np.ndarray]:
    """The communities of a weighted graph that have more than one gene."""
    import networkx as nx

    if links.nnz == 0:
        return []
    graph, entries = nx.empty_graph(links.shape[0]), links.tocoo()
    graph.add_weighted_edges_from(zip(*(own.tolist() for own in (*entries.coords, entries.data)), strict=True))
    communities = nx.community.louvain_communities(graph, resolution=resolution, seed=int(rng.integers(2**31)))
    return [np.array(sorted(genes)) for genes in communities if len(genes) > 1]


def score_cells(
    expression: PerSample[SparseRows], samples: np.ndarray, modules: Modules, genes: np.ndarray | slice = np.s_[:]
) -> tuple[np.ndarray, np.ndarray]:
    """Cells × modules: standardised expression weighted by membership, with mean 0 and variance 1 over the cells.

    `genes` are the positions in `modules` of the columns of `expression`. Also gives the columns × modules that turn
    centred expression into these scores.
    """
    _, means, variances = reduce(GeneMoments.plus, expression.gather(gene_moments))
    labels, n_modules = modules.labels[genes], modules.labels.max() + 1
    weights, members = modules.memberships[genes] * inverse_root(variances), np.flatnonzero(labels >= 0)
    by_module = np.zeros((len(labels), n_modules))
    by_module[members, labels[members]] = weights[members]
    sums = expression.gather(_score_sample, labels=labels, weights=weights, offsets=means @ by_module)
    scores = in_cell_order(sums, samples)
    scales = inverse_root(np.einsum("cm,cm->m", scores, scores, dtype=np.float64) / len(scores))
    scores *= scales
    return scores, by_module * scales


def _score_sample(expression: SparseRows, **terms: np.ndarray) -> np.ndarray:
    return _weighted_sums(expression.spans, expression.entries, **terms)


@compiled
def _weighted_sums(
    spans: np.ndarray, entries: np.ndarray, labels: np.ndarray, weights: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    scores = np.empty((len(spans), len(offsets)), dtype=np.float32)
    for cell in range(len(spans)):
        sums = -offsets
        for entry in range(spans[cell, 0], spans[cell, 1]):
            gene, value = entries[entry].gene, entries[entry].value
            if labels[gene] >= 0:
                sums[labels[gene]] += weights[gene] * value
        for module in range(len(sums)):
            scores[cell, module] = sums[module]
    return scores


def _link_strengths(correlation: np.ndarray, network: Network) -> np.ndarray:
    """The variance that two genes share, where it is more than chance would give any pair, and else zero.

    Plain and partial correlations both count. A program of many genes spreads its partial correlations too thin for
    any to stand out, while its plain correlations stay high. The error of the latter follows from that of the former.
    """
    n_genes = len(correlation)
    chance, error = -ndtri(_FAMILY_ERROR / (n_genes * (n_genes - 1))), network.standard_error
    is_link, plain = np.abs(network.fisher_z) > chance * error, np.arctanh(np.clip(correlation, -0.999, 0.999))
    if (cells := network.n_cells) is not None:
        # In few cells of unequal depth, plain correlations are the noisier. Their bulk shows by how much.
        spread = np.quantile(np.abs(pair_values(plain / error)), 0.75) / ndtri(0.875)
        error = error * np.clip(spread**2, 1, _WIDEST_NULL)
        error = np.maximum(error, least_error(plain, supporting_cells(plain, cells, cells.max())))
    is_link |= np.abs(plain) > chance * error
    strengths = np.where(is_link, np.maximum(correlation**2, np.tanh(network.fisher_z) ** 2), 0)
    np.fill_diagonal(strengths, 0)
    return strengths


def _communities(strengths: np.ndarray, resolution: float, rng: np.random.Generator) -> list[np.ndarray]:
    # Every gene gets about the same total weight, or one tight program would make all the others look like noise.
    totals = np.sqrt(strengths.sum(axis=1))
    totals[totals == 0] = 1
    weights = strengths / np.outer(totals, totals)

    parts = louvain(_strongest_links(weights), resolution, rng)
    # Modularity cuts a uniform block or a long chain into pieces, although no cut is better than another.
    parts = _join(parts, weights, _STRONG_CUT * resolution, isolated_only=False)
    return _join(parts, weights, _WEAK_CUT * resolution, isolated_only=True)


def _strongest_links(weights: np.ndarray) -> sparse.csr_array:
    n_genes = len(weights)
    count = min(_LINKS_PER_GENE, n_genes)
    genes = np.repeat(np.arange(n_genes), count)
    partners = np.argpartition(weights, -count, axis=1)[:, -count:].ravel()
    links = sparse.csr_array((weights[genes, partners], (genes, partners)), shape=weights.shape)
    links.eliminate_zeros()
    return links


def _join(
    parts: list[np.ndarray], weights: np.ndarray, least_cut: np.ndarray, *, isolated_only: bool
) -> list[np.ndarray]:
    """Join parts that are linked about as strongly to each other as within themselves.

    As in Chameleon (Karypis, Han and Kumar 1999), the cut between two parts is compared with their bisections.
    With `isolated_only`, a union is kept only if it is isolated, or part of a later union that is.
    """
    pieces = {number: [part] for number, part in enumerate(parts)}
    genes = dict(enumerate(parts))
    inner = {number: _bisection_cut(weights[np.ix_(part, part)]) for number, part in genes.items()}

    def joinable(pairs: Iterable[tuple[int, int]]) -> dict[tuple[int, int], float]:
        cuts = {
            (a, b): _cut_weights(weights[np.ix_(genes[a], genes[b])]) / np.sqrt(inner[a] * inner[b]) for a, b in pairs
        }
        return {pair: cut.min() for pair, cut in cuts.items() if (cut >= least_cut).all()}

    candidates = joinable(combinations(genes, 2))
    while candidates:
        kept, absorbed = max(candidates, key=candidates.__getitem__)
        pieces[kept] += pieces.pop(absorbed)
        genes[kept] = np.concatenate(pieces[kept])
        if not isolated_only or _is_isolated(genes[kept], weights):
            pieces[kept] = [genes[kept]]
        inner[kept] = _bisection_cut(weights[np.ix_(genes[kept], genes[kept])])
        candidates = {pair: cut for pair, cut in candidates.items() if not {kept, absorbed} & set(pair)}
        candidates |= joinable((kept, other) for other in pieces if other != kept)
    return [piece for union in pieces.values() for piece in union]


def _is_isolated(genes: np.ndarray, weights: np.ndarray) -> bool:
    """Whether these genes stand apart from the rest, without being the bulk of the network.

    In tissue most programs touch, and joining all that have a weak cut would leave one module.
    """
    inside = weights[np.ix_(genes, genes)].sum() / weights[genes].sum()
    largest = min(_ISOLATED_GENES, _ISOLATED_SHARE * np.count_nonzero(weights.any(axis=1)))
    return bool(inside > 1 - _ISOLATED_OUTSIDE_WEIGHT and len(genes) <= largest)


def _cut_weights(links: np.ndarray) -> np.ndarray:
    """The total weight of these links, and the typical weight of one of them."""
    total = links.sum()
    return np.array([total, np.sum(links**2) / total]) if total > 0 else np.zeros(2)


def _bisection_cut(weights: np.ndarray) -> np.ndarray:
    """The cut between the halves of a spectral bisection."""
    totals = np.sqrt(np.maximum(weights.sum(axis=1), np.finfo(float).tiny))
    _, vector = linalg.eigh(weights / np.outer(totals, totals), subset_by_index=[len(weights) - 2] * 2)
    first, second = np.array_split(np.argsort(vector[:, 0] / totals), 2)
    return np.maximum(_cut_weights(weights[np.ix_(first, second)]), 1e-12)
