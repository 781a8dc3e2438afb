"""A linear lag with more than one coefficient, before they are known.

    lag(y) = diag(Zc) W y + sum_k rho_k W_k y.

Z has a first column of ones. The coefficients are c, and then each rho_k.
"""

from dataclasses import dataclass

import numpy as np

from spatialnl.parts.gls import GLSTransform
from spatialnl.parts.lags import FittedLag, LinearLag, VaryingLag
from spatialnl.parts.terms import LagTerms, Term
from spatialnl.utils.linalg import columns, regress
from spatialnl.utils.types import Array, Sparse


@dataclass(frozen=True, eq=False)
class LinearTerms:
    """With `w` alone it is the lag of SAR."""

    w: Sparse
    #: Z, if rho varies.
    modifiers: Array | None = None
    #: Each W_k.
    further: tuple[Sparse, ...] = ()

    @property
    def width(self) -> int:
        """The length of c."""
        return 1 if self.modifiers is None else self.modifiers.shape[1]

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.width + len(self.further)

    def regressors(self, y: Array) -> Array:
        """What each coefficient multiplies."""
        wy = self.w @ y
        own = wy if self.modifiers is None else wy[:, None] * self.modifiers
        return columns(own, *(w @ y for w in self.further))

    def centring(self, y: Array, x: Array, gls: GLSTransform) -> Array:
        """The T for which [X, regressors] T has z (Wy - mean(Wy)) wherever X spans z.

        That leaves the model as it is. But a penalty on X then smooths the level at
        the mean of Wy, and not at zero. Otherwise a level that varies would be cheaper
        as a rho that varies, and more so the further y is from zero.
        """
        k, centring = x.shape[1], np.eye(x.shape[1] + self.size)
        if self.modifiers is None or not k:
            return centring
        gls = gls.with_errors(None)
        x, z = gls(x), gls(self.modifiers)
        combinations = regress(x, z)
        left = np.linalg.norm(z - x @ combinations, axis=0)
        spanned = left <= 1e-7 * np.linalg.norm(z, axis=0)
        centring[:k, k : k + self.width] = -np.mean(self.w @ y) * combinations * spanned
        return centring

    def at(self, theta: Array, first: int, backend: str) -> LagTerms:
        """With the coefficients `theta`, which are the parameters from `first` on."""
        index, width = first + np.arange(self.size), self.width
        own: FittedLag = LinearLag(float(theta[0]), index[:1])
        if self.modifiers is not None:
            own = VaryingLag(self.modifiers, theta[:width], index[:width])
        further = (
            Term(w, LinearLag(float(theta[j]), index[[j]]))
            for j, w in enumerate(self.further, width)
        )
        return LagTerms(self.w, backend, (Term(self.w, own), *further))
