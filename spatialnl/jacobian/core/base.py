"""The interface that the back ends share: curves in rho, and operators at a slope."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from spatialnl.jacobian.core.eigenvalues import Eigenvalues, probed_eigenvalues
from spatialnl.jacobian.core.lu import Assembly, PivotedFactors
from spatialnl.jacobian.core.spectrum import Spectrum, extreme_eigenvalue, scale_rows
from spatialnl.utils.dense import times
from spatialnl.utils.types import Array, Sparse

#: Searches stop this share short of a bound, where the determinant is zero.
EDGE = 1e-6
#: Down to this share of -1/radius, the costly lower bound is not needed.
INNER = 0.9
#: The relative error of solves that serve probes and bootstraps.
COARSE = 1e-5


class Curve(ABC):
    """L(rho) = log det(I - rho W). L' is -tr(G) and L'' is -tr(GG).

    A search starts on the rough curve, and moves to `refined` ones until there
    is none.
    """

    #: Why the curve is less accurate than it should be, if it is.
    shortfall: str | None = None

    def __init__(self, jacobian: Jacobian) -> None:
        self.jacobian = jacobian
        self.upper = (1 - EDGE) * jacobian.spectrum.upper_bound
        #: A large rho: `upper`, unless that is infinite.
        self.unit = (1 - EDGE) / jacobian.spectrum.radius

    @abstractmethod
    def __call__(self, rho: Any) -> Array:
        """L, L' and L'', stacked on a new first axis."""

    def lower(self, rho: Any) -> float:
        """The least rho that a search now at `rho` may step to."""
        if np.asarray(rho).min() > -INNER * self.upper:
            return -self.upper
        return (1 - EDGE) * self.jacobian.spectrum.lower_bound

    def reach(self, rho: Any) -> tuple[Any, Any]:
        """How far one step from `rho` may go: half way to each bound."""
        return (rho + self.lower(rho)) / 2, (rho + self.upper) / 2

    def at_bound(self, rho: float) -> bool:
        """Whether `rho` lies at an end of its range, to one part in a thousand."""
        return not self.lower(rho) < rho * (1 + 1e-3) < self.upper

    def refined(self, rho: float, std_err: float) -> Curve | None:
        """A better curve, unless this one is good enough for such an estimate."""
        return None

    def next_start(self, rho: float, std_err: float) -> float:
        """Where to begin on the `refined` curve, if a search on this one ends so."""
        return rho

    def nearest(self, rho: float) -> tuple[float, float] | None:
        """If L is interpolated: the nearest rho where it is exact, and L there."""
        return None

    def describe(self, rho: float, std_err: float, copies: float = 1) -> str | None:
        """A note on the error of an inexact curve that counts `copies` times."""
        return None


class RoughCurve(Curve):
    """A guess from tr(WW) alone, close enough to say where to look.

    Its error is mostly the next term of L's series, a multiple of rho^3, which one
    exact value shows. A Newton step on that lands so near the estimate that few of the
    next exact values are wasted.
    """

    def __init__(self, jacobian: Jacobian) -> None:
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

    def next_start(self, rho: float, std_err: float) -> float:
        if self.jacobian.name != "sparse" or not 0.1 < rho * self.radius < 0.99:
            return rho
        if (exact := self.refined(rho, std_err).nearest(rho)) is None:
            return rho
        anchor, value = exact
        step = std_err**2 * 3 * (value - self(anchor)[0]) / anchor
        return float(np.clip(rho + step, *self.reach(rho)))


