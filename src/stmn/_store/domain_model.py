"""How the programs and the classifier behind a set of domains are stored, so that they can label other sections."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._domains.clustering.mixture import Classifier
from stmn._domains.model import DomainModel, Features
from stmn._domains.transfer.novelty import KnownTissue
from stmn._store.fingerprints import digest
from stmn._store.records import FORMAT_VERSION, as_strings

if TYPE_CHECKING:
    from anndata import AnnData


def model_record(model: DomainModel, labels: np.ndarray) -> dict[str, Any]:
    """The entry `"model"` of the domains' record. Its genes are those of the entry `"programs"`."""
    return asdict(model) | {"labels_digest": digest(labels)}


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
