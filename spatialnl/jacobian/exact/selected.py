"""Takahashi's selected inversion: the entries of V where W' has a link.

J = L D U is factorised without pivoting, on the filled pattern of W + W'. The
transpose of U shares the pattern of L, so one index serves both.
"""

import numpy as np
from scipy import sparse

from spatialnl.exceptions import EquilibriumError
from spatialnl.jacobian.core.compiled import kernel, row_spans
from spatialnl.utils.types import Array, Sparse


class SelectedInverse:
    """The ordering and the filled pattern, which every slope shares."""

    def __init__(self, matrix: Sparse) -> None:
        import qdldl

        self.n = n = matrix.shape[0]
        self.links = links = matrix.tocoo()
        both = matrix + matrix.T
        dominant = sparse.diags_array(both @ np.ones(n) + 1) - both
        filled, _, order = qdldl.Solver(sparse.csc_matrix(dominant)).factors()
        filled.sort_indices()
        self.start = filled.indptr.astype(np.int64)
        self.row = filled.indices.astype(np.uint32)
        counts = np.diff(self.start)
        self.steps = float(np.square(counts, dtype=float).sum() + 4 * len(self.row))
        place = np.empty(n, np.int64)
        place[order] = np.arange(n)
        i, j = place[links.row], place[links.col]
        keys = np.repeat(np.arange(n) * n, counts) + self.row
        # Where each link of W sits in (L, U'), as a position in the flattened pair.
        slot = np.searchsorted(keys, np.minimum(i, j) * n + np.maximum(i, j))
        self.slot = 2 * slot + (i < j)

    def factorise(self, slope: Array | float) -> tuple[tuple[Array, ...], float]:
        """The kernels' arrays holding the factors, and log |det J|."""
        return self._factorise(self._scaled(slope))

    def _scaled(self, slope: Array | float) -> Array:
        return np.broadcast_to(slope, self.n)[self.links.row] * self.links.data

    def _factorise(self, of_links: Array) -> tuple[tuple[Array, ...], float]:
        n = self.n
        values, pivot = np.zeros((len(self.row), 2)), np.ones(n)
        values.reshape(-1)[self.slot] = -of_links
        lists = np.full((n, 3), -1, np.int64)
        arrays = self.start, self.row, values, pivot, np.zeros((n, 4)), lists
        run = _factorise.for_work(self.steps)
        with np.errstate(all="ignore"):
            for span in row_spans(n, 2000):
                run(*span, *arrays)
            logdet = float(np.log(np.abs(pivot)).sum())
        if not np.isfinite(logdet):
            raise EquilibriumError(
                "I - diag(f')W is singular or far from stable, so its inverse cannot "
                "be found. The slope of the lag must stay inside its bounds."
            )
        lists[:] = -1
        return arrays, logdet

    def entries(self, of_links: Array) -> tuple[Array, float]:
        """V where W' has a link, and log |det J|, if I - J has these values."""
        arrays, logdet = self._factorise(of_links)
        run = _invert.for_work(2 * self.steps)
        for span in reversed(row_spans(self.n, 2000)):
            run(*span, *arrays)
        return arrays[2].reshape(-1)[self.slot ^ 1], logdet

    def __call__(self, slope: Array | float) -> tuple[Array, Array, float]:
        """diag(WV), diag(VW) and log |det J|."""
        n, links = self.n, self.links
        entries, logdet = self.entries(self._scaled(slope))
        products = links.data * entries
        by_row = np.bincount(links.row, products, n)
        return by_row, np.bincount(links.col, products, n), logdet


@kernel()
def _factorise(
    first: int,
    stop: int,
    start: Array,
    row: Array,
    values: Array,
    pivot: Array,
    work: Array,
    lists: Array,
) -> None:
    """Left-looking LDU of columns first..stop, in place.

    ``lists[j, 0]`` heads the chain of earlier columns whose next entry is in row j,
    ``lists[k, 1]`` continues it, and ``lists[k, 2]`` is that entry's position.
    """
    for j in range(first, stop):
        for q in range(start[j], start[j + 1]):
            work[row[q], 0] = values[q, 0]
            work[row[q], 1] = values[q, 1]
        d = 1.0
        k = lists[j, 0]
        while k >= 0:
            p, following = lists[k, 2], lists[k, 1]
            lower, upper = values[p, 0] * pivot[k], values[p, 1] * pivot[k]
            d -= values[p, 0] * upper
            for q in range(p + 1, start[k + 1]):
                i = row[q]
                work[i, 0] -= values[q, 0] * upper
                work[i, 1] -= values[q, 1] * lower
            if p + 1 < start[k + 1]:
                i = row[p + 1]
                lists[k, 1], lists[k, 2] = lists[i, 0], p + 1
                lists[i, 0] = k
            k = following
        pivot[j] = d
        for q in range(start[j], start[j + 1]):
            values[q, 0] = work[row[q], 0] / d
            values[q, 1] = work[row[q], 1] / d
        if start[j] < start[j + 1]:
            i = row[start[j]]
            lists[j, 1], lists[j, 2] = lists[i, 0], start[j]
            lists[i, 0] = j


@kernel()
def _invert(
    first: int,
    stop: int,
    start: Array,
    row: Array,
    values: Array,
    pivot: Array,
    work: Array,
    lists: Array,
) -> None:
    """Overwrite the factors with the inverse on their pattern, last column first."""
    for j in range(stop - 1, first - 1, -1):
        for p in range(start[j], start[j + 1]):
            k = row[p]
            lists[k, 0] = j
            work[k, 0], work[k, 1] = values[p, 0], values[p, 1]
            work[k, 2], work[k, 3] = values[p, 0] * pivot[k], values[p, 1] * pivot[k]
        diagonal = 1 / pivot[j]
        for p in range(start[j], start[j + 1]):
            k = row[p]
            lower, upper = values[p, 0], values[p, 1]
            below, right = work[k, 2], work[k, 3]
            for q in range(start[k], start[k + 1]):
                i = row[q]
                if lists[i, 0] == j:
                    work[i, 2] += values[q, 0] * lower
                    work[i, 3] += values[q, 1] * upper
                    below += values[q, 1] * work[i, 0]
                    right += values[q, 0] * work[i, 1]
            diagonal += upper * below
            values[p, 0], values[p, 1] = -below, -right
        pivot[j] = diagonal