class Jacobian(ABC):
    """The work that depends on W alone."""

    name: str
    #: What made it, and can make it again from W and the name.
    finder: Callable[[Sparse, str], Jacobian]
    #: A step in the slope, as a share of its bound, that suits finite differences.
    step = 2e-6
    #: Whether diagonals come from probes, and so cost many solves.
    probed = False

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix
        self.n: int = matrix.shape[0]

    @cached_property
    def spectrum(self) -> Spectrum:
        """The ends of W's spectrum."""
        return Spectrum(self.matrix)

    @cached_property
    def eigenvalues(self) -> Eigenvalues:
        """For sums over all of them."""
        return probed_eigenvalues(self.spectrum)

    @cached_property
    def assembly(self) -> Assembly:
        """For SuperLU's factors, at any slope."""
        return Assembly(self.matrix)

    def rough_curve(self) -> Curve:
        """The curve on which a search for rho begins."""
        return RoughCurve(self)

    @cached_property
    def survey_curve(self) -> Curve:
        """One for a grid over the whole range, which may need to be refined."""
        return self.curve_near(0, np.inf)

    @abstractmethod
    def curve_near(self, rho: float, std_err: float) -> Curve:
        """The curve to take after the rough one has led to `rho`."""

    def accurate_curve(self, rho: float, std_err: float) -> Curve:
        """A curve that is good enough at `rho`, for an estimate of this precision."""
        curve = self.curve_near(rho, std_err)
        while (better := curve.refined(rho, std_err)) is not None:
            curve = better
        return curve

    @abstractmethod
    def at(self, slope: Array | float) -> Operator:
        """I - diag(slope) W; a scalar slope is rho."""

    @abstractmethod
    def gram_trace(self, rho: float) -> float:
        """tr(G'G)."""

    def cross_trace(self, rho: float, other: float) -> float | None:
        """tr(G'H) for G at `rho` and H at `other`, if that is quicker than probes."""
        return None

    def lag(self, b: Array) -> Array:
        """W b."""
        return times(self.matrix, b)

    def gain(self, slope: Array | float) -> float:
        """The spectral radius of diag(slope) W, or a bound on it that is below 1.

        An equilibrium is stable when this is under 1.
        """
        bound = float(np.abs(slope).max()) * self.spectrum.radius
        if bound < 1 or not np.ndim(slope):
            return bound
        return extreme_eigenvalue(scale_rows(self.matrix, slope), "LM")

    def __reduce__(self) -> tuple[Any, ...]:
        # Factors do not pickle; a worker finds or rebuilds them through its cache.
        return self.finder, (self.matrix, self.name)


class Operator(ABC):
    """J = I - diag(slope) W at one slope, with V its inverse."""

    def __init__(self, jacobian: Jacobian, slope: Array | float) -> None:
        self.jacobian = jacobian
        self.slope = slope

    @property
    def _of_links(self) -> Array:
        """The values of diag(slope) W."""
        return scale_rows(self.jacobian.matrix, self.slope).data

    @cached_property
    def _factors(self) -> Any:
        return PivotedFactors(self.jacobian.assembly, self._of_links)

    def solve(self, b: Array, transpose: bool = False) -> Array:
        """V b, or V' b, for a vector or a matrix of columns."""
        return self._factors.solve(b, transpose)

    def logdet(self) -> float:
        """log |det J|."""
        return self._factors.logdet

    @abstractmethod
    def feedback(self) -> Array:
        """diag(W V): how much of a unit's own shock returns through its lag."""

    @abstractmethod
    def durbin_feedback(self) -> Array:
        """diag(V W): how much of a shock sent to its neighbours returns to a unit."""

    def inverse_diagonal(self) -> Array:
        """diag(V)."""
        return 1 + self.slope * self.feedback()

    def coarse(self, tolerance: float = COARSE) -> Operator:
        """One that may be cheaper: solves to `tolerance`, diagonals only for sums."""
        return self

    def lagged(self, b: Array) -> Array:
        """G b."""
        return self.jacobian.lag(self.solve(b))

    def nearby(self, direction: Array | float) -> tuple[Operator, float]:
        """The operator a small step along `direction`, and the size of that step."""
        reach = float(np.abs(direction).max()) * self.jacobian.spectrum.radius
        step = self.jacobian.step / (reach or 1)
        return self.moved_to(self.slope + step * direction), step

    def feedback_gradient(self, directions: Array) -> Array:
        """How `feedback` moves along each column b of slopes: diag(G diag(b) G)."""
        stepped = (self.nearby(direction) for direction in directions.T)
        found = [(moved.feedback() - self.feedback()) / step for moved, step in stepped]
        return np.array(found).T

    def moved_to(self, slope: Array | float) -> Operator:
        """One like it at another slope, whose difference from it is smooth."""
        return self.jacobian.at(slope)
