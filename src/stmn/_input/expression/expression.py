"""The one owner of the user's expression: its matrix, its genes, its normalisation, and where it lives."""

from __future__ import annotations

from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from anndata import AnnData

from stmn._compute import Threads, slices
from stmn._compute.block_sizes import HEAVY_TASK_CELLS
from stmn._counts.normalization import size_factors
from stmn._input.cells.labels import read_samples
from stmn._input.expression.gene_checks import count_detections, survey, unmeasured_genes
from stmn._input.expression.matrix import find_matrix, take_cells, take_genes, take_sparse
from stmn._input.expression.normalization import find_normalization, scan_matrix, stored_log_base, warn_of_mixed_scales
from stmn._input.expression.on_workers import place_samples
from stmn._input.genes.choice import gene_names, refuse_non_finite
from stmn._input.genes.symbols import mask_by_name, with_gene_names

if TYPE_CHECKING:
    from distributed import Client

    from stmn._counts.normalization import CellTotals, Normalization
    from stmn._counts.recognition import Form
    from stmn._input.expression.gene_checks import Survey
    from stmn._input.expression.on_workers import Placement
    from stmn._input.genes.choice import GeneChoice
    from stmn._input.source import Source
    from stmn._matrix import Rows
    from stmn._matrix.sparse_rows import SparseRows


