"""What bounds rho: the ends of W's spectrum, and its symmetric twin if any."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from spatialnl import thresholds
from spatialnl.jacobian.core.compiled import row_spans
from spatialnl.utils.linalg import row_sums
from spatialnl.utils.sharing import reread
from spatialnl.utils.types import Array, Sparse


def scale_rows(matrix: Sparse, factors: Array | float) -> Sparse:
    """diag(factors) times the matrix, on the same pattern."""
    if np.ndim(factors):
        factors = np.repeat(factors, np.diff(matrix.indptr))
    return with_values(matrix, matrix.data * factors)


def with_values(matrix: Sparse, values: Array) -> Sparse:
    """The pattern of `matrix`, holding `values`, as a plain CSR array."""
    if not isinstance(matrix, sparse.csr_array):
        return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
    other = reread(matrix, sparse.csr_array)
    other.data = values
    return other


def extreme_eigenvalue(matrix: Sparse, which: str, symmetric: bool = False) -> float:
    """The largest ("LR") or least ("SR") real part, or the largest modulus ("LM").

    An iterative answer errs outward, and one that fails gives the row-sum bound.
    """
    n, limit = matrix.shape[0], float(abs(matrix).sum(axis=1).max())
    if n <= thresholds.DENSE_SPECTRUM_ROWS:
        values = np.linalg.eigvals(matrix.toarray())
    else:
        values = _iterated_eigenvalue(matrix, which, symmetric, limit)
    ends = {"LR": values.real.max(), "SR": values.real.min(), "LM": abs(values).max()}
    return float(np.clip(ends[which], -limit, limit))


def _iterated_eigenvalue(
    matrix: Sparse, which: str, symmetric: bool, limit: float
) -> Array:
    """To seven digits, or to three where those would outlast the fit."""
    n = matrix.shape[0]
    search = linalg.eigsh if symmetric else linalg.eigs
    which = which.replace("R", "A") if symmetric else which
    start = np.random.default_rng(0).uniform(0.5, 1.5, n)
    attempts = [(1e-3, 500)]
    if n <= thresholds.FINE_SPECTRUM_ROWS:
        attempts.insert(0, (1e-7, min(500, 1_000_000 // n)))
    for tolerance, restarts in attempts:
        options = {"v0": start, "tol": tolerance, "maxiter": restarts}
        with suppress(linalg.ArpackError):
            found = search(matrix, 1, which=which, return_eigenvectors=False, **options)
            return found * (1 + tolerance)
    return np.array([-limit, limit])


class Spectrum:
    """Facts about a non-negative W with a zero diagonal, each found on first use."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix

    @cached_property
    def transpose(self) -> Sparse:
        """W' in CSR form."""
        return self.matrix.T.tocsr()

    @cached_property
    def mutual(self) -> bool:
        """Whether every link is returned."""
        w, t = self.matrix, self.transpose
        return np.array_equal(w.indptr, t.indptr) and np.array_equal(
            w.indices, t.indices
        )

    @cached_property
    def balance(self) -> Array | None:
        """The b for which diag(b) W diag(1/b) is symmetric, if there is one."""
        if not self.mutual:
            return None
        w = self.matrix
        # Undoes the row-standardising of binary weights, the usual case.
        d = 1 / w.data[np.minimum(w.indptr[:-1], w.nnz - 1)]
        if not self._balances(d) and not self._balances(d := self._tree_balance()):
            return None
        return np.sqrt(d)

    def _balances(self, d: Array) -> bool:
        """Whether d_i w_ij = d_j w_ji, by spans of rows that stay in the cache."""
        w, counts = self.matrix, np.diff(self.matrix.indptr)
        for first, stop in row_spans(len(d), 10_000):
            links = slice(w.indptr[first], w.indptr[stop])
            ratio = np.repeat(d[first:stop], counts[first:stop]) * w.data[links]
            ratio /= d.take(w.indices[links]) * self.transpose.data[links]
            if not np.abs(ratio - 1).max(initial=0) < 1e-10:
                return False
        return True

    def _tree_balance(self) -> Array:
        """Carry d_i w_ij = d_j w_ji down a spanning forest, by pointer doubling."""
        w = self.matrix
        labels = csgraph.connected_components(w, directed=False)[1]
        roots = np.unique(labels, return_index=True)[1]
        parent = csgraph.dijkstra(
            w, indices=roots, unweighted=True, min_only=True, return_predecessors=True
        )[1]
        child = np.flatnonzero(parent >= 0)
        parent[roots] = roots
        log_d = np.zeros(len(parent))
        ratios = with_values(w, np.log(self.transpose.data / w.data))
        log_d[child] = ratios[child, parent[child]]
        while (parent != parent[parent]).any():
            log_d, parent = log_d + log_d[parent], parent[parent]
        return np.exp(np.clip(log_d, -300, 300))

    @cached_property
    def similar(self) -> Sparse:
        """A matrix with W's eigenvalues: symmetric if `balance` exists, else W."""
        if self.balance is None:
            return self.matrix
        products = self.matrix.data * self.transpose.data
        return with_values(self.matrix, np.sqrt(products, out=products))

    @cached_property
    def trace_of_square(self) -> float:
        """tr(WW)."""
        if self.mutual:
            return float(np.einsum("i,i", self.matrix.data, self.transpose.data))
        return float(self.matrix.multiply(self.transpose).data.sum())

    @cached_property
    def components(self) -> Array:
        """A label for each set of units that all reach each other."""
        return csgraph.connected_components(self.matrix, connection="strong")[1]

    @cached_property
    def acyclic(self) -> bool:
        """Whether no path returns to its start, so that every eigenvalue is zero."""
        linked = np.diff(self.matrix.indptr) > 0
        return not linked.all() and self.components.max() + 1 == len(linked)

    @cached_property
    def _cycles(self) -> Sparse:
        """`similar` without the links on no cycle, which only mislead eigensolvers."""
        if self.mutual:
            return self.similar
        w, labels = self.matrix, self.components
        inside = np.repeat(labels, np.diff(w.indptr)) == labels[w.indices]
        return with_values(w, w.data * inside)

    @cached_property
    def radius(self) -> float:
        """The largest eigenvalue, which is also the largest in modulus.

        An acyclic W gives its largest row sum, as a scale for the slope.
        """
        sums = row_sums(self.matrix)
        top = float(sums.max())
        level = np.all((sums == 0) | (sums > top * (1 - 1e-6)))
        # One-way links to islands can lower it, but hardly in a large W.
        if self.acyclic or (
            level
            and (sums.all() or len(sums) > thresholds.FINE_SPECTRUM_ROWS or self.mutual)
        ):
            return top
        return extreme_eigenvalue(self._cycles, "LR", self.balance is not None)

    @property
    def upper_bound(self) -> float:
        """The greatest admissible rho."""
        return np.inf if self.acyclic else 1 / self.radius

    @cached_property
    def lower_bound(self) -> float:
        """One over the least real part of an eigenvalue: the least admissible rho."""
        if self.acyclic:
            return -np.inf
        least = extreme_eigenvalue(self._cycles, "SR", self.balance is not None)
        return 1 / least if least < -1e-3 * self.radius else -1 / self.radius
