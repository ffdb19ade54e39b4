"""Counts with planted programs, among genes that are otherwise independent and smooth."""

from collections.abc import Sequence
from dataclasses import dataclass

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

_N_WAVES, _RUN_VALUES = 16, 1 << 22


@dataclass(frozen=True)
class Planted:
    """One program."""

    genes: Sequence[int]
    smooth_share: float = 0.0
    """Of the variance of its activity."""
    strength: float = 0.6
    """How far its genes' log rates move with one deviation of its activity."""
    samples: Sequence[int] | None = None
    """Those in which it is active. By default, all."""


def smooth_fields(positions: np.ndarray, n_fields: int, frequency: float, seed: Sequence[int]) -> np.ndarray:
    """Cells × independent fields of unit variance, each a sum of waves of its own."""
    rng, fields = np.random.default_rng(seed), np.zeros((len(positions), n_fields), dtype=np.float32)
    for _ in range(_N_WAVES):
        phases = positions @ rng.normal(scale=frequency, size=(2, n_fields)) + rng.uniform(0, 2 * np.pi, n_fields)
        fields += np.cos(phases.astype(np.float32))
    return fields * np.sqrt(2 / _N_WAVES)


def planted_programs(
    n_cells: int,
    n_genes: int,
    depth: float,
    programs: Sequence[Planted] = (),
    *,
    n_samples: int = 1,
    smooth: float = 0.4,
    noise: float = 0.4,
    frequency: float = 10.0,
    seed: int = 0,
) -> ad.AnnData:
    """Poisson-lognormal counts. `smooth` and `noise` are the deviations of each gene's own log rate.

    Each sample has a mean of its own for every gene. `obsm["activity"]` is cells × programs.
    """
    rng = np.random.default_rng(seed)
    positions, samples = rng.random((n_cells, 2)), np.arange(n_cells) * n_samples // n_cells
    means = rng.normal(size=n_genes) + 0.5 * rng.normal(size=(n_samples, n_genes))
    means += np.log(depth / np.exp(means).sum(axis=1, keepdims=True)) - (smooth**2 + noise**2) / 2
    places, shares = positions + 10 * samples[:, None], np.array([own.smooth_share for own in programs])
    activity = np.sqrt(shares) * smooth_fields(places, len(programs), frequency, (seed, 1))
    activity += np.sqrt(1 - shares) * rng.normal(size=activity.shape)
    loadings = np.zeros((len(programs), n_genes))
    for place, own in enumerate(programs):
        loadings[place, own.genes] = own.strength
        activity[:, place] *= own.samples is None or np.isin(samples, own.samples)

    def draw(cells: np.ndarray) -> sparse.csr_matrix:
        rates = means[samples[cells]] + activity[cells] @ loadings + 0.4 * rng.normal(size=(len(cells), 1))
        rates += smooth * smooth_fields(places[cells], n_genes, frequency, (seed, 2)) if smooth else 0
        rates += noise * rng.standard_normal(rates.shape, dtype=np.float32)
        return sparse.csr_matrix(rng.poisson(np.exp(rates)), dtype=np.float32)

    runs = np.array_split(np.arange(n_cells), n_cells * n_genes // _RUN_VALUES + 1)
    obs = pd.DataFrame(
        {"sample": pd.Categorical([f"s{own}" for own in samples])}, [f"c{own}" for own in range(n_cells)]
    )
    return ad.AnnData(
        sparse.vstack(list(map(draw, runs)), format="csr"),
        obs,
        pd.DataFrame(index=[f"g{gene}" for gene in range(n_genes)]),
        obsm={"spatial": positions, "activity": activity},
    )
