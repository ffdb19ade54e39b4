"""How far tissue is from every domain of a reference, as a Mahalanobis distance between smoothed features."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stmn._domains.clustering.mixture import Points, one_hot

# Set by trial on the pairs of sections of docs/benchmarks/domains.md, so that about 1% of like tissue is called novel.
_RIDGE = 0.05  # a twentieth of a feature's noise from cell to cell
_USUAL_QUANTILE, _MARGIN = 0.95, 2.0  # tissue is novel beyond this multiple of that quantile of the squared distances
_MOST_INFLATION = 2.5  # of that limit, or a sample that is novel throughout would set its own standard


@dataclass(frozen=True)
class KnownTissue:
    """The spread of a reference's features about the means of its domains."""

    whitening: np.ndarray
    means: np.ndarray
    """Domains × whitened features."""
    quantiles: np.ndarray
    """The median of the reference's own squared distances, and the top of their usual range."""

    @classmethod
    def learn(cls, features: np.ndarray, labels: np.ndarray) -> KnownTissue:
        """Learn from the features of cells that have every label among them."""
        _, means, within = Points(features, _RIDGE).moments(one_hot(labels))
        whitening = np.linalg.inv(np.linalg.cholesky(within)).T
        distances = _to_nearest(features @ whitening, means @ whitening)
        quantiles = np.maximum(np.quantile(distances, [0.5, _USUAL_QUANTILE]), 1.0)
        return cls(whitening, means @ whitening, quantiles)

    def novelty(self, features: np.ndarray) -> np.ndarray:
        """For the cells of one sample, a ratio that is above 1 where the tissue is like no domain.

        Another sample is always somewhat further from the means than the one that they came from. Up to a limit,
        distances are therefore judged against those of the sample's typical cell.
        """
        distances = _to_nearest(features @ self.whitening, self.means)
        median, usual = self.quantiles
        return distances / (_MARGIN * usual * np.clip(np.median(distances) / median, 1, _MOST_INFLATION))


def _to_nearest(points: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Each point's squared distance to the nearest mean."""
    nearest = np.full(len(points), np.inf)
    for mean in means:
        np.minimum(nearest, mean @ mean - 2 * (points @ mean), out=nearest)
    return np.maximum(nearest + np.einsum("ij,ij->i", points, points), 0)
