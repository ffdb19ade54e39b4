"""What effects of neighbours and gradients share: their replicates, their responses, and their tables of tests."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from stmn._compute import split_by_sample
from stmn._effects.across import mean_slopes, slope_differences
from stmn._input.cells.design import Grouping, StudyDesign, read_design, warn_of_donors
from stmn._input.cells.labels import read_labels, read_samples
from stmn._input.cells.usual_columns import OWN_SAMPLE, SAMPLE
from stmn._input.checks.messages import first_few, warn
from stmn._kinds import PROGRAMS
from stmn._notes import Refusal
from stmn._stats.significance import q_values
from stmn._store.programs import read_scores, scores_slot
from stmn._store.records import result_keys

if TYPE_CHECKING:
    from collections.abc import Callable

    from stmn._effects.slopes import Slopes
    from stmn._stats.replicates import Tests
    from stmn._study.call import Call

LEAST_DETECTED_SHARE = 0.03
"""Of the cells. The change in a rarer gene is too rough to report."""
_FEWEST_GROUP_CELLS, _USUAL_FDR = 10, 0.05


class Features(NamedTuple):
    """The responses of one type, in the order of their slopes."""

    numbers: np.ndarray
    """Of a gene, of a module after all the genes, or of a program."""
    is_program: np.ndarray

    @classmethod
    def of(cls, genes: np.ndarray, programs: np.ndarray) -> Features:
        """The genes, and then the programs."""
        return cls(np.append(genes, programs), np.repeat([False, True], [len(genes), len(programs)]))


@dataclass
class Replicated:
    """A study in parts, each of one sample, replicate and group, and the tests that have been made across them."""

    parts: np.ndarray
    """Each cell's."""
    replicates: np.ndarray
    """Each part's."""
    rows: np.ndarray
    """Each part's row of `design`, or -1."""
    design: StudyDesign | None
    params: dict[str, Any]
    _tests: list[pd.DataFrame] = field(default_factory=list)
    _differences: list[pd.DataFrame] = field(default_factory=list)
    _not_compared: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, call: Call, replicate_key: str | None, groupby: str | None) -> Replicated:
        """Check the design. Without a `replicate_key`, each sample is a replicate."""
        adata, source, design = call.adata, call.source, None
        samples, rows = read_samples(adata, source.library_key)[0], np.full(adata.n_obs, -1)
        if groupby is not None:
            grouping = Grouping(groupby, replicate_key, covariates=source.covariates, skips_cell_covariates=True)
            design = read_design(call.dataset, source, grouping, _FEWEST_GROUP_CELLS)
            replicates, rows = design.replicates, design.cell_rows
        elif replicate_key is not None:
            is_shadowed = replicate_key == SAMPLE and OWN_SAMPLE in adata.obs.columns
            replicates = read_labels(adata, OWN_SAMPLE if is_shadowed else replicate_key, argument="replicate_key")[0]
        else:
            warn_of_donors(adata, replicates := samples)
        labels = np.array([samples, replicates + 1, rows + 1])
        _, first, parts = np.unique(
            np.ravel_multi_index(tuple(labels), labels.max(axis=1) + 1), return_index=True, return_inverse=True
        )
        parts = np.where(replicates < 0, -1, parts)
        params = {"replicate_key": replicate_key, "groupby": groupby}
        return cls(parts, replicates[first], rows[first], design, params)

    @property
    def n_replicates(self) -> int:
        """In the whole study."""
        return len(np.unique(self.replicates[self.replicates >= 0]))

    def split(
        self, cells: np.ndarray, samples: np.ndarray, is_used: np.ndarray | bool = True
    ) -> tuple[np.ndarray, list[list[np.ndarray]]]:
        """The parts that these cells are in, in rising order; and for each of their samples, each part's rows in it."""
        parts = np.where(is_used, self.parts[cells], -1)
        by_sample = (parts[own] for own in split_by_sample(samples))
        members = [[np.flatnonzero(own == part) for part in np.unique(own[own >= 0])] for own in by_sample]
        return np.unique(parts[parts >= 0]), members

    def test(
        self,
        cell_type: int,
        name: str,
        features: Features,
        parts: np.ndarray,
        slopes: Slopes,
        describe: Callable[[Tests, Slopes, np.ndarray | None], dict[str, np.ndarray]],
    ) -> bool:
        """Test one type's slopes and their differences, and say whether any could be tested.

        `describe` gives columns whose last axis is the features, from the tests, the slopes behind them, and for a
        difference the first group's slopes.
        """

        def table(columns: dict[str, Any]) -> pd.DataFrame:
            columns |= {"response": features.numbers, "is_program": features.is_program, "cell_type": cell_type}
            is_tested = ~np.isnan(columns["p_value"])
            return pd.DataFrame({k: np.broadcast_to(v, is_tested.shape)[is_tested] for k, v in columns.items()})

        is_known = np.isfinite(slopes.variances).any(axis=(1, 2))
        if not is_known.any():
            return False
        slopes, parts = slopes.of_parts(is_known), parts[is_known]
        self._tests.append(table(describe(mean_slopes(slopes, self.replicates[parts]), slopes, None)))
        if self.design is not None:
            slopes, rows = slopes.of_parts(self.rows[parts] >= 0), self.rows[parts][self.rows[parts] >= 0]
            for number, contrast in enumerate(self.design.plans(np.unique(rows))):
                if contrast.reason:
                    self._not_compared.append(f"{self.design.describe(number)} in {name} ({contrast.reason})")
                    continue
                tests, base = slope_differences(slopes, rows, contrast)
                used = slopes.of_parts(np.isin(rows, np.unique(rows)[contrast.rows]))
                first, second = self.design.contrasts[number]
                found = table(describe(tests, used, base))
                self._differences.append(found.assign(group_1=first, group_2=second, test=contrast.test))
        return bool(len(self._tests[-1]))

    def entries(self, what: str, names: pd.Index, reasons: list[str], remedy: str) -> dict[str, Any]:
        """What to store of the tests, once the user has been told what was not tested.

        `reasons` say for each type why it was not, or nothing.
        """
        untested = [f"{name} ({reason})" for name, reason in zip(names, reasons, strict=True) if reason]
        if len(untested) == len(names):
            msg = f"No {what} could be tested: {_listed(untested)}. {remedy}"
            raise Refusal(msg)
        if untested:
            warn(f"The {what} were not tested in {_listed(untested)}. Finding none there says nothing.")
        if self._not_compared:
            warn(f"Differences in the {what} were not tested for {_listed(self._not_compared)}.")
        tests = _with_q_values(self._tests)
        is_lone = (tests["n_replicates"] == 1) & (tests["q_value"] <= _USUAL_FDR)
        if self.n_replicates > 1 and is_lone.any():
            types = first_few(names[np.unique(tests["cell_type"][is_lone])])
            warn(
                f"{is_lone.sum():,} of the {what}, in {types}, could be measured in only one of the "
                f"{self.n_replicates} replicates, and describe only that one."
            )
        return {
            "types": {"names": names, "reasons": reasons},
            "groups": None if self.design is None else list(self.design.groups),
            "tests": tests,
            "differences": _with_q_values(self._differences) if self._differences else None,
        }


