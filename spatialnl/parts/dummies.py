"""The dummies of the effects under autoregressive errors, which change their span."""

from functools import cached_property

import numpy as np
from scipy import sparse

from spatialnl import thresholds
from spatialnl.design.sweep import Sweep
from spatialnl.jacobian.core.spectrum import scale_rows
from spatialnl.utils.conjugate import conjugate_gradients
from spatialnl.utils.types import Array, Sparse


class WhitenedDummies:
    """FD = diag(root) (I - lambda W) D = `plain` - lambda `lagged`, for any lambda."""

    def __init__(self, sweep: Sweep, w: Sparse) -> None:
        self.sweep, self.w, self.plain = sweep, w, sweep.dummies
        lagged = sparse.csr_array(w @ scale_rows(self.plain, 1 / sweep.root))
        self.lagged = scale_rows(lagged, sweep.root)

    @classmethod
    def of(cls, sweep: Sweep, w: Sparse) -> "WhitenedDummies":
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
        parts = self.plain.T @ self.plain, -cross - cross.T, self.lagged.T @ self.lagged
        return [sparse.csr_array(part) for part in parts]

    def gram(self, lam: float) -> Sparse:
        """Their products with each other."""
        constant, linear, square = self._grams
        return constant + lam * linear + lam**2 * square

    def products(self, lam: float, z: Array) -> Array:
        """Their products with `z`."""
        return self.plain.T @ z - lam * (self.lagged.T @ z)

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

    def coefficients(self, lam: float, z: Array) -> Array:
        """Least squares of a whitened vector, or of each column, on them."""
        table = z.reshape(len(z), -1)
        right = self.products(lam, table)
        if len(right) <= thresholds.DIRECT_WHITENED_LEVELS and self.sweep.direct:
            turn, gram = self._direct_gram(lam)
            found = turn @ np.linalg.solve(gram, turn.T @ right)
        else:
            matrix, sizes = self.gram(lam), np.linalg.norm(table, axis=0)
            found = conjugate_gradients(
                lambda a: matrix @ a, lambda r: self.sweep.solve(r, sizes), right, sizes
            )
        return found.reshape(len(found), *z.shape[1:])
