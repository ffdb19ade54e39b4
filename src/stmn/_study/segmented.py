"""Segmented cells with counts and types, for every tool that works within a type."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from stmn._cell_types.cells import MOST_TYPES, TypedCells, take_counts
from stmn._cell_types.own_genes import Verdict, count_weights, judge_genes
from stmn._compute import Threads, in_cell_order, progress_bar, split_by_sample
from stmn._compute.per_sample import LocalSamples
from stmn._counts.normalization import size_factors
from stmn._input.cells.labels import read_covariates, read_labels
from stmn._input.cells.segmentation import is_on_grid, is_placeholder, without_labels
from stmn._input.checks.messages import first_few, warn
from stmn._input.tissue import read_layout
from stmn._matrix.by_sample import rows_by_sample
from stmn._model.types import Settings, Tissue
from stmn._notes import Refusal, say
from stmn._store.fingerprints import digest
from stmn._study.fitting import fit_network

if TYPE_CHECKING:
    from collections.abc import Callable

    import pandas as pd

    from stmn._cell_types.spillover import Spillover
    from stmn._compute.per_sample import PerSample
    from stmn._input.expression.expression import Expression
    from stmn._matrix import Rows
    from stmn._study.call import Call
    from stmn._study.fitting import Fitted

_Result = TypeVar("_Result")

N_FITTED_GENES, FEWEST_FITTED_GENES = 300, 3
TYPE_SETTINGS = Settings(store_obsp=False, spatial_mean=True)
_BYTES_OF_A_FIT, _BYTES_PER_CELL = 10**8, 4000  # generous; they only decide how many types run at once


@dataclass
class Segmented:
    """A checked study. Whatever takes long is worked out on first use, and kept for the length of the user's call."""

    call: Call
    expression: Expression
    cell_type_key: str
    coordinates: np.ndarray
    samples: np.ndarray
    types: np.ndarray
    """From 0, and -1 for a cell with no label."""
    names: pd.Index
    fits: dict[tuple[int, int], tuple[TypeTissue, Fitted]] = field(default_factory=dict)
    """By type and number of genes."""

    @classmethod
    def open(cls, call: Call, cell_type_key: str) -> Segmented:
        """Check the input."""
        dataset, source = call.dataset, call.source
        if (asked := (cell_type_key, repr(source), call.n_jobs, call.client)) not in dataset.shared:
            types, names = read_labels(dataset.adata, cell_type_key, argument="cell_type_key", allow_missing=True)
            if (is_unknown := is_placeholder(names)).any() and not is_unknown.all():
                say(f"The cells labelled {first_few(names[is_unknown])} are treated as having no type.")
                types, names = without_labels(types, names, is_unknown)
            if not 0 < len(names) <= min(MOST_TYPES, len(types) / 2):
                msg = (
                    f"`cell_type_key`: `adata.obs[{cell_type_key!r}]` has {len(names):,} different labels for "
                    f"{len(types):,} cells. Name a column of cell types, or make one with `stmn.tl.cell_types`."
                )
                raise Refusal(msg)
            expression = call.counts()
            coordinates, samples, _ = read_layout(dataset, source.spatial_key, source.library_key)
            if is_on_grid(dataset.adata, coordinates, samples):
                warn(
                    "These look like spots or bins on a grid, and not segmented cells. Each holds several types, whose "
                    "mixture passes for programs within its label. For them, use `stmn.tl.deconvolve`, and give its "
                    "result to `stmn.tl.fit` as `covariates`."
                )
            dataset.shared[asked] = cls(call, expression, cell_type_key, coordinates, samples, types, names)
        return dataset.shared[asked]

    @property
    def params(self) -> dict[str, Any]:
        """Where the input is, to store with a result."""
        return {"cell_type_key": self.cell_type_key, **asdict(self.call.source)}

    @cached_property
    def covariates(self) -> np.ndarray:
        """Cells × the user's covariates."""
        return read_covariates(self.call.adata, self.call.source.covariates)[0]

    @cached_property
    def fingerprint(self) -> str:
        """Changes with the cells, their positions, types and counts, and the genes. Normalising leaves it alone."""
        sizes = self.expression.normalization.size_factors
        assert sizes is not None
        with Threads(1) as threads:
            some_counts = np.concatenate(list(rows_by_sample(self.counts, self.samples, threads).gather(_checksum)))
        names = np.frombuffer("\n".join([*self.names, *self.expression.genes]).encode(), dtype=np.uint8)
        return "".join(map(digest, (self.coordinates, self.samples, self.types, sizes.round(4), some_counts, names)))

    @cached_property
    def counts(self) -> Rows:
        """Every gene."""
        return self.expression.normalization.counts(self.expression.stored(np.arange(len(self.expression.genes))))

    def parts(self, threads: Threads) -> PerSample[TypedCells]:
        """Each sample's cells with their neighbours, here or on workers."""
        parts = self._parts
        return replace(parts, pool=threads) if isinstance(parts, LocalSamples) else parts

    @cached_property
    def _parts(self) -> PerSample[TypedCells]:
        with Threads(self.expression.n_jobs) as threads:
            rows, members = rows_by_sample(self.counts, self.samples, threads), split_by_sample(self.samples)
            positions, types = (self.coordinates[cells] for cells in members), (self.types[cells] for cells in members)
            return rows.then(TypedCells.of, positions, types, n_types=len(self.names), threads=rows.threads)

    def within(self, spillover: Spillover, cell_type: int, n_genes: int = N_FITTED_GENES) -> TypeTissue:
        """One type's cells and own genes. Depth is the total of these, and other types' molecules are covariates."""
        verdicts, cells = judge_genes(spillover, cell_type, n_genes), np.flatnonzero(self.types == cell_type)
        genes = np.flatnonzero(verdicts <= Verdict.NOT_CHOSEN)
        if len(genes) < FEWEST_FITTED_GENES:
            return TypeTissue(cells, verdicts, None)
        samples = np.unique(self.samples[cells], return_inverse=True)[1]
        with Threads(self.expression.n_jobs) as threads:
            rows = rows_by_sample(self.counts.subset(cells=cells), samples, threads)
            weights = count_weights(spillover, cell_type, verdicts <= Verdict.NOT_CHOSEN)
            sums = in_cell_order(rows.gather(_weighted_counts, weights=weights), samples)
        cells, sums = cells[sums[:, 0] > 0], sums[sums[:, 0] > 0]
        totals = sums[:, 0]
        sizes, fitted = size_factors(totals), verdicts == Verdict.FITTED
        scaling = self.expression.normalization.scaling_to(sizes, cells)
        tissue = Tissue(
            self.counts.subset(cells=cells, genes=genes).with_scaling(scaling),
            self.coordinates[cells],
            np.unique(self.samples[cells], return_inverse=True)[1],
            np.hstack([sums[:, 1:] / sums.sum(axis=1, keepdims=True), self.covariates[cells]]),
            sizes,
            "counts",
            float(totals.sum() / sizes.sum()),
            float(spillover.n_detected[cell_type, fitted].mean() / len(cells)),
        )
        return TypeTissue(cells, verdicts, tissue)

    def map_types(self, function: Callable[[int], _Result], types: list[int], *, task_bytes: int = 0) -> list[_Result]:
        """`function` of each of these types: side by side as far as memory allows, or in turn on a cluster.

        `task_bytes` is what one needs beyond the usual work on its cells.
        """
        sizes = np.bincount(self.types + 1)[1:]
        task_bytes += _BYTES_OF_A_FIT + _BYTES_PER_CELL * int(sizes[types].max(initial=0))
        largest_first = sorted(types, key=lambda own: -sizes[own])
        with Threads(self.expression.n_jobs) as threads:
            mapper: Callable = map if self.expression.client else partial(threads.map, task_bytes=task_bytes)
            found = dict(zip(largest_first, mapper(function, largest_first), strict=True))
        return [found[own] for own in types]

    def fit_types(
        self, spillover: Spillover, min_cells: int, n_genes: int
    ) -> tuple[dict[int, tuple[TypeTissue, Fitted]], list[str]]:
        """The fit of every type that can have one, and for each type the reason why it cannot, or nothing."""
        sizes = np.bincount(self.types + 1)[1:]
        fits: dict[int, tuple[TypeTissue, Fitted]] = {}
        reasons = [f"it has {size:,} cells, and {min_cells:,} are needed" if size < min_cells else "" for size in sizes]

        def attempt(cell_type: int) -> None:
            try:
                fits[cell_type] = self.fit(spillover, cell_type, n_genes)
            except Refusal as error:
                reasons[cell_type] = str(error).rstrip(".")
            bar.update(sizes[cell_type])

        chosen = np.flatnonzero(sizes >= min_cells).tolist()
        with progress_bar("Fitting cell types", total=int(sizes[chosen].sum()), show=self.call.progress) as bar:
            self.map_types(attempt, chosen, task_bytes=200 * n_genes**2)
        if not fits:
            msg = (
                f"No cell type can be fitted. For the largest, {self.names[sizes.argmax()]!r}, "
                f"{reasons[sizes.argmax()]}. Use broader types in `cell_type_key`, or lower `min_cells`."
            )
            raise Refusal(msg)
        return dict(sorted(fits.items())), reasons

    def fit(self, spillover: Spillover, cell_type: int, n_genes: int = N_FITTED_GENES) -> tuple[TypeTissue, Fitted]:
        """Fit the model within one type, or raise a `Refusal` whose message is the reason."""
        if spillover.is_mixture[cell_type]:
            msg = "its cells are a mixture of the other types"
            raise Refusal(msg)
        if (cell_type, n_genes) not in self.fits:
            own, rng = self.within(spillover, cell_type, n_genes), np.random.default_rng(0)
            n_jobs, name = self.expression.n_jobs, self.names[cell_type]
            fitted = fit_network(
                own.fitted(), TYPE_SETTINGS, rng=rng, n_jobs=n_jobs, progress=False, group=name, is_one_of_many=True
            )
            self.fits[cell_type, n_genes] = own, fitted
        return self.fits[cell_type, n_genes]


