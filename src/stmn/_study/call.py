"""One call of a tool: its data, the one rule for what it reads, and the storing of its results."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

from stmn._counts.normalization import WITH_COUNTS
from stmn._input.cells.labels import sample_columns
from stmn._input.cells.usual_columns import find_sample_column
from stmn._input.checks.arguments import check_client, check_n_jobs
from stmn._input.dataset import Dataset, open_dataset
from stmn._input.genes.choice import refuse_repeated
from stmn._input.source import Source, make_source
from stmn._kinds import FIT
from stmn._notes import Refusal
from stmn._store.history import read_input
from stmn._store.records import Result, check_writable, owned_slots, write_result

if TYPE_CHECKING:
    from anndata import AnnData
    from distributed import Client
    from spatialdata import SpatialData

    from stmn._input.expression.expression import Expression
    from stmn._kinds import Kind


@dataclass(frozen=True)
class Call:
    """What the private half of every tool is given. `analyze` hands one to them all, so nothing is read twice."""

    dataset: Dataset
    source: Source = field(default_factory=Source)
    n_jobs: int | None = None
    client: Client | None = None
    progress: bool | None = None
    copy: bool = False

    def __post_init__(self) -> None:
        check_n_jobs(self.n_jobs)
        check_client(self.client)

    @classmethod
    def open(cls, adata: AnnData | SpatialData, table_key: str | None, kind: Kind, key: str, **work: Any) -> Call:
        """Raise now whatever would keep a result of this kind from being stored under `key`."""
        call = cls(open_dataset(adata, table_key), **work)
        check_writable(call.adata, key, kind, copy=call.copy)
        return call

    @property
    def adata(self) -> AnnData:
        """The table. Only `store` changes it."""
        return self.dataset.adata

    def afresh(self, **given: Any) -> Call:
        """Read what the user's arguments name, and take nothing from stored results. For tools that come first."""
        given = {name: value for name, value in given.items() if value is not None}
        return replace(self, source=make_source(self.adata, **given))

    def reading(self, basis: str | None = None, *, finds_samples: bool = False, **given: Any) -> Call:
        """Read what the user's arguments name, and take what they leave out from the stored results.

        `basis` is the key of the result that the tool builds on, which gives all of its input. Without one, any fit
        says where the counts, positions and samples are, as far as they are still there, but gives no covariates.
        If nothing names the samples, `finds_samples` looks for a column with a usual name.
        """
        given = {name: value for name, value in given.items() if value is not None and not _is_default(name, value)}
        source = self._input_of_any_fit() if basis is None else read_input(self.adata, basis).source
        if given.keys() & {"layer", "use_raw"}:  # another matrix, of which the stored result knows nothing
            source = replace(source, layer=None, use_raw=False, values="auto")
        if given.get("values") == "as_is":
            source = replace(source, depth_key=None)
        if finds_samples and source.library_key is None:
            source = replace(source, library_key=find_sample_column(self.adata))
        return self.afresh(**(asdict(source) | given))

    def _input_of_any_fit(self) -> Source:
        adata, stored = self.adata, read_input(self.adata, FIT.key)
        fitted, source = stored.source, Source()
        if set(sample_columns(fitted.library_key)) <= set(adata.obs.columns):
            source = replace(source, library_key=fitted.library_key)
        if self.dataset.has_positions(fitted.spatial_key):
            source = replace(source, spatial_key=fitted.spatial_key)
        is_measured = fitted.layer in adata.layers and f"layers/{fitted.layer}" not in owned_slots(adata)
        is_there = adata.raw is not None if fitted.use_raw else fitted.layer is None or is_measured
        if is_there and stored.found_values in WITH_COUNTS:
            depth_key = fitted.depth_key if fitted.depth_key in adata.obs.columns else None
            source = replace(source, layer=fitted.layer, use_raw=fitted.use_raw, depth_key=depth_key)
        return source

    def expression(self) -> Expression:
        """The matrix that `source` names."""
        return self.dataset.expression(self.source, n_jobs=self.n_jobs, client=self.client)

    def counts(self) -> Expression:
        """`expression`, once it is known to have counts behind it."""
        expression = self.expression()
        refuse_repeated(expression.genes, expression.genes, kind="var")
        if not expression.normalization.has_counts:
            msg = (
                "This needs counts of molecules, and the expression is neither counts nor log-normalised counts. "
                "Set `layer` or `use_raw` to the counts."
            )
            raise Refusal(msg)
        return expression

    def store(self, results: list[Result]) -> AnnData | None:
        """Store all of these results or none, and return the copy if one was asked for."""
        copied = None
        with self.dataset.undoing_on_error():
            for result in results:
                if copied is None:
                    copied = write_result(self.dataset, result, copy=self.copy)
                else:
                    write_result(Dataset(copied), result)
        return copied


def _is_default(name: str, value: Any) -> bool:
    """Whether an argument was left out, among those whose default is not `None`."""
    return (name == "values" and value == "auto") or (name == "use_raw" and not value)
