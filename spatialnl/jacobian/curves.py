"""log det(I - rho W) as a cheap function of rho, with two derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial import chebyshev

from spatialnl.utils.types import Array

if TYPE_CHECKING:
    from spatialnl.jacobian.base import Jacobian

#: Searches stop this share short of a bound, where the determinant is zero.
EDGE = 1e-6
#: Down to this share of -1/radius, the costly lower bound is not needed.
_INNER = 0.9


class Curve(ABC):
    """L(rho) = log det(I - rho W). L' is -tr(G) and L'' is -tr(GG).

    A search starts on the rough curve, and moves to `refined` ones until there
    is none.
    """

    #: Why the curve is less accurate than it should be, if it is.
    shortfall: str | None = None

    def __init__(self, jacobian: "Jacobian") -> None:
        self.jacobian = jacobian
        self.upper = (1 - EDGE) * jacobian.spectrum.upper_bound
        #: A large rho: `upper`, unless that is infinite.
        self.unit = (1 - EDGE) / jacobian.spectrum.radius

    @abstractmethod
    def __call__(self, rho: Any) -> Array:
        """L, L' and L'', stacked on a new first axis."""

    def lower(self, rho: Any) -> float:
        """The least rho that a search now at `rho` may step to."""
        if np.min(rho) > -_INNER * self.upper:
            return -self.upper
        return (1 - EDGE) * self.jacobian.spectrum.lower_bound

    def reach(self, rho: Any) -> tuple[Any, Any]:
        """How far one step from `rho` may go: half way to each bound."""
        return (rho + self.lower(rho)) / 2, (rho + self.upper) / 2

    def at_bound(self, rho: float) -> bool:
        """Whether `rho` lies at an end of its range, to one part in a thousand."""
        return not self.lower(rho) < rho * (1 + 1e-3) < self.upper

    def refined(self, rho: float, std_err: float) -> "Curve | None":
        """A better curve, unless this one is good enough for such an estimate."""
        return None

    def describe(self, rho: float, std_err: float) -> str | None:
        """A note on the error of an inexact curve."""
        return None


class RoughCurve(Curve):
    """A guess from tr(WW) alone, close enough to say where to look."""

    def __init__(self, jacobian: "Jacobian") -> None:
        super().__init__(jacobian)
        self.radius = jacobian.spectrum.radius
        self.mass = jacobian.spectrum.trace_of_square

    def __call__(self, rho: Any) -> Array:
        root = np.sqrt(1 - (rho * self.radius) ** 2)
        return -self.mass * np.array([rho**2 / (1 + root), rho / root, root**-3])

    def lower(self, rho: Any) -> float:
        return -self.upper

    def refined(self, rho: float, std_err: float) -> Curve:
        return self.jacobian.curve_near(rho, std_err)


class EigenCurve(Curve):
    """Ord's sum over the eigenvalues."""

    def __init__(self, jacobian: "Jacobian", eigenvalues: Array) -> None:
        super().__init__(jacobian)
        self.eigenvalues = eigenvalues

    def __call__(self, rho: Any) -> Array:
        gap = 1 - np.multiply.outer(rho, self.eigenvalues)
        ratio = self.eigenvalues / gap
        sums = [np.log(np.abs(gap)).sum(-1), -ratio.sum(-1), -(ratio * ratio).sum(-1)]
        return np.array(sums).real


class PanelCurve(Curve):
    """Chebyshev interpolation of exact values, to about ten digits.

    In t = atanh(rho), rho being scaled to its range, L is analytic in a strip, so
    panels of one width serve right up to the bounds. They are filled on demand,
    and their fixed places make the answer independent of earlier calls.
    """

    _WIDTH = 1.2

    def __init__(self, jacobian: "Jacobian", exact: Callable[[float], float]) -> None:
        super().__init__(jacobian)
        self._exact = exact
        # Complex eigenvalues halve the strip.
        self._nodes = 19 if jacobian.spectrum.balance is None else 13
        self._panels: dict[tuple[float, int], Array] = {}

    def __call__(self, rho: Any) -> Array:
        flat = np.atleast_1d(np.asarray(rho, dtype=float))
        spectrum = self.jacobian.spectrum
        high = 1 / spectrum.radius
        far = flat < -_INNER * high
        low = np.where(far, spectrum.lower_bound if far.any() else -high, -high)
        place = 0.5 * np.log((flat - low) / (high - flat)) / self._WIDTH
        panel = np.floor(place).astype(int)
        angle = np.arccos(2 * (place - panel) - 1)
        basis = np.cos(np.outer(angle, np.arange(self._nodes)))
        out = np.empty((len(flat), 3))
        for key in set(zip(low.tolist(), panel.tolist(), strict=True)):
            if key not in self._panels:
                self._panels[key] = self._fill(*key, high)
            here = (low == key[0]) & (panel == key[1])
            out[here] = basis[here] @ self._panels[key]
        left, right = 1 / (flat - low), 1 / (high - flat)
        dt, ddt = (left + right) / 2, (right**2 - left**2) / 2
        value, first, second = out.T
        terms = np.array([value, first * dt, second * dt**2 + first * ddt])
        return terms.reshape(3, *np.shape(rho))

    def _fill(self, low: float, panel: int, high: float) -> Array:
        x = chebyshev.chebpts2(self._nodes)
        t = (panel + (x + 1) / 2) * self._WIDTH
        rho = (high + low) / 2 + (high - low) / 2 * np.tanh(t)
        values = [self._exact(r) for r in rho]
        series = np.linalg.solve(chebyshev.chebvander(x, self._nodes - 1), values)
        derivatives = [chebyshev.chebder(series, m, 2 / self._WIDTH) for m in range(3)]
        return np.column_stack([np.pad(d, (0, m)) for m, d in enumerate(derivatives)])
