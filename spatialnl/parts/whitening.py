"""F, which takes the disturbances u to independent errors of one variance.

With case weights v and autoregressive errors, F = diag(sqrt(v)) (I - lambda W). With a
moving average the second factor is (I - theta W)^-1. Either factor may be absent.
"""

from dataclasses import dataclass

from spatialnl.parts.errors import SpatialErrors
from spatialnl.utils.types import Array


@dataclass(frozen=True, eq=False)
class Whitening:
    """It takes a vector, or each column of a matrix."""

    errors: SpatialErrors | None
    #: The square roots of the case weights.
    root: Array | None

    def __call__(self, u: Array, transpose: bool = False) -> Array:
        """F u, or F'u."""
        if not self.errors:
            return self.weigh(u)
        if transpose:
            return self.errors.whiten(self.weigh(u), transpose=True)
        return self.weigh(self.errors.whiten(u))

    def inverse(self, e: Array, transpose: bool = False) -> Array:
        """F^-1 e, or the same for F'."""
        if not self.errors:
            return self.weigh(e, inverse=True)
        if transpose:
            return self.weigh(self.errors.colour(e, transpose=True), inverse=True)
        return self.errors.colour(self.weigh(e, inverse=True))

    def weigh(self, z: Array, inverse: bool = False) -> Array:
        """The first factor alone: each row times its `root`, or over it."""
        if self.root is None:
            return z
        return (z.T / self.root if inverse else z.T * self.root).T
