"""The samples of a fit in this process: their order, their blocks, and at last their results."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import begin_stage
from stmn._geometry.frame import standard_samples
from stmn._geometry.ordering import order_sample
from stmn._model.blocks import cut_into_blocks
from stmn._model.inference.runners import BlockRunner
from stmn._model.posterior.cell_matrices import fitted_cells
from stmn._model.prior.cells import KernelPrior
from stmn._model.prior.kernel import Kernel

if TYPE_CHECKING:
    from distributed import Client
    from tqdm import tqdm

    from stmn._compute import Threads
    from stmn._geometry.frame import Sample, SampleSummary
    from stmn._geometry.ordering import Ordering
    from stmn._matrix import Rows
    from stmn._model.blocks import Block
    from stmn._model.design import Design
    from stmn._model.inference.block_update import Factor
    from stmn._model.inference.runners import Runner
    from stmn._model.prior.cells import Prior
    from stmn._model.types import FittedCells, Settings, Tissue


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
