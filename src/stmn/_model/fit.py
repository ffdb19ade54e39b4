"""The stages of a fit: learn what is shared on a pilot subsample of a few thousand cells, then update them all."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stmn._compute import Threads, progress_bar
from stmn._compute.block_sizes import LARGEST_WHOLE_PILOT
from stmn._matrix.by_sample import WorkerRows
from stmn._model.blocks import count_cells
from stmn._model.design import Design
from stmn._model.inference.block_update import BlockRunner
from stmn._model.inference.gibbs import sample_posterior
from stmn._model.inference.variational import Variational
from stmn._model.posterior.assembly import assemble
from stmn._model.prior.cells import KernelPrior, PaperPrior
from stmn._model.samples import LocalCells, WorkerCells

if TYPE_CHECKING:
    from collections.abc import Callable

    from distributed import Client
    from tqdm import tqdm

    from stmn._compute.per_sample import PerSample
    from stmn._model.inference.block_update import Runner
    from stmn._model.inference.variational import Estimate
    from stmn._model.types import Posterior, Settings, Tissue

_PILOT_CELLS, _MANY_GENES = 4800, 100  # with many genes, half as many cells say as much about Σ
_FEWEST_PILOT_CELLS = 400  # per sample
_SMALL_PILOT_CELLS = 800  # checked on docs/benchmarks/cell_types.md. Within a type, little is left for a kernel.
_METRIC_ROUNDS = 2
_FEWEST_VALUES_FOR_SINGLE = 1 << 21  # a smaller fit has little to gain from single precision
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
    find_anatomy: Callable[[], PerSample[np.ndarray] | None] = lambda: None,
    is_one_of_many: bool = False,
) -> Posterior:
    """Fit the model. Only Gibbs sampling uses `rng`.

    `find_anatomy` gives each sample's cells × terms. They are taken out of the gene covariance, and left in that of
    cells. The pilot does not need them, so they are found beside it.

    A fit that `is_one_of_many`, as a cell type's is, has a small pilot and then one round over all cells.
    `client` runs the rounds over all cells. If its workers hold the expression, they do all the work but the pilot's.
    """
    with (
        Threads(n_jobs) as threads,
        progress_bar("Ordering", total=len(tissue.samples), show=progress) as bar,
    ):
        design = Design(tissue, center=settings.center)
        schedule = _choose_schedule(tissue.expression.shape, design, settings, is_one_of_many=is_one_of_many)

        def start() -> _Rounds:
            study: LocalCells | WorkerCells
            if isinstance(tissue.expression, WorkerRows):
                study = WorkerCells(tissue.expression, tissue.coordinates, design, settings, threads, bar)
            else:
                study = LocalCells.of_tissue(tissue, design, settings, threads, bar, client)
            return _Rounds(schedule, study, design, len(tissue.samples), settings, threads, bar)

        is_in_turn = isinstance(tissue.expression, WorkerRows) or threads.would_lend(tissue.expression.shape[1])
        anatomy, rounds = (find_anatomy(), start()) if is_in_turn else threads.both(find_anatomy, start)
        study, n_anatomy_terms = rounds.study, 0
        if anatomy is not None:
            n_anatomy_terms = max(anatomy.gather(_width))
            study.add_anatomy(anatomy)
        estimate, converged = rounds.converge(n_anatomy_terms)
        if settings.method == "gibbs":
            assert isinstance(study, LocalCells)
            curvature = rounds.variational.curvature * count_cells(study.blocks) / count_cells(rounds.pilot)
            estimate = sample_posterior(study.blocks, estimate, curvature, settings, rng=rng, threads=threads, bar=bar)
            converged = True
        del rounds  # the blocks' index tables are the largest thing held
        return assemble(estimate, study, study.design, settings, bar, converged=converged)


def _width(terms: np.ndarray) -> int:
    return terms.shape[1]


class _Schedule(NamedTuple):
    """How many variational rounds a fit takes, and on which cells. The defaults are those of an exact fit."""

    pilot_share: float
    most_rounds: int
    fewest_values_for_single: int
    nugget: float | None = None
    """For the kernels to start from."""
    metric_rounds: int = _METRIC_ROUNDS
    """On the pilot, before all cells are ordered."""
    reorderings: int = _METRIC_ROUNDS
    """After how many of those the pilot is ordered anew."""
    fewest_pilot_rounds: int = 1
    """After those."""
    single_full_round: bool = False
    """Whether to stop after one round over all cells, which cannot show that the fit has converged."""
    tolerance: float = _TOLERANCE
    unsettled_share: float = 0.0
    least_gain: float = 0.0


def _choose_schedule(shape: tuple[int, int], design: Design, settings: Settings, *, is_one_of_many: bool) -> _Schedule:
    """An exact fit; a rough one, which stops at changes that sampling error would hide; or a quick and rough one."""
    n_cells, n_genes = shape
    n_pilot_cells = _PILOT_CELLS // 2 if n_genes >= _MANY_GENES else _PILOT_CELLS
    largest_whole = LARGEST_WHOLE_PILOT * (n_pilot_cells / _PILOT_CELLS if design.has_unequal_cells else 1)
    exact = _Schedule(
        pilot_share=1.0 if n_cells <= largest_whole else n_pilot_cells / n_cells,
        most_rounds=50 if settings.method == "gibbs" else settings.iterations,
        fewest_values_for_single=_FEWEST_VALUES_FOR_SINGLE,
    )
    rough = exact._replace(
        fewest_values_for_single=0,
        nugget=_NUGGET_OF_COUNTS,
        reorderings=_METRIC_ROUNDS - 1,
        fewest_pilot_rounds=0,
        tolerance=max(_TOLERANCE, _TOLERANCE_IN_STANDARD_ERRORS / n_cells**0.5),
        unsettled_share=_UNSETTLED_SHARE,
        least_gain=_LEAST_GAIN,
    )
    if is_one_of_many:  # a second round over all cells changed no figure of the cell types' benchmarks
        share = min(_SMALL_PILOT_CELLS / n_cells, 1.0)
        return rough._replace(pilot_share=share, metric_rounds=1, reorderings=0, single_full_round=share < 1)
    return rough if design.has_unequal_cells and n_cells > largest_whole else exact


class _Rounds:
    """The variational rounds of a schedule. Gibbs chains start from where they end."""

    def __init__(
        self,
        schedule: _Schedule,
        study: LocalCells | WorkerCells,
        design: Design,
        n_cells: int,
        settings: Settings,
        threads: Threads,
        bar: tqdm,
    ) -> None:
        self._schedule, self.study, self._threads, self._last_change = schedule, study, threads, np.inf
        start = partial(
            Variational,
            design=design,
            threads=threads,
            bar=bar,
            fix_genes=settings.method == "map",
            n_cells=n_cells,
            fewest_values_for_single=schedule.fewest_values_for_single,
        )
        if settings.prior == "paper":
            assert isinstance(study, LocalCells)
            study.arrange(PaperPrior())
            self.pilot = study.blocks if schedule.pilot_share == 1 else study.some_blocks(schedule.pilot_share)
            self.variational = start(PaperPrior(), self.pilot)
            return

        # The order depends on the metric, so the pilot is a thinned tissue with an order of its own.
        thinned, kernels = study.thinned(schedule.pilot_share, _FEWEST_PILOT_CELLS)
        if schedule.nugget is not None:
            kernels = [kernel.with_nugget(schedule.nugget) for kernel in kernels]
        self.pilot = thinned.arrange(KernelPrior(kernels))
        self.variational = start(KernelPrior(kernels), self.pilot)
        for number in range(schedule.metric_rounds):
            if self._has_rounds_left(2):
                self._round(BlockRunner(self.pilot, threads), kernels=True)
            if number < schedule.reorderings:
                self.pilot = thinned.arrange(self.variational.state.prior)
        if study is not thinned:
            study.arrange(self.variational.state.prior)

    def converge(self, n_anatomy_terms: int) -> tuple[Estimate, bool]:
        """Run rounds on the pilot and then on all cells. Also says whether they were seen to settle."""
        schedule, on_pilot = self._schedule, BlockRunner(self.pilot, self._threads)
        is_whole, tolerance = schedule.pilot_share == 1, schedule.tolerance
        change = np.inf if schedule.fewest_pilot_rounds else self._last_change
        while not change <= (tolerance if is_whole else 5 * tolerance) and self._has_rounds_left(2):
            change = self._round(on_pilot, kernels=True)
        with self.study.runner() as runner:
            if schedule.single_full_round:
                self.variational.sweep(runner, n_anatomy_terms)
                return self.variational.estimate(runner), False
            if not is_whole and self._has_rounds_left(1):
                self.variational.sweep(runner)
            full_round = partial(self._round, runner, kernels=is_whole, n_anatomy_terms=n_anatomy_terms)
            while (change := full_round()) > tolerance and self._has_rounds_left(0):
                pass
            return self.variational.estimate(runner), change <= tolerance

    def _round(self, runner: Runner, *, kernels: bool, n_anatomy_terms: int = 0) -> float:
        """Gives the largest change of a partial correlation, apart from the pairs that need not settle."""
        self.variational.tune(self.pilot, kernels=kernels, least_gain=self._schedule.least_gain)
        changes = self.variational.sweep(runner, n_anatomy_terms)
        self._last_change = float(np.quantile(changes, 1 - self._schedule.unsettled_share, method="higher"))
        return self._last_change

    def _has_rounds_left(self, reserved: int) -> bool:
        return self.variational.n_rounds + reserved < self._schedule.most_rounds
