"""The fitted null of the specification tests: a model whose lag is linear.

    y = D y + X b + u,    e = M F u.

D is the lag's matrix, which is rho W if it has one term. F whitens u, and M sweeps out
any effects. With K = (I - D)^-1, the regressor of the lag's coefficient j moves with
the errors by H_j = F A_j K F^-1, where A_j is D's derivative in that coefficient. So
its score has the mean s^2 tr(M H_j), for the errors' variance s^2 (`feedback.py`).

The tests need three things of the fit: its residuals, the traces that centre a score,
and new responses for a bootstrap. `problem.py` says which model is fitted.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialnl.estimation.concentrated import Parabola, fit_rho, gaussian_loglike
from spatialnl.estimation.correction import corrected, process_logdet
from spatialnl.estimation.equations.choice import equation_for
from spatialnl.estimation.equations.dynamic.traces import GeneralTraces
from spatialnl.estimation.feedback import Feedback
from spatialnl.estimation.gaussian import GaussianLikelihood
from spatialnl.estimation.lag_data import LagData
from spatialnl.jacobian import Curve, Jacobian
from spatialnl.parts.dynamics import DynamicLag
from spatialnl.parts.gls import GLSTransform
from spatialnl.parts.lags import LinearLag
from spatialnl.parts.process import Process
from spatialnl.parts.terms import LagTerms
from spatialnl.utils.blas import is_thin
from spatialnl.utils.linalg import columns, orthonormal
from spatialnl.utils.types import Array

#: X's k columns take about k / n of a trace. Below this k / n that is ignored, which
#: saves k solves.
_NEGLIGIBLE_COLUMNS = 0.002
#: The tolerance of the solves that turn drawn errors into y. What a solve leaves over
#: only changes those errors, by this share.
_DRAW_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class ScoreTraces:
    """What the scores of a lag's p coefficients have beyond those of least squares."""

    #: Of shape (n, p): diag(H_j M), with M free of X too. A column's sum, times s^2, is
    #: the mean of z_j'F'e, for that coefficient's regressor z_j.
    own: Array
    #: Of shape (p, p): tr(M H_j H_k), the derivative of tr(M H_j) in coefficient k.
    curvature: Array


