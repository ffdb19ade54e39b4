"""Seurat and Bioconductor objects in R's binary format, with only the slots that matter here."""

import gzip
import struct
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import sparse

NULL, GLOBAL_ENVIRONMENT, BASE_NAMESPACE = 254, 253, 250


@dataclass
class With:
    """A value with attributes. With no value it is an S4 object, and they are its slots."""

    value: object = None
    attributes: dict = field(default_factory=dict)


def words(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def text(value):
    return words(0x8009, len(value.encode())) + value.encode()


def encode(value, attributes=None):
    """Bytes stay as they are. Dicts and tuples are lists, and arrays and lists are vectors."""
    attributes = dict(attributes or {})
    match value:
        case bytes():
            return value
        case With():
            return encode(value.value, value.attributes)
        case pd.DataFrame():
            return encode(dict(value.items()), {"class": "data.frame", "row.names": value.index})
        case None:
            kind, body = 25, b""
        case dict() | tuple():
            attributes |= {"names": list(value)} if isinstance(value, dict) and value else {}
            entries = value.values() if isinstance(value, dict) else value
            kind, body = 19, words(len(value)) + b"".join(map(encode, entries))
        case pd.Series(dtype=pd.BooleanDtype()):
            kind, body = 10, words(len(value), *value.astype("Int64").fillna(-(2**31)))
        case _:
            array = np.asarray(value)
            attributes |= {"dim": list(array.shape)} if array.ndim > 1 else {}
            kind, layout = {"b": (10, ">i4"), "i": (13, ">i4"), "f": (14, ">f8")}.get(array.dtype.kind, (16, None))
            flat = array.ravel("F")
            body = words(flat.size) + (flat.astype(layout).tobytes() if layout else b"".join(map(text, flat)))
    pairs = b"".join(words(0x402, 1) + text(name) + encode(own) for name, own in attributes.items())
    return words(kind | bool(pairs) << 9) + body + (pairs and pairs + words(NULL))


def save(path, value, compress=gzip.compress):
    path.write_bytes(compress(b"X\n" + words(2, 0x40400, 0x20300) + encode(value)))
    return path


def s4(name, slots):
    return With(None, {"class": name, **slots})


def matrix(adata):
    stored = sparse.csr_matrix(adata.X, dtype=float)
    layout = {"i": stored.indices, "p": stored.indptr, "x": stored.data, "Dim": list(stored.shape[::-1])}
    return s4("dgCMatrix", layout | {"Dimnames": (adata.var_names, adata.obs_names)})


def assay(layers):
    """Of Seurat 5."""

    def membership(axis):
        names = pd.Index(sorted({name for layer in layers.values() for name in getattr(layer, axis)}))
        is_inside = np.column_stack([names.isin(getattr(layer, axis)) for layer in layers.values()])
        return With(is_inside, {"dimnames": (names, list(layers))})

    stored = {name: matrix(layer) for name, layer in layers.items()}
    return s4("Assay5", {"layers": stored, "cells": membership("obs_names"), "features": membership("var_names")})


def field_of_view(adata, kind="FOV", slots=None):
    centroids = s4("Centroids", {"cells": adata.obs_names, "coords": adata.obsm["spatial"]})
    return s4(kind, {"boundaries": {"centroids": centroids}, **(slots or {})})


def seurat(adata, slots=None):
    usual = {
        "assays": {"RNA": assay({"counts": adata})},
        "active.assay": "RNA",
        "images": {"fov": field_of_view(adata)},
    }
    return s4("Seurat", usual | {"meta.data": adata.obs.assign(**{"orig.ident": "one"})} | (slots or {}))


def experiment(adata, assays):
    columns = s4("DFrame", {"listData": dict(adata.obs.items()), "rownames": adata.obs_names})
    return s4(
        "SingleCellExperiment",
        {"assays": s4("SimpleAssays", {"data": s4("SimpleList", {"listData": assays})}), "colData": columns},
    )
