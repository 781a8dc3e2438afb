"""The dummies of the effects under autoregressive errors, which change their span."""

from contextlib import nullcontext
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from spatialnl import thresholds
from spatialnl.design.effects.sweep import Sweep
from spatialnl.jacobian import cost
from spatialnl.jacobian.core.spectrum import scale_rows
from spatialnl.jacobian.exact.definite import DefiniteFactors, DefiniteSums
from spatialnl.utils import dense
from spatialnl.utils.blas import one_thread
from spatialnl.utils.conjugate import conjugate_gradients
from spatialnl.utils.types import Array, Sparse

#: A search returns to the last few values of lambda, so their factors are kept.
_KEPT = 4


class WhitenedDummies:
    """FD = diag(root) (I - lambda W) D = `plain` - lambda `lagged`, for any lambda."""

    def __init__(self, sweep: Sweep, w: Sparse) -> None:
        self.sweep, self.w, self.plain = sweep, w, sweep.dummies
        lagged = sparse.csr_array(w @ scale_rows(self.plain, 1 / sweep.root))
        self.lagged = scale_rows(lagged, sweep.root)
        # On small data a transpose takes longer than a product with it.
        self._transposes = self.plain.T, self.lagged.T
        self._latest: dict[float, DefiniteFactors] = {}

    @classmethod
    def of(cls, sweep: Sweep, w: Sparse) -> WhitenedDummies:
        """The same object for the same effects and W, so that all lambdas share it."""
        kept = sweep.whitened
        if kept is None or kept.w is not w:
            kept = sweep.whitened = cls(sweep, w)
        return kept

    def times(self, lam: float, effects: Array) -> Array:
        """FD a."""
        return self.plain @ effects - lam * (self.lagged @ effects)

    @cached_property
    def _grams(self) -> list[Sparse]:
        cross = self.plain.T @ self.lagged
        parts = self.plain.T @ self.plain, -cross - cross.T, dense.gram(self.lagged)
        return [sparse.csr_array(part) for part in parts]

    def gram(self, lam: float) -> Sparse:
        """Their products with each other."""
        constant, linear, square = self._grams
        return constant + lam * linear + lam**2 * square

    @cached_property
    def _full_grams(self) -> Array | None:
        """`_grams` as one array, if their sum is small or nearly full."""
        if not (self._is_small or dense.is_full(self._grams[-1])):
            return None
        return np.array([gram.toarray() for gram in self._grams])

    def solve_shrunk(
        self, lam: float, ratio: float, right: Array
    ) -> tuple[Array, float]:
        """S^-1 `right` and log det S, for S = I + `ratio` D'F'FD."""
        if self._full_grams is None:
            import qdldl

            matrix = ratio * self.gram(lam) + sparse.eye_array(len(right))
            factors = qdldl.Solver(sparse.csc_matrix(matrix))
            found = np.apply_along_axis(factors.solve, 0, right)
            return found, float(np.log(factors.factors()[1]).sum())
        whole = np.tensordot(ratio * lam ** np.arange(3), self._full_grams, 1)
        whole[np.diag_indices(len(right))] += 1
        # Its transpose is the same, and is in the order that LAPACK needs.
        with one_thread() if self._is_small else nullcontext():
            root = lapack.dpotrf(whole.T, lower=True, clean=False, overwrite_a=True)[0]
            found = lapack.dpotrs(root, right, lower=True)[0]
        return found, 2 * float(np.log(np.diag(root)).sum())

    def products(self, lam: float, z: Array) -> Array:
        """Their products with `z`."""
        plain, lagged = self._transposes
        return plain @ z - lam * (lagged @ z)

    @cached_property
    def _rotated(self) -> tuple[Array, list[Array]]:
        turn = self.sweep.combinations()
        return turn, [turn.T @ (gram @ turn) for gram in self._grams]

    def _direct_gram(self, lam: float) -> tuple[Array, Array]:
        turn, (constant, linear, square) = self._rotated
        return turn, constant + lam * linear + lam**2 * square

    def basis(self, lam: float) -> Array:
        """An orthonormal one, as a dense array."""
        turn, gram = self._direct_gram(lam)
        return self.times(lam, turn @ np.linalg.inv(np.linalg.cholesky(gram)).T)

    @property
    def _is_small(self) -> bool:
        levels = self.plain.shape[1]
        return self.sweep.direct and levels <= thresholds.DIRECT_WHITENED_LEVELS

    @cached_property
    def _sums(self) -> DefiniteSums | None:
        """The Gram matrix of a basis of them, if sparse factors beat iteration."""
        if not self.sweep.direct or self._is_small:
            return None
        # Every two columns that meet in a row are linked.
        pairs = np.square(np.diff(self.lagged.indptr), dtype=float).sum()
        if pairs > thresholds.GRAM_PAIRS:
            return None
        basis = self.sweep.independent
        sums = DefiniteSums([gram[basis][:, basis] for gram in self._grams])
        allowance = thresholds.GRAM_SECONDS_AN_ENTRY * self._grams[-1].nnz
        return sums if cost.factorises_within(sums.symbolic, allowance) else None

    def _factors(self, lam: float) -> DefiniteFactors:
        assert self._sums is not None
        found = self._latest.get(lam) or self._sums.factorise([1, lam, lam**2])
        self._latest = dict([*self._latest.items(), (lam, found)][-_KEPT:])
        return found

    @property
    def has_logdet(self) -> bool:
        """Whether the Gram matrix is factorised, so that `logdet` is known."""
        return self._is_small or self._sums is not None

    def logdet(self, lam: float) -> float:
        """log det(D'F'FD) for a basis D, up to a constant."""
        if self._is_small:
            return float(np.linalg.slogdet(self._direct_gram(lam)[1])[1])
        return self._factors(lam).logdet

    def solve(self, lam: float, right: Array, sizes: Array) -> Array:
        """The normal equations, for the products of columns whose norms are `sizes`."""
        if self._is_small:
            turn, gram = self._direct_gram(lam)
            return turn @ np.linalg.solve(gram, turn.T @ right)
        if self._sums:
            found, basis = np.zeros_like(right), self.sweep.independent
            found[basis] = self._factors(lam).solve(right[basis])
            return found
        matrix = self.gram(lam)
        return conjugate_gradients(
            lambda a: matrix @ a, lambda r: self.sweep.solve(r, sizes), right, sizes
        )

    def coefficients(self, lam: float, z: Array) -> Array:
        """Least squares of a whitened vector, or of each column, on them."""
        table = z.reshape(len(z), -1)
        sizes = np.ones(1) if self.has_logdet else np.linalg.norm(table, axis=0)
        found = self.solve(lam, self.products(lam, table), sizes)
        return found.reshape(len(found), *z.shape[1:])