@dataclass(frozen=True, eq=False)
class NullFit(ABC):
    """A linear lag, fitted to `y`."""

    y: Array
    #: Of shape (n, k): an orthonormal basis of M F X.
    basis: Array
    #: M F, at the fitted lambda if the errors are spatial. Refits hold that lambda.
    gls: GLSTransform
    #: The back end for W.
    jacobian: Jacobian
    #: The coefficient of Wy; its mean over the rows, if it varies.
    rho: float

    @property
    @abstractmethod
    def lag_terms(self) -> LagTerms:
        """The fitted lag."""

    @abstractmethod
    def with_one_rho(self, y: Array) -> OneRhoNull:
        """This fit as one with the lag rho Wy alone. Nothing is estimated again.

        The regressors of any other terms are computed from `y`, and join X.
        """

    @property
    def size(self) -> int:
        """The number of coefficients: those of X and of the lag, but not any lambda."""
        return self.basis.shape[1] + len(self.lag_terms.index)

    def net_of_x(self, z: Array) -> Array:
        """The residuals of M F z on M F X, for a vector or for each column."""
        z = self.gls.annihilator(self.gls.whitening(z))
        fitted = self.basis @ (self.basis.T @ z)
        return np.subtract(z, fitted, out=fitted)

    def residuals_of(self, y: Array) -> Array:
        """The innovations of `y` with the lag held as fitted, and b refitted."""
        return self.net_of_x(y - self.lag_terms.value(y))

    @cached_property
    def innovations(self) -> Array:
        """The fitted innovations e, of shape (n,)."""
        return self.residuals_of(self.y)

    def loglike(self) -> float:
        """The log-likelihood at the fit, with the variance at its best."""
        e, process = self.innovations, Process(self.lag_terms, self.y, self.gls.errors)
        logdet = process_logdet(process, self.y, self.gls)
        return gaussian_loglike(e @ e, self.gls) + logdet

    def refit(self, y: Array) -> OneRhoNull:
        """The maximum likelihood fit of one rho to another response.

        Any lambda is held, and the lag's other terms count as exogenous.
        """
        other = self.with_one_rho(y)
        wy = self.jacobian.matrix @ y
        parabola = Parabola.from_residuals(other.net_of_x(wy), other.net_of_x(y))
        rough = corrected(self.jacobian.rough_curve(), self.gls)
        rho, curve = fit_rho(parabola, self.gls.df, rough)
        return replace(other, y=y, rho=rho, curve=curve)

    @cached_property
    def traces(self) -> ScoreTraces:
        """The `ScoreTraces` of the fitted lag's own coefficients."""
        return self.traces_of(self.lag_terms)

    def traces_of(self, lag: LagTerms) -> ScoreTraces:
        """The `ScoreTraces` of `lag`, in the order of its terms and their coefficients.

        `lag` must be the fitted one, or that with more terms whose coefficients are
        zero. Those are the terms that a score test would add.
        """
        feedback = Feedback(lag.derivative(self.y), self.gls)
        if isinstance(lag, DynamicLag):
            of_panel = GeneralTraces(self.y, lag.timeline, self.gls)
            found = of_panel.at(lag, variances=np.ones(self.gls.n))
            diagonals, curvature = found.diagonals, found.curvature
        else:
            diagonals = feedback.lag_diagonals
            curvature = feedback.curvature(feedback.diagonal_gradient())
        own = diagonals - self.taken_by_x(feedback)
        return ScoreTraces(own, (curvature + curvature.T) / 2)

    def taken_by_x(self, feedback: Feedback) -> Array | float:
        """diag(H_j P), of shape (n, p), for the projection P on M F X.

        It is what fitting b takes from diag(H_j M), and matters if X has many columns,
        as a surface has. With few, the number 0 is returned in its place.
        """
        if self.basis.shape[1] < _NEGLIGIBLE_COLUMNS * self.gls.n:
            return 0.0
        # The H of any lambda comes after the lag's p, and is not wanted.
        p = sum(slopes.shape[1] for slopes in feedback.derivative.basis_slopes)
        return np.einsum("jic,ic->ij", feedback.forward(self.basis)[:p], self.basis)

    @cached_property
    def _mean(self) -> Array:
        """y under this null at zero error, with b and any effects as fitted."""
        u = self.gls.whitening.inverse(self.innovations)
        # The lag is linear, so its derivative's `solve` is K, whatever the y.
        return self.y - self.lag_terms.derivative(self.y).solve(u)

    def outcome(self, innovations: Array) -> Array:
        """K (X b + effects + F^-1 e) for each column e; both of shape (n, draws)."""
        derivative = self.lag_terms.derivative(self.y).coarse(_DRAW_TOLERANCE)
        y = derivative.solve(self.gls.whitening.inverse(innovations))
        return np.add(y, self._mean[:, None], out=y)


