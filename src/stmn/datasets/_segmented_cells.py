"""Simulated segmented cells: types, a network in each, effects of neighbours, and spill-over."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.spatial import KDTree

from stmn._compute import slices
from stmn._docs import doc_params
from stmn._input.cells.units import MICRONS
from stmn._input.checks.arguments import check_count, check_fraction, check_positive
from stmn._matrix.rows import stack_chunks
from stmn._stats.correlations import unit_diagonal
from stmn.datasets._simulation import MODULE_SIZE, cell_table, check_sizes, module_network, numbered

_N_MARKERS = 2 * MODULE_SIZE  # of each type: half form a module, and the others may respond to neighbours
_N_NEIGHBORS = 8
_UNSEEN_SHARE = 0.2  # of the cells, which spill molecules but are not in the table
_CONTACT_SHAPE = 0.3  # of the gamma distribution of a contact's size: most are slight, and a few large
_MICRONS_PER_CELL = 12.0
_N_WAVES = 64
_TYPE_FREQUENCY, _GENE_FREQUENCY, _PATCHINESS = 25.0, 10.0, 0.7
# In log expression: shifts, and standard deviations
_MARKER_ON, _MARKER_OFF, _EFFECT = 1.0, -4.5, 1.2
_ABUNDANCE_SD, _TYPE_SD, _FIELD_SD, _CELL_SD, _TYPE_DEPTH_SD, _DEPTH_SD = 1.0, 0.6, 0.35, 0.6, 0.5, 0.4
_BAND_ODDS = {False: 1.0, True: 3.0}  # the log odds of a type in its own band
_CHUNK_VALUES = 2**20


@dataclass(frozen=True)
class _Biology:
    """What all samples share."""

    profiles: np.ndarray
    """Types × genes: the mean counts of a cell."""
    modules: list[tuple[int, np.ndarray, np.ndarray]]
    """Each module's type, genes and partial correlations."""
    effects: list[tuple[int, int, int, float]]
    """Each effect's type, neighbouring type, gene and size."""


@doc_params
def segmented_cells(
    n_cells: int = 5000,
    n_genes: int = 200,
    *,
    n_types: int = 5,
    n_samples: int = 1,
    depth: float = 200,
    spillover: float = 0.2,
    modules: bool = True,
    n_effects: int = 0,
    layers: bool = False,
    rng: int | np.random.Generator | None = 0,
) -> AnnData:
    """Simulate counts in cells of several types that hold some of their neighbours' molecules.

    The types mingle, each with a band of the tissue in which it is more common. Each has 20 markers that the others
    hardly express, and the remaining genes are shared. Its network is one module of ten markers and one of ten shared
    genes. As in real segmentations, cells lose molecules to their neighbours, and a fifth of the cells that do so are
    missing from the table, like those above and below the plane.

    Time and memory are linear in cells × genes.

    Parameters
    ----------
    n_cells
        Cells in all samples together.
    n_genes
        Genes: at least 20 for each type, and ten more.
    n_types
        Cell types.
    n_samples
        Samples. They share everything but their cells. Their coordinates overlap, so pass `library_key="sample"`.
    depth
        The mean number of molecules in a cell.
    spillover
        The mean share of a cell's molecules that are its neighbours', of its own type or another.
    modules
        Whether the types have networks. If not, their genes are independent.
    n_effects
        Effects of neighbours, at most ten for each type. Each raises or lowers one marker of a type with the share of
        another type among a cell's eight neighbours.
    layers
        Whether each type's band is so much its own that the bands are clear domains.
    $rng

    Returns
    -------
    Raw counts as a sparse `float32` matrix, with

    `obsm["spatial"]`
        Positions in microns.
    `obs["cell_type"]`, `obs["sample"]`
        Each cell's type and sample.
    `var["marker_of"]`
        The type that the gene marks, or missing for a shared gene.
    `layers["foreign"]`
        The molecules that came from cells of another type.
    `uns["truth"]["edges"]`
        The networks of log expression: `cell_type`, `module`, `gene_1`, `gene_2` and `partial_correlation`.
    `uns["truth"]["effects"]`
        `cell_type`, `neighbor`, `gene`, and `effect`: the change in log expression if all neighbours are of that type.

    Examples
    --------
    >>> import stmn
    >>> stmn.datasets.segmented_cells(n_cells=500).shape
    (500, 200)
    """
    check_sizes(n_cells, n_genes, n_samples)
    check_count("n_types", n_types, least=2)
    check_count("n_genes", n_genes, least=n_types * _N_MARKERS + MODULE_SIZE)
    check_count("n_effects", n_effects, least=0, most=n_types * MODULE_SIZE)
    check_positive("depth", depth)
    check_fraction("spillover", spillover)
    rng = np.random.default_rng(rng)
    biology = _draw_biology(n_types, n_genes, depth, modules, n_effects, rng)
    obs = cell_table(n_cells, n_samples)
    samples = [
        _draw_sample(size, biology, spillover, _BAND_ODDS[bool(layers)], rng)
        for size in np.bincount(obs["sample"].cat.codes)
    ]
    positions, types, counts, foreign = zip(*samples, strict=True)

    names, genes = pd.Index(numbered("type", n_types)), pd.Index(numbered("gene", n_genes))
    obs["cell_type"] = pd.Categorical.from_codes(np.concatenate(types), names)
    marked = np.arange(n_genes) // _N_MARKERS
    var = pd.DataFrame({"marker_of": pd.Categorical.from_codes(np.where(marked < n_types, marked, -1), names)}, genes)
    return AnnData(
        counts[0] if n_samples == 1 else sparse.vstack(counts, format="csr"),
        obs=obs,
        var=var,
        obsm={"spatial": np.concatenate(positions)},
        layers={"foreign": sparse.vstack(foreign, format="csr")},
        uns={"truth": _truth(biology, names, genes), MICRONS: 1.0},
    )


