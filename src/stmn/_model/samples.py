"""The samples of a fit: their order, their blocks, and at last their results.

They are in this process or on the workers of a cluster. In that case this process sees only the pilot, and sums over
cells.
"""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stmn._compute import Threads, begin_stage, progress_bar
from stmn._geometry.frame import standard_sample, standard_samples
from stmn._geometry.ordering import order_sample
from stmn._matrix.by_sample import stack_rows
from stmn._model.blocks import cut_into_blocks
from stmn._model.inference.block_update import BlockRunner, BlockStatistics, block_pair_moments
from stmn._model.pair_moments import PairMoments
from stmn._model.posterior.assembly import fitted_cells, join_sections, no_entries
from stmn._model.prior.cells import KernelPrior
from stmn._model.prior.kernel import Kernel
from stmn._model.types import FittedCells

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from distributed import Client
    from tqdm import tqdm

    from stmn._compute import Threads
    from stmn._compute.per_sample import PerSample, WorkerSamples
    from stmn._geometry.frame import Sample, SampleSummary
    from stmn._geometry.ordering import Ordering
    from stmn._matrix import Rows
    from stmn._matrix.by_sample import WorkerRows
    from stmn._model.blocks import Block
    from stmn._model.design import Design
    from stmn._model.inference.block_update import BlockUpdate, Factor, Runner, State
    from stmn._model.prior.cells import Prior
    from stmn._model.types import FittedCells, Settings, Tissue

_ONE_THREAD = Threads(1)  # Dask gives each of a worker's threads a section of its own


@dataclass
class LocalCells:
    """Samples whose expression this process can read. With a `client`, their blocks are sent to its workers."""

    samples: list[Sample]
    expression: Rows
    design: Design
    settings: Settings
    threads: Threads
    bar: tqdm
    client: Client | None = None
    blocks: list[Block] = field(default_factory=list, init=False)
    _orderings: list[Ordering] = field(default_factory=list, init=False)

    @classmethod
    def of_tissue(
        cls, tissue: Tissue, design: Design, settings: Settings, threads: Threads, bar: tqdm, client: Client | None
    ) -> LocalCells:
        """All samples of a tissue."""
        samples = standard_samples(tissue.coordinates, tissue.samples, tissue.expression, threads)
        return cls(samples, tissue.expression, design, settings, threads, bar, client)

    @property
    def n_samples(self) -> int:
        """How many there are."""
        return len(self.samples)

    @property
    def summaries(self) -> list[SampleSummary]:
        """Of each sample."""
        return [sample.summary() for sample in self.samples]

    def thinned(self, share: float, fewest: int) -> tuple[LocalCells, list[Kernel]]:
        """A study of this share of each sample, but at least of `fewest` cells; and kernels to start from."""
        kernels = [Kernel.initial(sample.points) for sample in self.samples]
        if share == 1:
            return self, kernels
        return replace(self, samples=[sample.thinned(share, fewest) for sample in self.samples]), kernels

    def arrange(self, prior: Prior) -> list[Block]:
        """Order the cells in the metrics of `prior`, and cut them into `blocks`."""
        begin_stage(self.bar, "Ordering", sum(len(sample.cells) for sample in self.samples), share=0.04)
        self._orderings, kernels = [], prior.kernels if isinstance(prior, KernelPrior) else []
        for sample in self.samples:
            metric = kernels[sample.index].metric if kernels else np.eye(sample.axes.shape[1])
            self._orderings.append(order_sample(sample, metric, self.settings.n_neighbors, self.threads))
            self.bar.update(len(sample.cells))
        self.blocks = self.some_blocks(1.0)
        return self.blocks

    def add_anatomy(self, anatomy: PerSample[np.ndarray]) -> None:
        """Give the design and the blocks these further terms."""
        self.design = self.design.with_anatomy(anatomy.gather(np.asarray))
        # In place, as the pilot may be this very list.
        self.blocks[:] = _blocks_with_anatomy(self.blocks, self.design.anatomy)

    def some_blocks(self, share: float) -> list[Block]:
        """Blocks of this share of the cells, in the present order."""
        return cut_into_blocks(self._orderings, self.expression, self.design, self.threads, share=share)

    def runner(self) -> AbstractContextManager[Runner]:
        """What visits `blocks`."""
        return BlockRunner(self.blocks, self.threads, self.client)

    def finish(self, factors: list[Factor], variance: float) -> tuple[FittedCells, None]:
        """Let go of the blocks, and give the results for the cells."""
        self.blocks = []
        self.threads.release_memory()
        cells = fitted_cells(
            self._orderings,
            factors,
            self.design,
            variance=variance,
            with_correlations=self.settings.store_obsp,
            threads=self.threads,
            bar=self.bar,
        )
        return cells, None