@dataclass(frozen=True, eq=False)
class OneRhoNull(NullFit):
    """y = rho W y + X b + u, which can be refitted to many responses at once."""

    #: log det(I - rho W) less what any effects take of it, as a function of rho with
    #: two derivatives. It starts as a *rough* guess from tr(WW), and after `fit` or
    #: `refit` it is accurate near the estimate.
    curve: Curve

    @classmethod
    def fit(
        cls, y: Array, x: Array, jacobian: Jacobian, gls: GLSTransform
    ) -> OneRhoNull:
        """The maximum likelihood fit of rho and any lambda. `x` may be collinear."""
        if gls.errors:
            x = independent_part(x, gls)
            gls = gls.at(GaussianLikelihood(y, x, "y", jacobian, gls).fit([]).error)
        rough = corrected(jacobian.rough_curve(), gls)
        unfitted = cls(y, orthonormal(gls(x)), gls, jacobian, rho=0.0, curve=rough)
        return unfitted.refit(y)

    @property
    def lag_terms(self) -> LagTerms:
        w = self.jacobian
        return LagTerms.of(w.matrix, LinearLag(self.rho, np.zeros(1, int)), w.name)

    def with_one_rho(self, y: Array) -> OneRhoNull:
        return self

    @cached_property
    def _feedback(self) -> Feedback:
        return Feedback(self.lag_terms.derivative(self.y), self.gls)

    def feedback(self) -> Array:
        """diag(GM), of shape (n,), with G = W (I - rho W)^-1.

        Here M sweeps out the effects and not X, unlike in `traces`.
        """
        return self._feedback.lag_diagonals[:, 0]

    @cached_property
    def traces(self) -> ScoreTraces:
        """Those of rho, whose tr(MHH) is minus the second derivative of `curve`."""
        own = self._feedback.lag_diagonals - self.taken_by_x(self._feedback)
        return ScoreTraces(own, np.reshape(-self.curve(self.rho)[2], (1, 1)))

    @property
    def suits_threads(self) -> bool:
        """Whether a bootstrap gains by giving each draw to a thread of its own.

        It does if a draw needs no solve for M or F, and X is tall, with too few
        columns for BLAS's own threads.
        """
        plain = not (self.gls.errors or self.gls.effects)
        return plain and is_thin(self.basis.shape)

    def refit_columns(self, wy: Array, y: Array) -> tuple[Array, Array]:
        """Wy net of X, and the residuals with rho and b refitted, for each response.

        `y`, its lag `wy` and both results have the shape (n, draws).
        """
        net_y, net_wy = self.net_of_x(y), self.net_of_x(wy)
        parabola = Parabola.from_residuals(net_wy, net_y)
        rho = parabola.best(self.gls.df, self.curve, self.rho)
        return net_wy, net_y - rho * net_wy


@dataclass(frozen=True, eq=False)
class SeveralTermsNull(NullFit):
    """A lag with more than rho Wy: a rho that varies, further W, or time lags."""

    lag: LagTerms

    @classmethod
    def fit(cls, data: LagData) -> SeveralTermsNull:
        """The fit by the likelihood; or in a dynamic model, by its corrected score.

        It assumes one variance even for the robust tests. They project their scores
        off those of the fitted coefficients, so a small error in these has no effect to
        first order; and the robust equation could lead a wrong null to the edge of
        stability. The last point is taken, whether or not the steps converged.
        """
        found = equation_for(data, robust=False).solve()
        gls, lag = found.at.gls, found.lag
        rho = float(np.mean(lag.terms[0].slope(data.y)))
        return cls(data.y, orthonormal(gls(data.x)), gls, data.jacobian, rho, lag)

    @property
    def lag_terms(self) -> LagTerms:
        return self.lag

    def with_one_rho(self, y: Array) -> OneRhoNull:
        """The other terms then count as exogenous, though they depend on y.

        So the result serves for residuals, and its `traces` are not those of this lag.
        """
        # The first of the lag's regressors is Wy itself.
        others = self.net_of_x(self.lag.regressors(y)[:, 1:])
        basis = columns(self.basis, orthonormal(others))
        rough = corrected(self.jacobian.rough_curve(), self.gls)
        return OneRhoNull(y, basis, self.gls, self.jacobian, self.rho, rough)


def independent_part(x: Array, gls: GLSTransform) -> Array:
    """Columns of full rank that span what `x` has beyond the effects.

    They are in the units of the data, before any whitening, so they can stand for `x`.
    """
    plain = gls.with_errors(None)
    return plain.whitening.inverse(orthonormal(plain(x)))
