"""y = f(Wy) + g + error as a process that can be solved for y."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialnl.exceptions import EquilibriumError
from spatialnl.jacobian import Jacobian, Operator, get_jacobian
from spatialnl.parts.lags import Lag, LinearLag
from spatialnl.utils.types import Array, Sparse

_TOLERANCE = 1e-12


class _OnWeights:
    """Holds W and the name of a back end, so it pickles without the factors."""

    w: Sparse
    backend: str

    @property
    def jacobian(self) -> Jacobian:
        """The back end for this W."""
        return get_jacobian(self.w, self.backend)


@dataclass(eq=False)
class SpatialErrors(_OnWeights):
    """Errors u from innovations e: (I - lambda M) u = e, or u = (I - theta M) e."""

    w: Sparse
    backend: str
    coefficient: float
    moving_average: bool

    @cached_property
    def _operator(self) -> Operator:
        return self.jacobian.at(self.coefficient)

    def __getstate__(self) -> dict:
        return {k: v for k, v in vars(self).items() if k != "_operator"}

    def _apply(self, x: Array, inverse: bool, transpose: bool) -> Array:
        if inverse:
            return self._operator.solve(x, transpose)
        return x - self.coefficient * ((self.w.T if transpose else self.w) @ x)

    def colour(self, e: Array, transpose: bool = False) -> Array:
        """u from e."""
        return self._apply(e, not self.moving_average, transpose)

    def whiten(self, u: Array, transpose: bool = False) -> Array:
        """e from u."""
        return self._apply(u, self.moving_average, transpose)


@dataclass(eq=False)
class Process(_OnWeights):
    """All that generates y from innovations. `trend` is g(X)."""

    w: Sparse
    backend: str
    lag: Lag
    trend: Array
    errors: SpatialErrors | None = None

    def outcome(self, innovations: Array) -> Array:
        """y for a vector of innovations, or for each column of a matrix."""
        u = self.errors.colour(innovations) if self.errors else innovations
        return self.equilibrium((u.T + self.trend).T)

    def instability(self, wy: Array) -> str | None:
        """Why the equilibrium with this lag of y is not stable, if it is not."""
        slope = self.lag.slope(wy)
        if not np.any(slope):
            return None
        jacobian = self.jacobian
        gain = jacobian.gain(slope)
        if gain < 1:
            return None
        if isinstance(self.lag, LinearLag):
            low, high = jacobian.spectrum.lower_bound, jacobian.spectrum.upper_bound
            if low < slope < high:
                return None
            return f"rho = {slope:.4g} is outside its range, {low:.4g} to {high:.4g}"
        return f"diag(f'(Wy)) W has a spectral radius of {gain:.3g}, not under 1"

    def logdet(self, wy: Array) -> float:
        """The log Jacobian of the innovations in y; minus infinity if unstable."""
        slope, value = self.lag.slope(wy), 0.0
        if self.instability(wy):
            return -np.inf
        if isinstance(slope, np.ndarray):
            value = self.jacobian.at(slope).logdet()
        elif slope:
            value = self.jacobian.accurate_curve(slope, len(wy) ** -0.5)(slope)[0]
        if errors := self.errors:
            own = Process(errors.w, errors.backend, LinearLag(errors.coefficient), wy)
            part = own.logdet(wy)
            value += -part if errors.moving_average and part > -np.inf else part
        return float(value)

    def equilibrium(self, shift: Array, start: Array | None = None) -> Array:
        """The stable y for which y = f(Wy) + shift."""
        if isinstance(self.lag, LinearLag):
            self._require_stable(shift)
            return (
                self.jacobian.at(self.lag.rho).solve(shift) if self.lag.rho else shift
            )
        if shift.ndim == 2:
            return np.column_stack([self.equilibrium(s, start) for s in shift.T])
        with np.errstate(all="ignore"):
            y = self._iterate(shift, shift if start is None else start)
        self._require_stable(self.w @ y)
        return y

    def _require_stable(self, wy: Array) -> None:
        if cause := self.instability(wy):
            raise EquilibriumError(
                f"The model has no stable equilibrium: {cause}. The lag must be "
                "flatter; SAR by maximum likelihood and NonlinearSAR keep it so."
            )

    def _iterate(self, shift: Array, y: Array) -> Array:
        """Plain iteration, which only stable points attract; Newton when it is slow."""

        def gap(y: Array) -> Array:
            return self.lag.value(self.w @ y) + shift - y

        step = gap(y)
        for count in range(1, 3001):
            size = np.abs(step).max()
            if not size < 1e100:
                break
            if size <= _TOLERANCE * max(np.abs(y).max(), np.abs(shift).max()):
                return y + step
            y = y + step if count % 100 else self._newton(y, step, gap)
            step = gap(y)
        raise EquilibriumError(
            "No stable equilibrium was found: iterating y = f(Wy) + g(X) + error "
            f"{'does not settle' if size < 1e100 else 'diverges'}. One exists if the "
            "slope of f stays within the bounds on rho; continue f by its tangents "
            "where it is steeper."
        )

    def _newton(self, y: Array, step: Array, gap: Callable[[Array], Array]) -> Array:
        for _ in range(20):
            try:
                trial = y + self.jacobian.at(self.lag.slope(self.w @ y)).solve(step)
            except EquilibriumError:
                break
            after = gap(trial)
            if not np.abs(after).max() < 0.5 * np.abs(step).max():
                break
            y, step = trial, after
        return y
