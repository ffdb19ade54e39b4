"""The stages of a fit: learn what is shared on a pilot subsample of a few thousand cells, then update them all."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import Threads, in_cell_order, progress_bar
from stmn._compute.block_sizes import LARGEST_WHOLE_PILOT
from stmn._matrix.worker_rows import WorkerRows
from stmn._model.blocks import count_cells
from stmn._model.design import Design
from stmn._model.inference.chains import sample_posterior
from stmn._model.inference.runners import LocalRunner
from stmn._model.inference.variational import Variational
from stmn._model.local_cells import LocalCells
from stmn._model.posterior.assembly import assemble
from stmn._model.prior.cells import KernelPrior, PaperPrior
from stmn._model.worker_cells import WorkerCells

if TYPE_CHECKING:
    from distributed import Client
    from tqdm import tqdm

    from stmn._compute.per_sample import PerSample
    from stmn._model.inference.runners import Runner
    from stmn._model.inference.variational import Estimate
    from stmn._model.types import Posterior, Settings, Tissue

_PILOT_CELLS, _MANY_GENES = 4800, 100  # with many genes, half as many cells say as much about Σ
_FEWEST_PILOT_CELLS = 400  # per sample
_SMALL_PILOT_CELLS = 800  # checked on docs/benchmarks/cell_types.md. Within a type, little is left for a kernel.
_METRIC_ROUNDS = 2
_TOLERANCE = 2e-3  # on the change of a partial correlation; the error left after that round is several times smaller
# Large fits on counts stop sooner, at changes that sampling error would hide. Those of values taken as is keep to the
# rule above, so that they give the numbers of the first release.
_TOLERANCE_IN_STANDARD_ERRORS = 1.5
_UNSETTLED_SHARE = 1e-3  # of the pairs. Those of rare genes have larger errors, and creep on for many rounds.
_LEAST_GAIN = 3.0  # for a further step of a kernel or θ. In log likelihood, where chance alone is worth about 10.
_NUGGET_OF_COUNTS = 0.85  # to start from. The tissues of docs/benchmarks/speed.md and their types have 0.5 to 0.98.


def fit_model(
    tissue: Tissue,
    settings: Settings,
    *,
    rng: np.random.Generator,
    n_jobs: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    anatomy: PerSample[np.ndarray] | None = None,
    is_one_of_many: bool = False,
) -> Posterior:
    """Fit the model. Only Gibbs sampling uses `rng`.

    `anatomy` holds each sample's cells × terms. They are taken out of the gene covariance, and left in that of cells.

    A fit that `is_one_of_many`, as a cell type's is, has a small pilot and then one round over all cells.
    `client` runs the rounds over all cells. If its workers hold the expression, they do all the work but the pilot's.
    """
    with (
        Threads(n_jobs) as threads,
        progress_bar("Ordering", total=len(tissue.samples), show=progress) as bar,
    ):
        design = Design(tissue, center=settings.center)
        study: LocalCells | WorkerCells
        n_anatomy_terms = 0 if anatomy is None else max(anatomy.gather(_width))
        if isinstance(tissue.expression, WorkerRows):
            study = WorkerCells(tissue.expression, tissue.coordinates, design, anatomy, settings, threads, bar)
        else:
            if anatomy is not None:
                design = design.with_anatomy(in_cell_order(anatomy.gather(np.asarray), tissue.samples))
            study = LocalCells.of_tissue(tissue, design, settings, threads, bar, client)
        schedule = _Schedule(study, design, tissue.expression.shape, settings, threads, bar, is_one_of_many)
        estimate, converged = schedule.converge(n_anatomy_terms)
        if settings.method == "gibbs":
            assert isinstance(study, LocalCells)
            curvature = schedule.variational.curvature * count_cells(study.blocks) / count_cells(schedule.pilot)
            estimate = sample_posterior(study.blocks, estimate, curvature, settings, rng=rng, threads=threads, bar=bar)
            converged = True
        del schedule  # the blocks' index tables are the largest thing held
        return assemble(estimate, study, design, settings, bar, converged=converged)


def _width(terms: np.ndarray) -> int:
    return terms.shape[1]


class _Schedule:
    """The order of the variational rounds. Gibbs chains start from where they end."""

    def __init__(
        self,
        study: LocalCells | WorkerCells,
        design: Design,
        shape: tuple[int, int],
        settings: Settings,
        threads: Threads,
        bar: tqdm,
        is_one_of_many: bool,
    ) -> None:
        self._study, self._threads, self._is_one_of_many = study, threads, is_one_of_many
        self._most_rounds = 50 if settings.method == "gibbs" else settings.iterations
        n_cells, n_genes = shape
        n_pilot_cells = _PILOT_CELLS // 2 if n_genes >= _MANY_GENES else _PILOT_CELLS
        largest_whole = LARGEST_WHOLE_PILOT * (n_pilot_cells / _PILOT_CELLS if design.has_unequal_cells else 1)
        self._is_whole = n_cells <= (_SMALL_PILOT_CELLS if is_one_of_many else largest_whole)
        self._is_rough = is_one_of_many or (design.has_unequal_cells and not self._is_whole)
        """Whether to stop at changes that sampling error would hide."""
        self._tolerance, self._unsettled_share, self._least_gain = _TOLERANCE, 0.0, 0.0
        if self._is_rough:
            self._tolerance = max(_TOLERANCE, _TOLERANCE_IN_STANDARD_ERRORS / n_cells**0.5)
            self._unsettled_share, self._least_gain = _UNSETTLED_SHARE, _LEAST_GAIN
        if is_one_of_many:
            n_pilot_cells = _SMALL_PILOT_CELLS
        self._last_change = np.inf
        share = 1.0 if self._is_whole else n_pilot_cells / n_cells
        start = partial(
            Variational,
            design=design,
            threads=threads,
            bar=bar,
            fix_genes=settings.method == "map",
            n_cells=n_cells,
            is_rough=self._is_rough,
        )
        if settings.prior == "paper":
            assert isinstance(study, LocalCells)
            study.arrange(PaperPrior())
            self.pilot = study.blocks if self._is_whole else study.some_blocks(share)
            self.variational = start(PaperPrior(), self.pilot)
            return

        # The order depends on the metric, so the pilot is a thinned tissue with an order of its own.
        thinned, kernels = study.thinned(share, _FEWEST_PILOT_CELLS)
        if self._is_rough:
            kernels = [kernel.with_nugget(_NUGGET_OF_COUNTS) for kernel in kernels]
        self.pilot = thinned.arrange(KernelPrior(kernels))
        self.variational = start(KernelPrior(kernels), self.pilot)
        for n_left in reversed(range(1 if is_one_of_many else _METRIC_ROUNDS)):
            if self._has_rounds_left(2):
                self._round(LocalRunner(self.pilot, threads), kernels=True)
            if n_left or not self._is_rough:
                self.pilot = thinned.arrange(self.variational.state.prior)
        if study is not thinned:
            study.arrange(self.variational.state.prior)

    def converge(self, n_anatomy_terms: int) -> tuple[Estimate, bool]:
        """Run rounds on the pilot and then on all cells. Also says whether they settled within the limit."""
        is_whole = self._is_whole
        on_pilot = LocalRunner(self.pilot, self._threads)
        tolerance = self._tolerance if is_whole else 5 * self._tolerance
        is_settled = self._is_rough and self._last_change <= tolerance
        while not is_settled and self._has_rounds_left(2):
            is_settled = self._round(on_pilot, kernels=True) <= tolerance
        with self._study.runner() as runner:
            if self._is_one_of_many and not is_whole:  # a second round changed no figure of the cell types' benchmarks
                self.variational.sweep(runner, n_anatomy_terms)
                return self.variational.estimate(runner), True
            if not is_whole and self._has_rounds_left(1):
                self.variational.sweep(runner)
            full_round = partial(self._round, runner, kernels=is_whole, n_anatomy_terms=n_anatomy_terms)
            while (change := full_round()) > self._tolerance and self._has_rounds_left(0):
                pass
            return self.variational.estimate(runner), change <= self._tolerance

    def _round(self, runner: Runner, *, kernels: bool, n_anatomy_terms: int = 0) -> float:
        """Gives the largest change of a partial correlation, apart from the pairs that need not settle."""
        self.variational.tune(self.pilot, kernels=kernels, least_gain=self._least_gain)
        changes = self.variational.sweep(runner, n_anatomy_terms)
        self._last_change = float(np.quantile(changes, 1 - self._unsettled_share, method="higher"))
        return self._last_change

    def _has_rounds_left(self, reserved: int) -> bool:
        return self.variational.n_rounds + reserved < self._most_rounds