@dataclass(frozen=True)
class _Section:
    """One sample on its worker, with its cells numbered from 0. Each stage of the fit fills in more."""

    sample: Sample
    expression: Rows
    design: Design
    orderings: tuple[Ordering, ...] = ()
    blocks: tuple[Block, ...] = ()
    statistics: BlockStatistics | None = None
    factors: tuple[Factor, ...] = ()


class _Pilot(NamedTuple):
    """What a section sends for the pilot."""

    thinned: Sample
    expression: Rows
    kernel: Kernel
    summary: SampleSummary


class WorkerCells:
    """Does for a fit what `LocalCells` does, and is its own `Runner`."""

    is_local = False

    def __init__(
        self,
        expression: WorkerRows,
        coordinates: np.ndarray,
        design: Design,
        settings: Settings,
        threads: Threads,
        bar: tqdm,
    ) -> None:
        self._expression, self.design, self._settings = expression, design, settings
        self._cells, self._threads, self._bar = expression.cells, threads, bar
        positions, designs = (coordinates[cells] for cells in self._cells), map(design.of_section, self._cells)
        self.blocks = expression.sections.then(_standardize, range(len(self._cells)), positions, designs)
        self.n_samples, self._updated = len(self._cells), self.blocks
        self.summaries: list[SampleSummary] = []

    @property
    def n_cells(self) -> int:
        """How many cells have a say in Λ."""
        return sum(summary.n_cells - summary.n_copies for summary in self.summaries)

    def thinned(self, share: float, fewest: int) -> tuple[LocalCells, list[Kernel]]:
        """Fetch a study of this share of each section, but at least of `fewest` cells; and kernels to start from."""
        pilots, samples = [], []
        for cells, pilot in zip(self._cells, self.blocks.gather(_thin, share=share, fewest=fewest), strict=True):
            pilots.append(pilot)
            samples.append(replace(pilot.thinned, cells=cells[pilot.thinned.cells]))
            self._bar.update(len(cells))
        self.summaries = [pilot.summary for pilot in pilots]
        fetched, rows = np.concatenate([sample.cells for sample in samples]), np.zeros(self._expression.shape[0], int)
        rows[fetched] = np.arange(len(fetched))
        expression = stack_rows([pilot.expression for pilot in pilots]).subset(cells=rows)
        study = LocalCells(samples, expression, self.design, self._settings, self._threads, self._bar)
        return study, [pilot.kernel for pilot in pilots]

    def arrange(self, prior: Prior) -> None:
        """Have the workers order their cells in the metrics of `prior`, and cut them into blocks."""
        assert isinstance(prior, KernelPrior)
        metrics, n_cells = (kernel.metric for kernel in prior.kernels), self._expression.shape[0]
        self.blocks = self.blocks.then(_arrange, metrics, n_neighbors=self._settings.n_neighbors, n_cells=n_cells)

    def add_anatomy(self, anatomy: PerSample[np.ndarray]) -> None:
        """Give the sections these further terms."""
        self.blocks = self.blocks.paired_with(anatomy).then(_with_anatomy)

    def runner(self) -> AbstractContextManager[Runner]:
        """What visits the blocks."""
        return nullcontext(self)

    def map(self, function: BlockUpdate, state: State) -> Iterator[BlockStatistics]:
        """Yield each section's sums. Its factors stay with it."""
        self._updated = self.blocks.then(_update, update=function, state=state)
        return self._updated.gather(_field, name="statistics")

    def pair_moments(self, state: State, factors: list[Factor]) -> Iterator[PairMoments]:
        """Yield each section's sums, from the `factors` that it has kept."""
        return self._updated.gather(_pair_moments, state=state)

    def finish(self, factors: list[Factor], variance: float) -> tuple[FittedCells, WorkerSamples[FittedCells]]:
        """The results for all cells, and those of each section on its worker, which has kept its own `factors`."""
        sections = self._updated.then(_finish, variance=variance, with_correlations=self._settings.store_obsp)
        n_cells = self._expression.shape[0]
        order, weights, start = np.empty(n_cells, dtype=np.int64), np.empty(n_cells), 0
        for cells, own in zip(self._cells, sections.gather(_order_and_weights), strict=True):
            order[start : start + len(cells)], weights[cells], start = cells[own[0]], own[1], start + len(cells)
            self._bar.update(len(cells))
        factor = correlations = no_entries(n_cells)
        if self._settings.store_obsp:
            factor, correlations = (
                join_sections(list(sections.gather(_field, name=name)), self._cells)
                for name in ("factor", "correlations")
            )
        return FittedCells(order, weights, factor, correlations), sections


