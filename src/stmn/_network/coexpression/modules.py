"""Modules among all genes: communities in the graph of significant partners."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from stmn._network.coexpression.pair_tests import row_products
from stmn._network.modules import collect_modules, louvain

if TYPE_CHECKING:
    from stmn._network.coexpression.partners import Coexpression, Partners
    from stmn._network.modules import Modules

_FDR, _LARGEST_P_VALUE = 0.05, 2e-4
_LINKS_PER_GENE = 10


def find_coexpression_modules(
    found: Coexpression, name_order: np.ndarray, *, resolution: float, min_genes: int, rng: np.random.Generator
) -> Modules:
    """Louvain communities of the links. Genes are visited by `name_order`, so that their order does not matter."""
    strengths = _link_strengths(found.partners)
    totals = np.sqrt(np.maximum(strengths.sum(axis=1), np.finfo(float).tiny))
    linked = name_order[np.diff(strengths.indptr)[name_order] > 0]
    weights = (strengths / totals / totals[:, None]).tocsr()[linked][:, linked].sorted_indices()
    communities = [np.sort(linked[genes]) for genes in louvain(weights, resolution, rng) if len(genes) >= min_genes]
    ranks = np.argsort(name_order)
    communities.sort(key=lambda genes: (-len(genes), ranks[genes].min()))

    loadings = found.loadings.astype(np.float64)
    beyond_factors = _correlations_beyond_factors(found.partners, loadings)

    def first_component(genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, rest = loadings[genes], beyond_factors[genes][:, genes]
        correlation = LinearOperator(rest.shape, matvec=lambda v: own @ (own.T @ v) + rest @ v, dtype=np.float64)
        return eigsh(correlation, k=1, which="LA", v0=np.ones(len(genes)))

    return collect_modules(communities, strengths, first_component)


def _is_significant(partners: Partners) -> np.ndarray:
    """Significant among all pairs, or beyond what chance gives a gene once."""
    return (partners.q_values <= _FDR) | (partners.p_values <= min(1 / len(partners.genes), _LARGEST_P_VALUE))


def _link_strengths(partners: Partners) -> sparse.csr_array:
    """The scores of each gene's strongest significant partners, if the two have a third gene in common.

    A false link seldom closes a triangle, and one would be enough to join two small modules.
    """
    is_link = _is_significant(partners) & (partners.scores > 0)
    is_link &= np.cumsum(is_link, axis=1) <= _LINKS_PER_GENE
    strengths = _symmetric(partners, is_link, partners.scores)
    links = strengths.sign()
    return strengths.multiply((links @ links).sign()).tocsr()


def _correlations_beyond_factors(partners: Partners, loadings: np.ndarray) -> sparse.csr_array:
    """What to add to `loadings @ loadings.T` for ones on the diagonal, and the measured correlations of partners."""
    own = np.repeat(np.arange(len(loadings)), partners.genes.shape[1])
    modelled = row_products(loadings, loadings, own, partners.genes.ravel()).reshape(partners.genes.shape)
    pairs = _symmetric(partners, _is_significant(partners), partners.correlations - modelled)
    return (pairs + sparse.diags_array(1 - np.sum(loadings**2, axis=1))).tocsr()


def _symmetric(partners: Partners, is_wanted: np.ndarray, values: np.ndarray) -> sparse.csr_array:
    genes, places = partners.distinct_pairs(is_wanted)
    entries = values[genes, places].astype(np.float64), (genes, partners.genes[genes, places])
    one_way = sparse.csr_array(entries, shape=(len(values),) * 2)
    return one_way + one_way.T
