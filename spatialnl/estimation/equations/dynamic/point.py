"""The estimating equation of a dynamic panel, which is free of Nickell bias.

It is that of `feedback.py`, with last period's y and Wy among the lag's regressors Z:

    X'F'Me = 0,    Z_j'F'Me = tr(V M H_j),

where F whitens by any case weights, M sweeps out the effects, e = MFu, H_j is the
derivative of FZ_j in Fu, and the diagonal V holds the errors' variances. The right side
is the mean that the left has, from feedback in space and from the effects in time. It
needs no assumption on the first period. A diagonal penalty S takes S times the
coefficients from the left sides.

For a linear lag without W this is the adjusted profile score of Dhaene and Jochmans,
"Likelihood inference in an autoregression with fixed effects". The coefficients of Z
are theta, of length p: those of the terms within a period, then tau, and then any eta.
X has k columns, and their coefficients b are profiled out. s^2 is the mean variance.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialnl.estimation.concentrated import Parabola, check_identified
from spatialnl.estimation.correction import corrected
from spatialnl.estimation.equations.dynamic.balanced import BalancedTraces, is_balanced
from spatialnl.estimation.equations.dynamic.traces import GeneralTraces, LagTraces
from spatialnl.estimation.equations.dynamic.variances import (
    OneVariance,
    PeriodVariances,
    RowVariances,
)
from spatialnl.estimation.lag_data import LagData
from spatialnl.estimation.smoothness import penalize
from spatialnl.estimation.working import working_r
from spatialnl.exceptions import InputError
from spatialnl.parts.dynamics import DynamicLag
from spatialnl.parts.gls import GLSTransform
from spatialnl.utils.linalg import (
    independent_columns,
    r_factor,
    solve_upper,
)
from spatialnl.utils.types import Array


class DynamicSides:
    """What the equation on `data` needs at every theta: its columns, V and the traces.

    If not ``data.gls.corrected``, last period's values count as exogenous. With
    `robust`, V changes over time; and unless the lag has one rho, from row to row.
    """

    def __init__(self, data: LagData, robust: bool) -> None:
        assert data.form.timeline is not None
        form = data.form
        self.data, self.timeline, self.k = data, data.form.timeline, data.k
        #: M F. The terms within a period are corrected, even if tau and eta are not.
        self.gls = replace(data.gls, corrected=True)
        #: M F [X, Z, y], and its R factor.
        self.table, self.r = data.transformed, data.r
        #: A mask of the theta that have a right side. tau and eta may lack one.
        self.corrects = (np.arange(form.size) < form.current_size) | data.gls.corrected
        self._has_one_rho = replace(form, timeline=None).is_one_rho
        #: The map from the squared residuals to the diagonal of V.
        self.variances = OneVariance(self.gls)
        if robust:
            kind = PeriodVariances if self._has_one_rho else RowVariances
            self.variances = kind(self.gls, self.timeline.period)

    @cached_property
    def uncorrected_fit(self) -> tuple[Array, float]:
        """A start for theta, and the standard error of its rho, or 0 if it has none.

        It is the likelihood's fit of rho Wy and the time lags, as if those were
        exogenous. Any other coefficients of the lag are zero.
        """
        k, current = self.k, self.data.form.current_size
        past = range(k + current, len(self.r) - 1)
        # The first of the lag's regressors is Wy itself, whatever its form.
        wy = [k] if current else []
        r = r_factor(self.r[:, [*range(k), *past, *wy, -1]])
        if not independent_columns(r)[k : k + len(past)].all():
            raise InputError(
                "Last period's y or Wy is collinear with the regressors or the "
                "effects. Remove the term that holds it: dynamic= adds it itself."
            )
        check_identified(r, "the response", bool(current))
        if not current:
            return solve_upper(r[:-1, :-1], r[:-1, -1])[k:], 0.0
        parabola = Parabola.from_r_factor(r)
        curve = corrected(self.data.jacobian.rough_curve(), self.gls)
        rho = float(parabola.best(self.gls.df, curve))
        linear = solve_upper(r[:-2, :-2], r[:-2, -1] - rho * r[:-2, -2])
        theta = np.concatenate([[rho], np.zeros(current - 1), linear[k:]])
        return theta, parabola.std_err(rho, self.gls.df, curve)

    @cached_property
    def traces(self) -> BalancedTraces | GeneralTraces:
        """What finds the traces: W's eigenvalues if those serve, or else solves."""
        if not (self._has_one_rho and is_balanced(self.timeline, self.gls)):
            return GeneralTraces(self.data.y, self.timeline, self.gls)
        std_err = self.uncorrected_fit[1]
        return BalancedTraces(self.data.form, self.data.backend, self.gls, std_err)

    def lag(self, theta: Array) -> DynamicLag:
        """The lag with these coefficients."""
        lag = self.data.lag(theta)
        assert isinstance(lag, DynamicLag)
        return lag

    def traces_at(self, theta: Array, variances: Array) -> LagTraces:
        """The traces with V's diagonal `variances`; 0 for uncorrected coefficients."""
        found = self.traces.at(self.lag(theta * self.corrects), variances)
        both = np.outer(self.corrects, self.corrects)
        return LagTraces(found.diagonals * self.corrects, found.curvature * both)

    def square_at(self, theta: Array) -> Array:
        """tr(M H_j M H_k) for each two coefficients; 0 for uncorrected ones."""
        both = np.outer(self.corrects, self.corrects)
        return self.traces.square(self.lag(theta * self.corrects)) * both


