"""The exact likelihood of y = f(Wy) + X b + u, as a quadratic model around a point.

f is written in the B-spline weights c of its slope. The slope then lies between the
least and the greatest c, so a box on c keeps the lag a contraction: the equilibrium
is unique and stable. Equal c are the linear SAR, and the penalty is on their steps.

The spatial parameters here are the first c, the steps after it, and then any lambda.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from spatialnl.estimation.concentrated import gaussian_loglike
from spatialnl.estimation.correction import corrected_logdet, curve_value
from spatialnl.estimation.feedback import Feedback
from spatialnl.jacobian import Curve, Jacobian, Operator
from spatialnl.parts.errors import SpatialErrors
from spatialnl.parts.gls import GLSTransform
from spatialnl.parts.lags import SplineLag, cubic_knots
from spatialnl.utils.linalg import columns, r_factor, solve_upper, upper_factor
from spatialnl.utils.types import Array
from spatialnl.weights.matched import is_island


def slope_basis(wy: Array, size: int, centred: bool) -> tuple[Array, Array]:
    """Knots, and the map from slope weights to the B-spline weights of f.

    The level makes mean(f) = mean(f') mean(Wy) if `centred`, and f(0) = 0 if not.
    Either way equal weights give f(u) = rho u.
    """
    knots = cubic_knots(wy, size - 2)
    rises = (knots[4:-1] - knots[1:-4]) / 3
    basis = np.tri(len(rises) + 1, len(rises), -1) * rises
    raw = SplineLag(knots, basis, rises, rises)
    if not centred:
        return knots, basis - raw.value_gradient(np.zeros(1))
    level = raw.value_gradient(wy).mean(axis=0)
    return knots, basis - level + wy.mean() * raw.slope_gradient(wy).mean(axis=0)


class SplineLagData:
    """What does not change in a fit. `gls` gives the form of any spatial errors."""

    def __init__(
        self,
        y: Array,
        x: Array,
        lag: SplineLag,
        jacobian: Jacobian,
        gls: GLSTransform,
    ) -> None:
        self.y, self.x, self.jacobian, self.gls = y, x, jacobian, gls
        self.n, self.k, self.size = gls.df, x.shape[1], lag.basis.shape[1]
        self.wy, self._lag = jacobian.matrix @ y, lag
        self._first: Operator | None = None
        self.linked = ~is_island(jacobian.matrix)
        #: Each step's share in f and in its slope, by unit.
        self.values = self.basis(self.wy)
        self.shares = lag.slope_gradient(self.wy) @ np.tri(self.size)

    def operator(self, slope: Array) -> Operator:
        """At `slope`. Probed diagonals keep their probes until the slope steepens."""
        first, edge = self._first, self.jacobian.spectrum.upper_bound
        if first and edge - np.abs(slope).max() > 0.7 * (
            edge - np.abs(first.slope).max()
        ):
            return first.moved_to(slope)
        self._first = self.jacobian.at(slope).coarse() if self.jacobian.probed else None
        return self._first or self.jacobian.at(slope)

    def basis(self, u: Array) -> Array:
        """Each step's share in f(u)."""
        return self._lag.value_gradient(u) @ np.tri(self.size)

    @cached_property
    def rows(self) -> Array:
        """X, f's basis and y, as independent errors would have them whitened."""
        return self.gls.with_errors(None)(columns(self.x, self.values, self.y))

    @cached_property
    def r(self) -> Array:
        """The R factor of `rows`."""
        return r_factor(self.rows)


@dataclass(frozen=True, eq=False)
class Point:
    """The likelihood at b and the spatial parameters, in `params`."""

    data: SplineLagData
    params: Array
    scale: float
    error_curve: Curve | None = None

    @property
    def spatial(self) -> Array:
        """The spatial parameters."""
        return self.params[self.data.k :]

    @cached_property
    def gls(self) -> GLSTransform:
        """The GLS transform here."""
        gls = self.data.gls
        return gls.at(self.params[-1]) if gls.errors else gls

    @property
    def errors(self) -> SpatialErrors | None:
        """The errors' dependence here."""
        return self.gls.errors

    @cached_property
    def operator(self) -> Operator:
        """I - diag(f')W."""
        return self.data.operator(self.data.shares @ self.spatial[: self.data.size])

    @cached_property
    def feedback(self) -> Feedback:
        """That of all the spatial parameters."""
        return Feedback(self.operator, self.gls, self.data.shares)

    @cached_property
    def rows(self) -> Array:
        """The regressors, and then a response that they leave the innovations of."""
        data = self.data
        if not self.errors:
            return data.rows
        rows = columns(data.x, data.values, data.y)
        own = self.gls.error_regressor(rows @ np.append(-self.params[:-1], 1))
        rows = self.gls(rows)
        return columns(rows[:, :-1], own, rows[:, -1] + self.params[-1] * own)

    @cached_property
    def r(self) -> Array:
        """The R factor of `rows`."""
        return r_factor(self.rows) if self.errors else self.data.r

    @cached_property
    def innovations(self) -> Array:
        """e."""
        return self.rows @ np.append(-self.params, 1)

    def sse(self, params: Array) -> float:
        """The sum of squared innovations at `params` nearby."""
        return float(np.sum((self.r @ np.append(-params, 1)) ** 2))

    def loglike(self) -> float:
        """With no penalty, and the variance at its best."""
        at, gls = self.operator, self.gls
        value = corrected_logdet(at.logdet(), at.jacobian, at.slope, gls)
        if self.error_curve:
            value += curve_value(self.error_curve, self.params[-1], gls)
        return value + gaussian_loglike(self.sse(self.params), gls)

    def pull(self) -> Array:
        """The score less that of least squares: -B'(Wy)' diag(GM), for the lag."""
        pull = -self.feedback.diagonal @ self.data.shares
        if self.error_curve:
            pull = np.append(pull, self.error_curve(self.params[-1])[1])
        return pull

    def stiffness(self, moves: Array) -> Array:
        """Minus the Hessian, less that of least squares. `moves` are the lag's."""
        lag = moves.T @ self.data.shares
        if not self.error_curve:
            return (lag + lag.T) / 2
        return self._with_errors(lag, -self.error_curve(self.params[-1])[2])

    def _with_errors(self, lag: Array, own: float) -> Array:
        """lambda multiplies f in e, which adds a cross term."""
        assert self.errors is not None
        data, k, r = self.data, self.data.k, self.r
        apart = data.values - data.x @ solve_upper(r[:k, :k], r[:k, k:-2])
        both = linalg.block_diag(lag, own)
        pulled = self.errors.w.T @ self.gls.whitening.weigh(self.innovations)
        both[-1, :-1] = (
            2 * pulled @ self.gls.annihilator.before_lagging(apart) / self.scale
        )
        return (both + both.T) / 2

    def information(self, moves: Array, axes: Array) -> Array:
        """The observed information along `axes`, with the variance concentrated out."""
        pull = self.pull()
        spatial = self.stiffness(moves) - 2 * np.outer(pull, pull) / self.data.n
        return self._with_least_squares(spatial, axes)

    def _with_least_squares(self, spatial: Array, axes: Array) -> Array:
        root = self.r[:-1, :-1] @ axes
        return root.T @ root / self.scale + np.pad(spatial, (self.data.k, 0))

    def steering(self, working: Array, moves: Array, penalty: Array) -> Array:
        """The R factor to step by: that on which the smoothness was chosen."""
        return working

    def working_triangle(self, stiffness: Array) -> Array:
        """An R factor whose least squares maximise the quadratic model."""
        r, spatial = self.r.copy(), slice(self.data.k, -1)
        block = r[spatial, spatial]
        right = block.T @ r[spatial, -1]
        right += self.scale * (self.pull() + stiffness @ self.spatial)
        gram = block.T @ block + self.scale * stiffness
        sizes = np.sqrt(np.abs(np.diag(gram))) + 1e-150
        values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
        # Where the model is not concave it is made so, with the same slope here.
        root = (vectors * np.sqrt(np.maximum(np.abs(values), 1e-12))).T * sizes
        right += (root.T @ root - gram) @ self.spatial
        r[spatial, spatial] = upper_factor(root)
        r[spatial, -1] = np.linalg.solve(r[spatial, spatial].T, right)
        r[-1, -1] = 0
        return r