class Expression:
    """One matrix of an AnnData, read when it is needed and never changed. `Dataset.expression` makes one.

    Genes are given by their positions in `genes`. The results of passes over the values are kept in `findings`, which
    a dataset shares among all that read the same matrix.
    """

    def __init__(
        self,
        adata: AnnData,
        source: Source,
        samples: np.ndarray | None,
        n_jobs: int | None,
        client: Client | None,
        findings: dict[Any, Any],
    ) -> None:
        self.adata, self.source, self.n_jobs = adata, source, n_jobs
        self._samples, self._client, self._findings = samples, client, findings
        self.table: AnnData = _raw_table(adata) if source.use_raw else adata
        """Whose `var` describes the genes: `adata`, or its `raw` with the same gene masks. Never write to it."""
        self.genes: pd.Index = gene_names(self.table)

    @cached_property
    def matrix(self) -> Any:
        """The values in whatever container the user keeps them."""
        return find_matrix(self.table, self.source.layer)

    @cached_property
    def samples(self) -> np.ndarray:
        """Each cell's sample, from 0."""
        return read_samples(self.adata, self.source.library_key)[0] if self._samples is None else self._samples

    @cached_property
    def placement(self) -> Placement | None:
        """Where each sample is, if the workers of a Dask client read and hold the values."""
        return None if self._client is None else place_samples(self.matrix, self.samples, self._client)

    @property
    def client(self) -> Client | None:
        """The client of `placement`."""
        return None if self.placement is None else self.placement.client

    @cached_property
    def normalization(self) -> Normalization:
        """What the values are, and how to bring them to the scale of the fit. The first use tells the user."""
        return self.look_at_values()

    def look_at_values(self, depth: np.ndarray | None = None, *, quiet: bool = False) -> Normalization:
        """`normalization`, found anew. A `depth` stands in for `depth_key`."""
        found = find_normalization(self.adata, self.source, self.samples, self.totals, depth, quiet=quiet)
        if not quiet and self.source.values == "auto" and not self._has_counts_everywhere():
            warn_of_mixed_scales(self.matrix, self.samples, self.adata.obs_names, self.client)
        return found

    def _has_counts_everywhere(self) -> bool:
        found = self.totals(None)
        return found.form.is_known and bool(np.isfinite(found.units[found.totals > 0]).all())

    def with_normalization(self, normalization: Normalization) -> Expression:
        """The same values under a normalisation that is known already, such as that of a stored fit."""
        known = copy(self)
        known.normalization = normalization
        return known

    def totals(self, form: Form | None) -> CellTotals:
        """Each cell's total over all genes, if the values have this form. Without one, it is recognised."""
        if ("totals", form) not in self._findings:
            self._findings["totals", form] = scan_matrix(
                self.matrix, form, stored_log_base(self.adata), self.n_jobs, self.client
            )
        return self._findings["totals", form]

    def resolve_mask(self, mask_var: GeneChoice, gene_symbols: str | None = None) -> GeneChoice:
        """`mask_var` for `table`: with names in place of symbols, and of a mask that fits `adata` but not its `raw`."""
        if self.table.n_vars != self.adata.n_vars and np.shape(cast("Any", mask_var)) == (self.adata.n_vars,):
            mask = pd.Series(mask_var)
            mask_var = self.adata.var_names[mask.to_numpy()] if mask.dtype == bool else mask_var
        return mask_by_name(self.table, mask_var, gene_symbols)

    def stored(self, genes: np.ndarray) -> Rows:
        """These genes as they are stored, unchecked. With a `placement`, `WorkerRows` stand in for the result."""
        return take_genes(self.matrix, genes) if self.placement is None else cast("Rows", self.placement.read(genes))

    def surveyed(self, genes: np.ndarray) -> tuple[Rows, Survey]:
        """`stored`, and what a look at every value found. Asking for the same genes again reads nothing."""
        asked = genes.tobytes(), hash(self.samples.tobytes()), self.client
        if (last := self._findings.get("surveyed", [None]))[0] != asked:
            rows = self.stored(genes)
            self._findings["surveyed"] = last = asked, rows, survey(rows, self.samples, n_jobs=self.n_jobs)
        return last[1:]

    def of_cells(self, cells: np.ndarray) -> Rows:
        """Every gene of these cells, given in rising order, on the scale of the fit. Only they are held in memory."""
        return self.normalization.apply(take_cells(self.matrix, cells, self.client), cells)

    def sparse(self, genes: np.ndarray, *, as_counts: bool = False) -> SparseRows:
        """Any number of genes, on the scale of the fit or as counts. Many that were not sparse in memory go to a file.

        A gene that is NaN in every cell of a sample, as after an outer join, is taken as zero there.
        """
        scaling = self.normalization.count_scaling if as_counts else self.normalization.scaling
        rows, is_refused = take_sparse(self.matrix, genes, scaling, self.samples, self.client)
        refuse_non_finite(self.genes[genes[is_refused]])
        return rows

    def unmeasured(self) -> np.ndarray:
        """Samples × genes: whether the sample lacks the gene, as it does after joining different panels."""
        if not self.samples.any():
            return np.zeros((1, len(self.genes)), dtype=bool)
        if (asked := ("detections", hash(self.samples.tobytes()))) not in self._findings:
            self._findings[asked] = count_detections(self.matrix, self.samples, self.client)
        return unmeasured_genes(self._findings[asked])

    @property
    def is_measured(self) -> np.ndarray:
        """Whether every sample measured each gene."""
        return np.count_nonzero(self.unmeasured(), axis=0) == 0

    def sizes_among(self, is_measured: np.ndarray) -> np.ndarray:
        """The size factors without the molecules of the other genes. The counts must be known."""
        normalization = self.normalization
        assert normalization.size_factors is not None
        if is_measured.all():
            return normalization.size_factors
        counts = normalization.counts(take_genes(self.matrix, np.flatnonzero(is_measured)))

        def totals(run: slice) -> np.ndarray:
            return np.ravel(counts.take_sparse(run, dtype=counts.precision).sum(axis=1, dtype=float))

        with Threads(self.n_jobs) as threads:
            return size_factors(np.concatenate(list(threads.map(totals, slices(counts.shape[0], HEAVY_TASK_CELLS)))))


def _raw_table(adata: AnnData) -> AnnData:
    if adata.raw is None:
        msg = "`use_raw=True`, but `adata.raw` is empty. Leave out `use_raw`, or set `layer` to the right values."
        raise ValueError(msg)
    var, own = (table if isinstance(table, pd.DataFrame) else table.to_memory() for table in (adata.raw.var, adata.var))
    var = with_gene_names(var, own)
    masks = {name: var.index.isin(own.index[column]) for name, column in own.items() if column.dtype == bool}
    return AnnData(adata.raw.X, obs=pd.DataFrame(index=adata.obs_names), var=var.assign(**masks))
