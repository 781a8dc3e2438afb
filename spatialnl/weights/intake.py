"""Read any kind of weights into a private, checked CSR array and its ids."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialnl import thresholds
from spatialnl.exceptions import InputError, SizeError
from spatialnl.inputs.tables import as_frame
from spatialnl.utils.arguments import examples
from spatialnl.utils.types import Sparse, WeightsLike
from spatialnl.weights.tables import Links, read_table

_KINDS = "a libpysal W or Graph, a sparse matrix, a square array or an edge list"


def read_weights(w: WeightsLike, name: str = "w") -> Links:
    """A float64 copy of `w` without stored zeros, and its ids if it has any."""
    if isinstance(w, Links):
        return w
    links = _unwrap(w, name)
    raw = links.matrix
    if raw.ndim != 2 or raw.shape[0] != raw.shape[1]:
        raise InputError(f"{name} has shape {raw.shape}; it must be {_KINDS}.")
    check_size(raw.nnz if sparse.issparse(raw) else raw.size, raw.shape[0], name)
    if raw.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {raw.dtype} values; it must be {_KINDS}.")
    matrix = sparse.csr_array(raw, dtype=np.float64, copy=True)
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    matrix.sum_duplicates()
    if not matrix.data.all():
        matrix.eliminate_zeros()
    _check_values(matrix, links.ids, name)
    return replace(links, matrix=matrix)


def check_size(links: float, n: int, name: str) -> None:
    """Refuse weights too dense to hold."""
    if links > thresholds.MAX_LINKS:
        raise SizeError(
            f"{name} has {links:,.0f} entries for {n:,} units, about "
            f"{12 * links / 1e9:,.1f} GB for each copy; the limit is "
            f"{thresholds.MAX_LINKS:,}. "
            "Use sparse weights, such as k nearest neighbours or a shorter "
            "distance band."
        )


def _unwrap(w: WeightsLike, name: str) -> Links:
    if w is None:
        raise InputError(f"Spatial weights are needed: pass {name}=, {_KINDS}.")
    if sparse.issparse(w):
        return Links(w)
    if isinstance(w, pd.Series) and w.index.nlevels == 2:
        return read_table(w.to_frame(), name)
    if isinstance(w, pd.DataFrame):
        return read_table(w, name)
    if hasattr(w, "to_pandas"):
        return read_table(as_frame(w, name), name)
    if hasattr(w, "unique_ids"):
        return _from_graph(w)
    if hasattr(w, "sparse") and not isinstance(w, pd.Series):
        ids = getattr(w, "id_order", None)
        return Links(w.sparse, None if ids is None else _index_of(ids))
    if isinstance(w, np.ndarray | list):
        return Links(np.asarray(w))
    hint = (
        " A mapping from period to W goes with panel=." if isinstance(w, dict) else ""
    )
    raise InputError(f"{name} is a {type(w).__name__}; it must be {_KINDS}.{hint}")


def _index_of(ids: Any) -> pd.Index:
    """pandas is slow to read a list, and most hold integers."""
    if isinstance(ids, list) and set(map(type, ids)) in ({int}, {np.int64}):
        with suppress(OverflowError):
            return pd.Index(np.fromiter(ids, np.int64, len(ids)))
    return pd.Index(ids)


def _from_graph(graph: WeightsLike) -> Links:
    """From the adjacency: read from Parquet, `sparse` is in another order."""
    ids, adjacency = pd.Index(graph.unique_ids), graph.adjacency
    levels = zip(adjacency.index.levels, adjacency.index.codes, strict=True)
    ends = tuple(ids.get_indexer(level)[codes] for level, codes in levels)
    shape = len(ids), len(ids)
    return Links(sparse.csr_array((adjacency.to_numpy(float), ends), shape), ids)


def _check_values(matrix: Sparse, ids: pd.Index | None, name: str) -> None:
    def units(rows: Any) -> str:
        return examples(rows if ids is None else ids[rows])

    sound = not matrix.nnz or 0 < matrix.data.min() <= matrix.data.max() < np.inf
    for bad, kind, mend in (
        ()
        if sound
        else (
            (
                ~np.isfinite(matrix.data),
                "NaN or infinite",
                "Inverse distances do this where points coincide: merge or move them. "
                "If a gap means no link, fill it with 0.",
            ),
            (matrix.data < 0, "negative", "Set them to zero, or rebuild the weights."),
        )
    ):
        if bad.any():
            rows = np.searchsorted(matrix.indptr, np.flatnonzero(bad), "right") - 1
            raise InputError(
                f"{name} has {bad.sum()} {kind} weights, in the rows of "
                f"{units(np.unique(rows))}. {mend}"
            )
    own = np.flatnonzero(matrix.diagonal())
    if own.size:
        raise InputError(
            f"{name} has a nonzero diagonal: {own.size} units ({units(own)}) are "
            "their own neighbours, as in libpysal's kernel weights. Remove it with "
            "libpysal.weights.fill_diagonal(w, 0), Graph.assign_self_weight(0) or "
            "matrix.setdiag(0)."
        )
