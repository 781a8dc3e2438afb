"""Weights as the models see them: one sparse matrix in the order of the rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.exceptions import InputError
from spatialnl.utils.arguments import check_choice
from spatialnl.utils.types import Array, Sparse
from spatialnl.weights.align import match_rows
from spatialnl.weights.intake import read_weights


@dataclass(frozen=True, eq=False)
class Weights:
    """A private copy of W, with what the summary says about it."""

    matrix: Sparse
    row_standardized: bool
    matched: str
    units_given: int
    new_islands: int

    @property
    def islands(self) -> int:
        """How many units have no neighbour."""
        return int((np.diff(self.matrix.indptr) == 0).sum())

    def describe(self) -> str:
        """What W is, and how it was matched."""
        n, links = self.matrix.shape[0], self.matrix.nnz
        if self.row_standardized:
            style = "row-standardised"
        elif (self.matrix.data == 1).all():
            style = "binary, not row-standardised"
        else:
            style = "not row-standardised"
        return (
            f"{style}; {n:,} units, {links:,} links, {self.islands} "
            f"island{'s' * (self.islands != 1)}; matched {self.matched}"
        )


def match_weights(
    w: Any,
    data: pd.DataFrame,
    align: Any = "auto",
    transform: str | None = None,
    kept: Array | None = None,
    name: str = "w",
) -> Weights:
    """Match `w` to the whole of `data`, then cut it to the row positions `kept`."""
    transform = transform.lower() if isinstance(transform, str) else transform
    check_choice("transform", transform, [None, "r"])
    matrix, ids = read_weights(w, name)
    size = matrix.shape[0]
    rows, matched = match_rows(ids, size, data, align, name)
    rows = rows if kept is None else rows[kept]
    linked = np.diff(matrix.indptr) > 0
    sums = (matrix @ np.ones(size))[linked]
    # The slack admits weights that were rounded to float32 or in a text file.
    standardized = bool(np.all(np.abs(sums - 1) < 1e-4))
    if not np.array_equal(rows, np.arange(size)):
        matrix = matrix[rows][:, rows]
        matrix.sort_indices()
    if not matrix.nnz:
        raise InputError(
            f"{name} has no links among the {len(rows)} rows used: every unit is an "
            "island. Widen the distance band, or use k nearest neighbours."
        )
    counts = np.diff(matrix.indptr)
    if transform == "r" or (standardized and len(rows) < size):
        matrix.data /= np.repeat(matrix @ np.ones(len(rows)), counts)
        standardized = True
    new_islands = int((linked[rows] & (counts == 0)).sum())
    return Weights(matrix, standardized, matched, size, new_islands)
