"""y = f(Wy) + g + error as a process that can be solved for y."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialnl.exceptions import EquilibriumError
from spatialnl.jacobian import Jacobian, get_jacobian
from spatialnl.parts.errors import SpatialErrors
from spatialnl.parts.lags import Lag, LinearLag
from spatialnl.utils.types import Array, Sparse

_TOLERANCE = 1e-12


@dataclass(eq=False)
class Process:
    """All that generates y from innovations. `trend` is g(X)."""

    w: Sparse
    backend: str
    lag: Lag
    trend: Array
    errors: SpatialErrors | None = None

    @property
    def jacobian(self) -> Jacobian:
        """The back end for W, found by name so that this pickles without factors."""
        return get_jacobian(self.w, self.backend)

    def outcome(self, innovations: Array, root: Array | None = None) -> Array:
        """y for a vector of innovations, or for each column, over any `root`."""
        innovations = innovations if root is None else (innovations.T / root).T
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
