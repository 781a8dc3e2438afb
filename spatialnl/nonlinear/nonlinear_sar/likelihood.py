"""The exact likelihood of y = f(Wy) + X b + u, and its quadratic model at a point.

    l = log det(I - diag(f'(Wy)) W) + log det F - n/2 log(s^2) - e'e / (2 s^2),
    e = M F (y - X b - B theta),    B = the spline basis at Wy.

With fixed effects, n becomes tr(M) and the log-determinants are corrected for them.

f is written in the B-spline weights c of its slope. The slope then lies between the
least and the greatest c. As W is non-negative, a box on c keeps the lag a contraction:
the equilibrium is unique and stable. theta holds the first c and then the steps between
them. Steps of zero are the linear SAR, and the penalty is on the steps.

The parameters are b, and then the "spatial" ones: theta and any lambda. The likelihood
is least squares plus the log-determinants, and only those need the back end.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from spatialnl.estimation.concentrated import gaussian_loglike
from spatialnl.estimation.correction import corrected_logdet, curve_value
from spatialnl.estimation.feedback import Feedback
from spatialnl.estimation.working import working_r
from spatialnl.jacobian import Curve, Jacobian, Operator
from spatialnl.parts.derivative import OneTermDerivative
from spatialnl.parts.gls import GLSTransform
from spatialnl.parts.lags import SplineLag, cubic_knots
from spatialnl.utils.linalg import columns, r_factor, solve_upper
from spatialnl.utils.types import Array

#: Probes are kept while the slope retains this share of its distance from instability.
_KEEP_PROBES = 0.7


def slope_basis(wy: Array, size: int, centred: bool) -> tuple[Array, Array]:
    """Knots, and the map from slope weights to the B-spline weights of f.

    The level makes mean(f) = mean(f') mean(Wy) if `centred`, and f(0) = 0 if not.
    Either way equal weights give f(u) = rho u. A model is centred if a constant or
    effects can take up the level.
    """
    knots = cubic_knots(wy, size - 2)
    # Successive weights of a cubic spline differ by c_i (t_(i+4) - t_(i+1)) / 3.
    rises = (knots[4:-1] - knots[1:-4]) / 3
    basis = np.tri(len(rises) + 1, len(rises), -1) * rises
    raw = SplineLag(knots, basis, coefficients=np.zeros(size), index=np.arange(size))
    if not centred:
        return knots, basis - raw.value_gradient(np.zeros(1))
    level = raw.value_gradient(wy).mean(axis=0)
    return knots, basis - level + wy.mean() * raw.slope_gradient(wy).mean(axis=0)


class SplineLagData:
    """What does not change in a fit. `gls` gives the form of any spatial errors."""

    def __init__(
        self, y: Array, x: Array, lag: SplineLag, jacobian: Jacobian, gls: GLSTransform
    ) -> None:
        self.y, self.x, self.jacobian, self.gls = y, x, jacobian, gls
        #: The numbers of columns in X and in B.
        self.k, self.size = x.shape[1], lag.basis.shape[1]
        #: f with theta for its coefficients: the weights c are theta's running sums.
        self.spline = replace(lag, basis=lag.basis @ np.tri(self.size))
        self.wy = jacobian.matrix @ y
        #: B and B', so that f(Wy) = B theta and f'(Wy) = B' theta.
        self.basis = self.spline.value_gradient(self.wy)
        self.basis_slopes = self.spline.slope_gradient(self.wy)
        self._probed: Operator | None = None

    def multiplier(self, theta: Array) -> Operator:
        """K at theta.

        A back end that probes its diagonals keeps the same probes from point to point,
        so that the score is smooth. It takes more once the slope is much steeper.
        """
        slope, last = self.basis_slopes @ theta, self._probed
        if not self.jacobian.probed:
            return self.jacobian.at(slope)
        bound = self.jacobian.spectrum.upper_bound
        margin = bound - np.abs(slope).max()
        if last and margin > _KEEP_PROBES * (bound - np.abs(last.slope).max()):
            return last.moved_to(slope)
        self._probed = self.jacobian.at(slope).coarse()
        return self._probed

    @cached_property
    def transformed(self) -> Array:
        """M F [X, B, y], where the errors are not spatial."""
        return self.gls.with_errors(None)(columns(self.x, self.basis, self.y))

    @cached_property
    def r(self) -> Array:
        """The R factor of `transformed`."""
        return r_factor(self.transformed)


@dataclass(frozen=True, eq=False)
class Point:
    """The likelihood at `params`, with `scale` as s^2."""

    data: SplineLagData
    params: Array
    scale: float
    #: log det(I - lambda W) as a function of lambda, if the errors are spatial.
    error_curve: Curve | None = None

    @property
    def spatial(self) -> Array:
        """theta, and any lambda."""
        return self.params[self.data.k :]

    @cached_property
    def gls(self) -> GLSTransform:
        """M F at this lambda."""
        gls = self.data.gls
        return gls.at(self.params[-1]) if gls.errors else gls

    @cached_property
    def multiplier(self) -> Operator:
        """K = (I - diag(f')W)^-1."""
        return self.data.multiplier(self.spatial[: self.data.size])

    @cached_property
    def feedback(self) -> Feedback:
        """The traces of the estimating equation."""
        derivative = OneTermDerivative(self.multiplier, self.data.basis_slopes)
        return Feedback(derivative, self.gls)

    @cached_property
    def regression(self) -> Array:
        """[Z, t], such that e = t - Z params here, and to first order nearby.

        Z is M F [X, B]. Under spatial errors it ends with v = -de / d lambda, and t is
        M F y + lambda v, as in a Gauss-Newton step.
        """
        data = self.data
        if not self.gls.errors:
            return data.transformed
        raw = columns(data.x, data.basis, data.y)
        v = self.gls.error_regressor(raw @ np.append(-self.params[:-1], 1))
        transformed = self.gls(raw)
        return columns(transformed[:, :-1], v, transformed[:, -1] + self.params[-1] * v)

    @cached_property
    def r(self) -> Array:
        """The R factor of `regression`."""
        return r_factor(self.regression) if self.gls.errors else self.data.r

    @cached_property
    def innovations(self) -> Array:
        """e."""
        return self.regression @ np.append(-self.params, 1)

    def sse(self, params: Array) -> float:
        """e'e at `params` nearby."""
        return float(np.sum((self.r @ np.append(-params, 1)) ** 2))

    def loglike(self) -> float:
        """With no penalty, and the variance at its best."""
        k, gls = self.multiplier, self.gls
        value = corrected_logdet(k.logdet(), k.jacobian, k.slope, gls)
        if self.error_curve:
            value += curve_value(self.error_curve, self.params[-1], gls)
        return value + gaussian_loglike(self.sse(self.params), gls)

    def score_correction(self) -> Array:
        """The spatial parameters' score less Z'e / s^2: -tr(MH) for each."""
        correction = -self.feedback.lag_diagonals.sum(axis=0)
        if self.error_curve:
            correction = np.append(correction, self.error_curve(self.params[-1])[1])
        return correction

    def information_correction(self, diagonal_gradient: Array) -> Array:
        """Their information less Z'Z / s^2: tr(M H_j H_k) for each two of theta.

        Column j of `diagonal_gradient` is tr(M H_j)'s gradient in each row's slope.
        It is costly, so the solver may pass one from a point nearby. With effects the
        product is not quite symmetric, and its symmetric part is kept.
        """
        of_theta = diagonal_gradient.T @ self.data.basis_slopes
        if not self.error_curve:
            return (of_theta + of_theta.T) / 2
        return self._with_lambda(of_theta, -self.error_curve(self.params[-1])[2])

    def _with_lambda(self, of_theta: Array, of_lambda: float) -> Array:
        """Both blocks, and their cross term e' diag(root) W B / s^2.

        B is taken net of X, since b follows theta. The like term for b, e'WX / s^2,
        has a mean of zero and is left out, as is any change of tr(MH) with lambda.
        """
        assert self.gls.errors is not None
        data, k, r = self.data, self.data.k, self.r
        net_of_x = data.basis - data.x @ solve_upper(r[:k, :k], r[:k, k:-2])
        lagged_e = self.gls.errors.w.T @ self.gls.whitening.weigh(self.innovations)
        cross = lagged_e @ self.gls.annihilator.before_lagging(net_of_x) / self.scale
        both = linalg.block_diag((of_theta + of_theta.T) / 2, of_lambda)
        both[-1, :-1] = both[:-1, -1] = cross
        return both

    def information(self, diagonal_gradient: Array, axes: Array) -> Array:
        """The observed information along `axes`, with the variance concentrated out.

        That takes away 2 g g' / df, with g the `score_correction`. It holds at an
        optimum within the box, and the model warns of one on its edge.
        """
        traces = self.score_correction()
        through_scale = 2 * np.outer(traces, traces) / self.gls.df
        correction = self.information_correction(diagonal_gradient) - through_scale
        return self._least_squares_plus(correction, axes)

    def _least_squares_plus(self, correction: Array, axes: Array) -> Array:
        # `axes` leave the spatial parameters as they are, and so the correction too.
        root = self.r[:-1, :-1] @ axes
        return root.T @ root / self.scale + np.pad(correction, (self.data.k, 0))

    def working_r(self, information_correction: Array) -> Array:
        """The R factor of a regression whose least squares are a Newton step."""
        score, information = self.score_correction(), information_correction
        return working_r(
            self.r, self.spatial, self.scale * score, self.scale * information
        )

    def step_r(self, working: Array, diagonal_gradient: Array, penalty: Array) -> Array:
        """The `working_r` to step by. For a likelihood it is `working` itself."""
        return working