def _standardize(expression: Rows, index: int, positions: np.ndarray, design: Design) -> _Section:
    sample = standard_sample(index, np.arange(len(positions)), positions, expression, _ONE_THREAD)
    return _Section(sample, expression, design)


def _with_anatomy(pair: tuple[_Section, np.ndarray]) -> _Section:
    section, terms = pair
    return replace(section, blocks=_blocks_with_anatomy(section.blocks, terms))


def _blocks_with_anatomy(blocks: Iterable[Block], terms: np.ndarray) -> tuple[Block, ...]:
    return tuple(replace(block, anatomy=terms[block.cells]) for block in blocks)


def _thin(section: _Section, *, share: float, fewest: int) -> _Pilot:
    sample, thinned = section.sample, section.sample.thinned(share, fewest)
    return _Pilot(thinned, section.expression.detach(thinned.cells), Kernel.initial(sample.points), sample.summary())


def _arrange(section: _Section, metric: np.ndarray, *, n_neighbors: int, n_cells: int) -> _Section:
    ordering = order_sample(section.sample, metric, n_neighbors, _ONE_THREAD)
    blocks = cut_into_blocks([ordering], section.expression, section.design, _ONE_THREAD, n_cells=n_cells)
    return replace(section, orderings=(ordering,), blocks=tuple(blocks))


def _update(section: _Section, *, update: BlockUpdate, state: State) -> _Section:
    total, factors = None, []
    for block in section.blocks:
        statistics = update(block, state)
        factors += [statistics.factor] if statistics.factor else []
        total = replace(statistics, factor=None) if total is None else total.plus(statistics)
    return replace(section, statistics=total, factors=tuple(factors))


def _pair_moments(section: _Section, *, state: State) -> PairMoments:
    parts = (block_pair_moments(*own, state) for own in zip(section.blocks, section.factors, strict=True))
    return reduce(PairMoments.plus, parts)


def _finish(section: _Section, *, variance: float, with_correlations: bool) -> FittedCells:
    return fitted_cells(
        list(section.orderings),
        list(section.factors),
        section.design,
        variance=variance,
        with_correlations=with_correlations,
        threads=_ONE_THREAD,
        bar=progress_bar("", total=0, show=False),
    )


def _field(value: object, *, name: str) -> Any:
    return getattr(value, name)


def _order_and_weights(cells: FittedCells) -> tuple[np.ndarray, np.ndarray]:
    return cells.order, cells.weights
