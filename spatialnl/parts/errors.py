"""The forms that spatial dependence takes in the errors u."""

from dataclasses import dataclass
from functools import cached_property

from spatialnl.jacobian import Jacobian, Operator, get_jacobian
from spatialnl.utils.dense import times
from spatialnl.utils.types import Array, Sparse


@dataclass(eq=False)
class SpatialErrors:
    """Errors u from innovations e: (I - lambda W) u = e, or u = (I - theta W) e.

    W is the errors' own, if they have one. It is held with the name of a back end, so
    that this pickles without the factors.
    """

    w: Sparse
    backend: str
    coefficient: float
    moving_average: bool

    @property
    def jacobian(self) -> Jacobian:
        """The back end for W."""
        return get_jacobian(self.w, self.backend)

    @property
    def name(self) -> str:
        """Of the coefficient, in `params`."""
        return "theta" if self.moving_average else "lambda"

    @property
    def sign(self) -> int:
        """log det F is this times log det(I - coefficient W)."""
        return -1 if self.moving_average else 1

    def at(self, coefficient: float) -> SpatialErrors:
        """The same form with another coefficient."""
        return SpatialErrors(
            self.w, self.backend, float(coefficient), self.moving_average
        )

    @cached_property
    def operator(self) -> Operator:
        """I - coefficient W."""
        return self.jacobian.at(self.coefficient)

    def __getstate__(self) -> dict:
        return {k: v for k, v in vars(self).items() if k != "operator"}

    def _apply(self, x: Array, inverse: bool, transpose: bool) -> Array:
        if inverse:
            return self.operator.solve(x, transpose)
        if self.moving_average and not transpose:
            return x - self.coefficient * self.operator.jacobian.lag(x)
        return x - self.coefficient * times(self.w, x, transpose)

    def colour(self, e: Array, transpose: bool = False) -> Array:
        """u from e."""
        return self._apply(e, not self.moving_average, transpose)

    def whiten(self, u: Array, transpose: bool = False) -> Array:
        """e from u."""
        return self._apply(u, self.moving_average, transpose)

    def regressor(self, u: Array) -> Array:
        """Minus the derivative of e in the coefficient: what Wy is to rho."""
        if self.moving_average:
            return -self.whiten(times(self.w, self.whiten(u)))
        return times(self.w, u)
