"""Modules in a comparison of conditions: scores that can be compared, and the members that change."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute.per_sample import one_sample
from stmn._counts.depth import common_depth_shares, thin
from stmn._input.checks.messages import first_few, warn
from stmn._matrix.sparse_rows import as_sparse_rows
from stmn._network.modules import Modules, score_cells
from stmn._notes import say
from stmn._stats.significance import q_values
from stmn._store.fit import FIT, read_gene_fit
from stmn._store.modules import read_module_table
from stmn._store.records import result_keys
from stmn._study.pseudobulk import compare_strata, sum_strata

if TYPE_CHECKING:
    import pandas as pd

    from stmn._input.cells.design import StudyDesign
    from stmn._input.dataset import Dataset
    from stmn._input.expression.expression import Expression

_FDR = 0.05


@dataclass(frozen=True)
class ComparedModules:
    """The modules' genes in the present cells."""

    expression: Expression
    design: StudyDesign
    table: pd.DataFrame
    """The `module` (-1 for none) and `membership` of every gene of `expression`."""
    is_measured: np.ndarray

    @classmethod
    def open(cls, dataset: Dataset, key: str, design: StudyDesign) -> ComparedModules | None:
        """`None` if the expression behind the modules is gone, or has no counts behind it."""
        adata = dataset.adata
        if (fit_key := adata.uns[key].get("fit_key")) not in result_keys(adata, FIT):
            return None
        try:
            expression = dataset.present_expression(read_gene_fit(adata, fit_key).source)
        except (KeyError, ValueError):
            return None
        if not expression.normalization.has_counts:
            return None
        table = read_module_table(adata, key).reindex(expression.genes).fillna({"module": -1}).astype({"module": int})
        return cls(expression, design, table, design.measured_genes(expression, table["module"].to_numpy() >= 0))

    def comparable(self, stored: dict[int, np.ndarray], rng: np.random.Generator) -> dict[int, np.ndarray]:
        """The `stored` scores, or new ones from the genes that all samples measured and at one depth."""
        normalization, is_member = self.expression.normalization, self.table["module"].to_numpy() >= 0
        sizes = self.expression.sizes_among(self.is_measured)
        shares = np.ones(len(sizes))
        groups = list(self.design.groups.values())
        for cells, own in zip(groups, common_depth_shares([sizes[cells] for cells in groups]), strict=True):
            shares[cells] = 1 if own is None else own
        if (shares == 1).all() and self.is_measured.all():
            return stored
        if (shares < 1).any():
            say(
                "The conditions differ in depth, so module scores are compared after thinning. Domains may follow "
                "depth too."
            )
        genes = np.flatnonzero(is_member & self.is_measured)
        labels, memberships = (self.table[name].to_numpy()[genes] for name in ("module", "membership"))
        if not len(genes):
            return {number: np.full(len(sizes), np.nan) for number in stored}
        rows = self.expression.stored(genes).with_scaling(normalization.scaling_to(sizes))
        rows = thin(rows, sizes, normalization.target_sum, shares, self.expression.adata.obs_names.argsort(), rng)[0]
        modules = Modules(labels, memberships, labels < 0)
        scores = score_cells(one_sample(as_sparse_rows(rows)), np.zeros(len(sizes), dtype=int), modules)[0]
        return {number: scores[:, number] if number in labels else np.full(len(sizes), np.nan) for number in stored}

    def changed_genes(self, labels: str, modules: list[int], min_cells: int) -> np.ndarray:
        """2 × contrasts × domains × modules: how many members rise and fall. A warning names those that cancel."""
        members = self.table["module"].to_numpy()
        is_missing = np.broadcast_to(~self.is_measured, (len(self.design.rows), len(members)))
        strata = sum_strata(self.expression, self.design, [labels], is_missing, min_cells)
        found = compare_strata(strata, self.design, self.expression.genes, False)
        p_values = np.where(members >= 0, found.p_values, np.nan)
        signs = np.where(
            q_values(p_values.ravel()).reshape(p_values.shape) <= _FDR, np.sign(found.log2_fold_changes), 0
        )
        is_member = members[:, None] == np.array(modules)
        counts = np.array([(signs == sign).swapaxes(0, 1) @ is_member.astype(int) for sign in (1, -1)])
        if len(mixed := np.array(modules)[counts.min(axis=0).sum(axis=(0, 1)) > 0]):
            warn(
                f"In the modules {first_few(mixed)} some genes rise and others fall, so a score may look flat although "
                "the module changes. `stmn.tl.compare_genes` names the genes."
            )
        return counts
