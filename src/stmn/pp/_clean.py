"""Drop what is no gene, and what is no cell."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._input.cells.usual_columns import IN_EVERY_SAMPLE, find_spots_off_tissue
from stmn._input.checks.messages import first_few, warn
from stmn._input.dataset import unwrap
from stmn._input.expression.matrix import find_matrix
from stmn._notes import count, say
from stmn._store.history import CLEANING, add_sentences
from stmn._store.slots import write_normalized

if TYPE_CHECKING:
    from anndata import AnnData
    from spatialdata import SpatialData

# As Xenium, CosMx and MERSCOPE name them, with "_" for whatever R or a user put between the words. NEGR1 is a gene.
_CONTROL_NAME = re.compile(
    r"neg_?(control|prb|probe)|negative_?(\d|control|probe)|blank(_|\d)|(system|genomic)_?control|false_?code"
    r"|(unassigned|deprecated|blank)_?codeword|intergenic_?region|deprecated_ens|antisense_|(ms|rb)_?igg\d?$",
    re.IGNORECASE,
)
_TYPE_COLUMNS = ("feature_types", "feature_type", "Type")  # of Scanpy, of 10x Genomics and of Bioconductor
_CONTROL_TYPE = re.compile("control|codeword|blank", re.IGNORECASE)
_OTHER_TYPE = re.compile("antibody|protein(?!.coding)|crispr|multiplexing|peaks", re.IGNORECASE)


@doc_params
def clean(
    adata: AnnData | SpatialData,
    *,
    layer: str | None = None,
    log1p: bool = False,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Drop controls, features that are not genes, spots off the tissue and empty cells, and say how many.

    Of several inputs that :func:`stmn.io.read` joined, the genes that some lack are dropped too.

    Parameters
    ----------
    adata
        Data in memory.
    $layer
    log1p
        Whether to replace the expression by log(1 + x), as intensities need. Counts do not.
    $table_key
    $copy
    """
    adata = unwrap(adata, table_key)
    matrix = find_matrix(adata, layer)
    is_control, is_outside = _controls(adata), find_spots_off_tissue(adata)[0]
    is_other = _has_type(adata, _OTHER_TYPE) & ~is_control
    is_other &= not (is_other | is_control).all()  # a panel of proteins alone is analysed as it is
    is_unshared = ~np.asarray(adata.var.get(IN_EVERY_SAMPLE, True)) & ~is_control & ~is_other
    genes = ~(is_control | is_other | is_unshared)
    is_empty = ((matrix != 0) @ genes == 0) & ~is_outside
    if not (cells := ~(is_outside | is_empty)).any():
        msg = "No cell is left: all are empty or off the tissue, or every feature is a control."
        raise ValueError(msg)
    done = []
    if is_control.any():
        done.append(f"Dropped {count(is_control.sum(), 'control probe')}, such as '{adata.var_names[is_control][0]}'.")
    if is_other.any():
        done.append(
            f"Dropped {count(is_other.sum(), 'feature')} other than genes ({first_few(adata.var_names[is_other], 3)})."
        )
    done += [
        f"Dropped {count(own.sum(), noun)}."
        for noun, own in {"off-tissue spot": is_outside, "empty cell": is_empty}.items()
        if own.any()
    ]
    values = _logarithms(matrix[cells][:, genes].astype(np.float32)) if log1p else None
    done += ["Took log(1 + x) of the expression."] * log1p
    for sentence in done:
        say(sentence)
    if is_unshared.any():
        warn(
            sentence
            := f"Dropped {count(is_unshared.sum(), 'gene')} that not every sample has, which leaves {genes.sum():,}."
        )
        done.append(sentence)
    cleaned = write_normalized(adata, cells, values, layer=layer, copy=copy, genes=genes)
    if done:
        add_sentences(adata if cleaned is None else cleaned, CLEANING, done)
    return cleaned


def _logarithms(matrix: np.ndarray) -> np.ndarray:
    if matrix.min() < 0:
        msg = "`log1p`: the expression has negative values, so it is logged or scaled already."
        raise ValueError(msg)
    return np.log1p(matrix)


def _controls(adata: AnnData) -> np.ndarray:
    names = (re.sub(r"[-. ]", "_", str(name)) for name in adata.var_names)
    is_control = np.array([bool(_CONTROL_NAME.match(name)) for name in names], dtype=bool)
    if "control" in adata.var and pd.api.types.is_bool_dtype(adata.var["control"]):
        is_control |= adata.var["control"].fillna(False).to_numpy(dtype=bool)
    return is_control | _has_type(adata, _CONTROL_TYPE)


def _has_type(adata: AnnData, pattern: re.Pattern[str]) -> np.ndarray:
    types = next((adata.var[name] for name in _TYPE_COLUMNS if name in adata.var), [""] * adata.n_vars)
    return np.array([bool(pattern.search(str(name))) for name in types], dtype=bool)