def _with_q_values(tables: list[pd.DataFrame]) -> dict[str, np.ndarray]:
    """Genes and programs are corrected apart, as they are read apart."""
    table = pd.concat(tables, ignore_index=True)
    table["q_value"] = table.groupby("is_program")["p_value"].transform(lambda own: q_values(own.to_numpy()))
    return {str(name): column.to_numpy() for name, column in table.items()}


def _listed(items: list[str], limit: int = 6) -> str:
    return "; ".join(items[:limit]) + f"; and {len(items) - limit} more" * (len(items) > limit)


class Programs(NamedTuple):
    """The stored programs that are tested beside the genes."""

    key: str | None
    scores: np.ndarray

    @classmethod
    def read(cls, call: Call, cell_type_key: str | None) -> Programs:
        """Those that were found within this column of types, or in all cells."""
        adata, keys = call.adata, sorted(result_keys(call.adata, PROGRAMS), key=lambda key: key != PROGRAMS.key)
        for key in (key for key in keys if adata.uns[key]["params"].get("cell_type_key") == cell_type_key):
            try:
                return cls(key, read_scores(adata, key))
            except (KeyError, ValueError) as error:
                warn(f"The programs are not tested. {error.args[0]}")
        return cls(None, np.empty((adata.n_obs, 0)))

    @property
    def slots(self) -> list[str]:
        """For the `derived_from` of a result."""
        return [] if self.key is None else [scores_slot(self.key)]

    def among(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The programs that these cells have, and their scores in standard deviations."""
        scores = self.scores[cells]
        own = np.flatnonzero(np.isfinite(scores).mean(axis=0) > 0.5)
        scores = scores[:, own]
        return own, np.nan_to_num((scores - np.nanmean(scores, axis=0)) / np.maximum(np.nanstd(scores, axis=0), 1e-12))