@dataclass(frozen=True, eq=False)
class DynamicPoint:
    """The equation at `theta`, under a `penalty` on each coefficient's square."""

    sides: DynamicSides
    theta: Array
    #: The diagonal of S, for b and then theta.
    penalty: Array
    #: The `traces` of another point with this theta, which a penalty hardly moves.
    known_traces: LagTraces | None = None

    def with_penalty(self, penalty: Array) -> DynamicPoint:
        """The same point under another penalty."""
        if np.array_equal(penalty, self.penalty):
            return self
        return replace(self, penalty=penalty, known_traces=self.traces)

    @property
    def gls(self) -> GLSTransform:
        """M F."""
        return self.sides.gls

    @cached_property
    def r(self) -> Array:
        """The R factor of M F [X, Z, y], with S added to the Gram matrix of [X, Z]."""
        return penalize(self.sides.r, self.penalty)

    @cached_property
    def params(self) -> Array:
        """The penalised least-squares b at this theta, and then theta."""
        r, k = self.r, self.sides.k
        b = solve_upper(r[:k, :k], r[:k, -1] - r[:k, k:-1] @ self.theta)
        return np.append(b, self.theta)

    @cached_property
    def innovations(self) -> Array:
        """The innovations e = MFu, of shape (n,)."""
        return self.sides.table @ np.append(-self.params, 1)

    @cached_property
    def scale(self) -> float:
        """s^2 = (e'e + params' S params) / tr(M).

        The second term stands for the degrees of freedom that smoothing uses.
        """
        penalized = self.r @ np.append(-self.params, 1)
        return float(penalized @ penalized / self.sides.gls.df)

    @cached_property
    def squares(self) -> Array:
        """e^2, scaled to sum to tr(M) s^2."""
        squares = self.innovations**2
        return squares * (self.scale * self.sides.gls.df / squares.sum())

    @cached_property
    def variances(self) -> Array:
        """The diagonal of V."""
        return self.sides.variances(self.squares)

    @cached_property
    def traces(self) -> LagTraces:
        """diag(M H_j) and tr(V M H_j H_k), which take nearly all of a step's time."""
        if self.known_traces:
            return self.known_traces
        return self.sides.traces_at(self.theta, self.variances)

    @cached_property
    def square_weights(self) -> Array:
        """Of shape (n, p): column j times `squares` sums to tr(V M H_j)."""
        return self.sides.variances(self.traces.diagonals)

    @cached_property
    def correction(self) -> Array:
        """The right side, tr(V M H_j), for each of theta."""
        return self.variances @ self.traces.diagonals

    @property
    def r_theta(self) -> Array:
        """The R factor of Z net of X, with the penalty."""
        return self.r[self.sides.k : -1, self.sides.k : -1]

    @cached_property
    def score(self) -> Array:
        """The left side less the right, for theta."""
        left = self.r[self.sides.k : -1, -1] - self.r_theta @ self.theta
        return self.r_theta.T @ left - self.correction

    @cached_property
    def correction_gradient(self) -> Array:
        """The derivative of `correction` in b and theta, of shape (p, k + p).

        It has a part through V, by way of the residuals, and one through H.
        """
        weighted = self.square_weights * self.innovations[:, None]
        gradient = -2 * weighted.T @ self.sides.table[:, :-1]
        gradient[:, self.sides.k :] += self.traces.curvature
        return gradient

    @cached_property
    def derivative(self) -> Array:
        """Minus the derivative of `score` in theta, with b refitted; shape (p, p)."""
        r, k = self.r, self.sides.k
        b_moves = -solve_upper(r[:k, :k], r[:k, k:-1])
        moves = np.vstack([b_moves, np.eye(len(self.theta))])
        return self.r_theta.T @ self.r_theta + self.correction_gradient @ moves

    def standardized(self, values: Array) -> Array:
        """R^-T values / s, with R `r_theta`, for a score or for each column.

        A score of least squares would then have the identity for its covariance.
        """
        return np.linalg.solve(self.r_theta.T, values) / np.sqrt(self.scale)

    @cached_property
    def is_regular(self) -> bool:
        """Whether `derivative` is positive definite, as it is at a local maximum."""
        relative = self.standardized(self.standardized(self.derivative).T)
        return bool(np.linalg.eigvalsh(relative + relative.T).min() > 0)

    def working_r(self) -> Array:
        """The R factor of the regression on which REML chooses the penalties.

        Its least squares are Newton's step with V held, as `working.py` derives.
        """
        curvature = (self.traces.curvature + self.traces.curvature.T) / 2
        return working_r(self.sides.r, self.theta, -self.correction, curvature)
