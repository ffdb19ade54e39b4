"""How spatial domains are stored and read back, with the model by which they label other sections."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._domains.clustering.mixture import Classifier
from stmn._domains.laplacian import elbow
from stmn._domains.model import DomainModel, Features, KnownTissue
from stmn._kinds import DOMAINS, TRANSFER
from stmn._store.colors import colors_entry
from stmn._store.fingerprints import digest
from stmn._store.records import FORMAT_VERSION, Result, as_strings, read_record

if TYPE_CHECKING:
    from anndata import AnnData

    from stmn._domains.transfer import Transfer
    from stmn._domains.types import Curve, Domains
    from stmn._input.source import Source


@dataclass(frozen=True)
class DomainNames:
    """The names that go with the arrays of `Domains`."""

    domains: pd.Index
    genes: pd.Index
    samples: pd.Index
    colors: Mapping[str, str]
    """Of the domains that have one already."""


def domains_result(
    key: str, fit_key: str | None, domains: Domains, names: DomainNames, params: dict[str, Any]
) -> Result:
    """The labels, their confidence and colours, the embedding, the model, and the curves behind each choice."""
    record = {
        "params": {"fit_key": fit_key, "n_components": domains.embedding.shape[1], **params},
        "programs": None if domains.loadings is None else {"genes": names.genes, "loadings": domains.loadings},
        "model": None if domains.model is None else model_record(domains.model, domains.labels),
        "selection": _selection_columns(domains.curves, names.samples),
    }
    return Result(
        DOMAINS,
        key,
        record,
        fit_key,
        obs=_label_columns(key, domains.labels, names.domains, domains.confidence)
        | ({} if domains.contradicted is None else {f"{key}_contradicted": domains.contradicted}),
        obsm={_embedding_key(key): domains.embedding} if len(domains.embedding) else {},
        uns=colors_entry(key, names.domains, keep=names.colors),
    )


def transfer_result(key: str, transfer: Transfer, names: DomainNames, source: Source, labels: str) -> Result:
    """Transferred labels, their confidence and colours, and which cells are like nothing in the reference."""
    params = {name: value for name, value in asdict(source).items() if name != "covariates"}
    record = {"params": {"labels": labels, **params}, "genes": names.genes}
    obs = _label_columns(key, transfer.labels, names.domains, transfer.confidence) | {f"{key}_novel": transfer.is_novel}
    return Result(TRANSFER, key, record, obs=obs, uns=colors_entry(key, names.domains, keep=names.colors))


def confidence_column(key: str) -> str:
    """The column of `obs` with the confidence of the labels under `key`."""
    return f"{key}_confidence"


def _label_columns(key: str, labels: np.ndarray, names: pd.Index, confidence: np.ndarray) -> dict[str, Any]:
    return {
        key: pd.Categorical.from_codes(labels, pd.Index(list(names), dtype=str)),
        confidence_column(key): np.clip(confidence, 0, 1).astype(np.float32),
    }


def read_patterns(adata: AnnData, key: str) -> pd.DataFrame:
    """The loadings, as genes × patterns."""
    programs = _programs(adata, key)
    loadings = np.array(programs["loadings"])
    genes = pd.Index(as_strings(programs["genes"]), name="gene")
    return pd.DataFrame(loadings, index=genes, columns=_program_names(loadings))


def read_pattern_scores(adata: AnnData, key: str) -> pd.DataFrame:
    """The smoothed scores, as cells × patterns."""
    _programs(adata, key)
    name = _embedding_key(key)
    if name not in adata.obsm:
        msg = f"`adata.obsm[{name!r}]` is gone. Run `stmn.tl.{DOMAINS.name}` again."
        raise KeyError(msg)
    scores = np.array(adata.obsm[name])
    return pd.DataFrame(scores, index=adata.obs_names, columns=_program_names(scores))


def read_selection(adata: AnnData, key: str) -> pd.DataFrame:
    """One row for each point of each curve."""
    record = read_record(adata, key, DOMAINS)
    stored = record["selection"]
    text = {name: as_strings(stored[name]) for name in ("curve", "counted", "sample")}
    table = pd.DataFrame(text | {name: np.asarray(stored[name]) for name in ("number", "value", "chosen")})
    reasons = as_strings(stored["reason"]) if "reason" in stored else _infer_reasons(table, record["params"]["method"])
    return table.assign(reason=reasons)


def _infer_reasons(table: pd.DataFrame, method: str) -> list[str]:
    """The `reason` of each row, which release 0.1.0 did not store."""
    reasons = []
    for (counted, _), curve in table.groupby(["counted", "sample"], sort=False):
        values, chosen = curve["value"].to_numpy(), int(curve["chosen"].to_numpy().argmax()) + 1
        if method == "laplacian":
            reason = "elbow" if chosen == elbow(values) else ""
        else:
            reason = "peak" if counted == "domains" and len(values) > 1 else ""
        reasons.append(pd.Series(reason, index=curve.index))
    return pd.concat(reasons).sort_index().tolist() if reasons else []


def _selection_columns(curves: list[Curve], samples: pd.Index) -> dict[str, list[Any]]:
    points = [(curve, number, value) for curve in curves for number, value in enumerate(curve.values, start=1)]
    return {
        "curve": [curve.name for curve, _, _ in points],
        "counted": [curve.counted for curve, _, _ in points],
        "sample": ["" if curve.sample is None else str(samples[curve.sample]) for curve, _, _ in points],
        "number": [number for _, number, _ in points],
        "value": [value for _, _, value in points],
        "chosen": [number == curve.chosen for curve, number, _ in points],
        "reason": [curve.reason for curve, _, _ in points],
    }


def _programs(adata: AnnData, key: str) -> Mapping[str, Any]:
    record = read_record(adata, key, DOMAINS)
    if "programs" not in record:
        msg = (
            f"The domains {key!r} come from `method='laplacian'`, which finds no patterns of genes. "
            f"Run `stmn.tl.{DOMAINS.name}` with `method='programs'`."
        )
        raise ValueError(msg)
    return record["programs"]


def _program_names(matrix: np.ndarray) -> list[str]:
    return [f"program_{number}" for number in range(1, matrix.shape[1] + 1)]


def _embedding_key(key: str) -> str:
    return "X_stmn" if key == "stmn_domain" else f"X_{key}"


def model_record(model: DomainModel, labels: np.ndarray) -> dict[str, Any]:
    """The entry `"model"` of the domains' record. Its genes are those of the entry `"programs"`."""
    record: dict[str, Any] = asdict(model) | {"labels_digest": digest(labels)}
    record["features"]["n_programs"] = record["features"].pop("n_patterns")
    return record


def read_model(adata: AnnData, key: str, labels: np.ndarray) -> tuple[DomainModel, pd.Index] | None:
    """The model under `key` and its genes, if there is one and it is the model of these `labels`.

    Domains may have been renamed since, but not merged, redrawn or subset.
    """
    record = adata.uns.get(key)
    if not isinstance(record, Mapping) or record.get("format_version", np.inf) > FORMAT_VERSION:
        return None
    stored = record.get("model", {})
    if stored.get("labels_digest") != digest(labels):
        return None
    features = stored["features"]
    model = DomainModel(
        features=Features(np.asarray(features["center"]), np.asarray(features["weights"]), int(features["n_programs"])),
        smoothing=float(stored["smoothing"]),
        classifier=Classifier(**_arrays(stored["classifier"])),
        classifies_smoothed=bool(stored["classifies_smoothed"]),
        landmarks=np.asarray(stored["landmarks"]),
        known=KnownTissue(**_arrays(stored["known"])),
        gene_totals=np.asarray(stored["gene_totals"]) if "gene_totals" in stored else None,
    )
    return model, pd.Index(as_strings(record["programs"]["genes"]))


def _arrays(stored: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return {name: np.asarray(values) for name, values in stored.items()}