@dataclass(frozen=True)
class TypeTissue:
    """The cells of one type that have any of its own genes."""

    cells: np.ndarray
    verdicts: np.ndarray
    """A `Verdict` for every gene."""
    tissue: Tissue | None
    """With all the type's own genes, or `None` if they are too few."""

    @property
    def own_genes(self) -> np.ndarray:
        """The genes of `tissue`."""
        return np.flatnonzero(self.verdicts <= Verdict.NOT_CHOSEN)

    def fitted(self) -> Tissue:
        """`tissue` with only the genes that are fitted."""
        if self.tissue is None:
            msg = f"under {FEWEST_FITTED_GENES} genes are both its own and seen in enough cells"
            raise Refusal(msg)
        genes = np.flatnonzero(self.verdicts[self.own_genes] == Verdict.FITTED)
        return replace(self.tissue, expression=self.tissue.expression.subset(genes=genes))


def _weighted_counts(counts: Rows, *, weights: np.ndarray) -> np.ndarray:
    n_cells = counts.shape[0]
    runs = np.array_split(np.arange(n_cells), n_cells // 4096 + 1)
    return np.concatenate([take_counts(counts, cells) @ weights for cells in runs])


def _checksum(counts: Rows) -> np.ndarray:
    block = take_counts(counts, np.arange(min(counts.shape[0], 64)))
    return block @ (np.arange(counts.shape[1]) % 251.0)
