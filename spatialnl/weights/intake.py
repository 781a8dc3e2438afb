"""Read any kind of weights into a private, checked CSR array and its ids."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialnl.exceptions import InputError, SizeError
from spatialnl.utils.arguments import examples
from spatialnl.utils.types import Sparse

MAX_LINKS = 200_000_000
_KINDS = "a libpysal W or Graph, a SciPy sparse matrix or a square array"


def read_weights(w: Any, name: str = "w") -> tuple[Sparse, pd.Index | None]:
    """A float64 copy of `w` without stored zeros, and its ids if it has any."""
    raw, ids = _unwrap(w, name)
    if raw.ndim != 2 or raw.shape[0] != raw.shape[1]:
        raise InputError(f"{name} has shape {raw.shape}; it must be {_KINDS}.")
    check_size(raw.nnz if sparse.issparse(raw) else raw.size, raw.shape[0], name)
    if raw.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {raw.dtype} values; it must be {_KINDS}.")
    matrix = sparse.csr_array(raw, dtype=np.float64, copy=True)
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    _check_values(matrix, ids, name)
    return matrix, ids


def check_size(links: float, n: int, name: str) -> None:
    """Refuse weights too dense to hold."""
    if links > MAX_LINKS:
        raise SizeError(
            f"{name} has {links:,.0f} entries for {n:,} units, about "
            f"{12 * links / 1e9:,.1f} GB for each copy; the limit is {MAX_LINKS:,}. "
            "Use sparse weights, such as k nearest neighbours or a shorter "
            "distance band."
        )


def _unwrap(w: Any, name: str) -> tuple[Any, pd.Index | None]:
    if w is None:
        raise InputError(f"Spatial weights are needed: pass {name}=, {_KINDS}.")
    if sparse.issparse(w):
        return w, None
    if isinstance(w, pd.DataFrame):
        if w.shape[0] == w.shape[1] and set(w.columns) == set(w.index):
            return w[w.index].to_numpy(), w.index
        return w.to_numpy(), None
    if hasattr(w, "unique_ids"):
        return w.sparse, pd.Index(w.unique_ids)
    if hasattr(w, "sparse"):
        ids = getattr(w, "id_order", None)
        return w.sparse, None if ids is None else pd.Index(ids)
    if isinstance(w, np.ndarray | list):
        return np.asarray(w), None
    raise InputError(f"{name} is a {type(w).__name__}; it must be {_KINDS}.")


def _check_values(matrix: Sparse, ids: pd.Index | None, name: str) -> None:
    def units(rows: Any) -> str:
        return examples(rows if ids is None else ids[rows])

    for bad, kind, mend in (
        (
            ~np.isfinite(matrix.data),
            "NaN or infinite",
            "Inverse distances do this where points coincide: merge or move them.",
        ),
        (matrix.data < 0, "negative", "Set them to zero, or rebuild the weights."),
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