def _draw_biology(
    n_types: int, n_genes: int, depth: float, has_modules: bool, n_effects: int, rng: np.random.Generator
) -> _Biology:
    markers = np.arange(n_types * _N_MARKERS).reshape(n_types, _N_MARKERS)
    log_profiles = rng.normal(scale=_ABUNDANCE_SD, size=n_genes) + rng.normal(scale=_TYPE_SD, size=(n_types, n_genes))
    log_profiles[:, : markers.size] += np.where(np.eye(n_types), _MARKER_ON, _MARKER_OFF).repeat(_N_MARKERS, axis=1)
    profiles, sizes = np.exp(log_profiles), rng.lognormal(sigma=_TYPE_DEPTH_SD, size=(n_types, 1))
    profiles *= depth * sizes / sizes.mean() / profiles.sum(axis=1, keepdims=True)
    modules = [
        (cell_type, genes, module_network(MODULE_SIZE, rng))
        for cell_type in range(n_types if has_modules else 0)
        for genes in (
            markers[cell_type, :MODULE_SIZE],
            markers.size + rng.permutation(n_genes - markers.size)[:MODULE_SIZE],
        )
    ]
    responding = rng.choice(markers[:, MODULE_SIZE:].ravel(), n_effects, replace=False)
    effects = [
        (gene // _N_MARKERS, (gene // _N_MARKERS + rng.integers(1, n_types)) % n_types, gene, (-1) ** number * _EFFECT)
        for number, gene in enumerate(responding)
    ]
    return _Biology(profiles, modules, effects)


def _draw_sample(
    n_seen: int, biology: _Biology, spillover: float, band_odds: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, sparse.csr_matrix, sparse.csr_matrix]:
    """The positions, types, counts and foreign counts of one sample. The unseen cells are drawn as its last rows."""
    n_types, n_genes = biology.profiles.shape
    n_cells = max(round(n_seen / (1 - _UNSEEN_SHARE)), _N_NEIGHBORS + 1)
    positions = rng.random((n_cells, 2))
    bands = np.eye(n_types)[(positions[:, 0] * n_types).astype(int)]
    patches = np.concatenate([field for _, field in _smooth_fields(positions, n_types, _TYPE_FREQUENCY, rng)])
    types = (band_odds * bands + _PATCHINESS * patches + rng.gumbel(size=bands.shape)).argmax(axis=1)
    distances, neighbors = KDTree(positions).query(positions, range(2, _N_NEIGHBORS + 2))
    contacts = rng.gamma(_CONTACT_SHAPE, size=neighbors.shape) * np.exp(-distances / np.median(distances[:, 0]))
    contacts *= spillover / contacts.sum(axis=1).mean()
    strays: list[np.ndarray] = []

    def kept_counts() -> Iterator[np.ndarray]:
        for cells, rates in _rates(positions, types, neighbors, biology, rng):
            receivers, genes, givers = _draw_strays(rates, neighbors[cells], contacts[cells], rng)
            is_foreign = types[receivers] != types[cells][givers]
            strays.append(np.array([receivers, genes, is_foreign], dtype=np.int32)[:, receivers < n_seen])
            yield rng.poisson((1 - spillover) * rates[: max(n_seen - cells.start, 0)])

    def tally(entries: np.ndarray) -> sparse.csr_matrix:
        return sparse.csr_matrix((np.ones(entries.shape[1], np.float32), tuple(entries[:2])), shape=(n_seen, n_genes))

    kept = stack_chunks(kept_counts(), n_genes)
    received = np.concatenate(strays, axis=1)
    microns = positions[:n_seen] * _MICRONS_PER_CELL * np.sqrt(n_cells)
    return microns, types[:n_seen], kept + tally(received), tally(received[:, received[2] > 0])


def _smooth_fields(
    positions: np.ndarray, n_fields: int, frequency: float, rng: np.random.Generator
) -> Iterator[tuple[slice, np.ndarray]]:
    """Independent smooth fields of unit variance, for consecutive chunks of cells."""
    frequencies, phases = rng.normal(scale=frequency, size=(2, _N_WAVES)), rng.uniform(0, 2 * np.pi, _N_WAVES)
    amplitudes = rng.normal(scale=np.sqrt(2 / _N_WAVES), size=(_N_WAVES, n_fields)).astype(np.float32)
    for cells in slices(len(positions), max(1, _CHUNK_VALUES // max(n_fields, _N_WAVES))):
        yield cells, np.cos((positions[cells] @ frequencies + phases).astype(np.float32)) @ amplitudes


def _rates(
    positions: np.ndarray, types: np.ndarray, neighbors: np.ndarray, biology: _Biology, rng: np.random.Generator
) -> Iterator[tuple[slice, np.ndarray]]:
    """The expected counts of consecutive chunks of cells, before any molecule strays."""
    factors = [
        np.linalg.cholesky(unit_diagonal(np.linalg.inv(np.eye(MODULE_SIZE) - network))).T
        for _, _, network in biology.modules
    ]
    lognormal_mean = np.exp((_FIELD_SD**2 + _CELL_SD**2 + _DEPTH_SD**2) / 2)
    for cells, fields in _smooth_fields(positions, biology.profiles.shape[1], _GENE_FREQUENCY, rng):
        log_rates = _FIELD_SD * fields + _CELL_SD * rng.standard_normal(fields.shape, dtype=np.float32)
        for (cell_type, genes, _), factor in zip(biology.modules, factors, strict=True):
            block = np.ix_(types[cells] == cell_type, genes)
            log_rates[block] = log_rates[block] @ factor
        for cell_type, neighbor, gene, size in biology.effects:
            nearby = (types[neighbors[cells]] == neighbor).mean(axis=1)
            log_rates[:, gene] += size * nearby * (types[cells] == cell_type)
        log_rates += _DEPTH_SD * rng.standard_normal((len(log_rates), 1), dtype=np.float32)
        yield cells, np.exp(log_rates) * biology.profiles[types[cells]] / lognormal_mean


def _draw_strays(
    rates: np.ndarray, neighbors: np.ndarray, contacts: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each molecule that these cells lose: the cell that receives it, its gene, and the row of `rates` it left."""
    cumulative = contacts.cumsum(axis=1)
    lost = rng.poisson(rates * cumulative[:, -1:])
    givers, genes = np.divmod(np.repeat(np.arange(lost.size), lost.ravel()), lost.shape[1])
    contact = (cumulative[givers] < rng.random((len(givers), 1)) * cumulative[givers, -1:]).sum(axis=1)
    return neighbors[givers, contact], genes, givers


def _truth(biology: _Biology, types: pd.Index, genes: pd.Index) -> dict[str, pd.DataFrame]:
    edges = [
        (types[cell_type], f"module_{number % 2 + 1}", *genes[np.sort(members[[a, b]])], network[a, b])
        for number, (cell_type, members, network) in enumerate(biology.modules)
        for a, b in np.argwhere(np.triu(network))
    ]
    effects = [(types[own], types[neighbor], genes[gene], size) for own, neighbor, gene, size in biology.effects]
    return {
        "edges": _table(edges, ["cell_type", "module", "gene_1", "gene_2", "partial_correlation"]),
        "effects": _table(effects, ["cell_type", "neighbor", "gene", "effect"]),
    }


def _table(rows: list, columns: list[str]) -> pd.DataFrame:
    """Names and then one number, in types that can be saved even if there is no row."""
    return pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(columns[:-1], "category") | {columns[-1]: float})
