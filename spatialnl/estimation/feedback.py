"""The lag's estimating equation, and the traces in its covariance.

A coefficient of the lag has the regressor z = b(Ay), which depends on the whitened
errors v = Fu through y. With K the spatial multiplier, its derivative in them is

    H = d(Fz) / dv' = F diag(b') A K F^-1.

By Stein's lemma the score z'F'Mv then has the mean s^2 tr(MH) under normal errors; for
a linear lag, under any errors of equal variance. Taking that away gives the estimating
equation of every Gaussian likelihood here, with e = Mv:

    z'F'Me = s^2 tr(MH).

The errors' own parameter has H = W (I - lambda W)^-1, or minus that for the moving
average u = (I - lambda W) v. For the variance of such scores see Lee, "Asymptotic
distributions of quasi-maximum likelihood estimators for spatial autoregressive models".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialnl.parts.derivative import Derivative, OneTermDerivative
from spatialnl.parts.gls import GLSTransform
from spatialnl.parts.whitening import Whitening
from spatialnl.utils.linalg import probes
from spatialnl.utils.types import Array


@dataclass(frozen=True, eq=False)
class Products:
    """Traces for each two parameters, with M only where the effects are corrected."""

    #: tr(M H_j M H_k) and tr(M H_j' M H_k), whose sum is the scores' covariance.
    square: Array
    gram: Array
    #: What minus the derivative of score j in parameter k has beyond that covariance.
    #: It is tr(M H_j P H_k) for two of the lag's, and tr(M H_j P (H_k + H_k')) where k
    #: is lambda, which moves M. Lambda's own score is that of a restricted likelihood,
    #: so its row is zero.
    excess: Array


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


class Feedback:
    """The H of each of the lag's coefficients, and then that of the errors' own."""

    def __init__(self, lag: Derivative | None, gls: GLSTransform) -> None:
        self.gls, errors = gls, gls.errors
        #: That of the errors' parameter alone, if there is a lag as well.
        self.of_errors: Feedback | None = None
        if lag and lag.multiplier:
            #: `whitening` is the part of F that does not commute with G.
            self.derivative, self.whitening = lag.coarse(), gls.whitening
            self.of_errors = Feedback(None, gls) if errors else None
        else:
            assert errors is not None
            sign = np.full((1, 1), errors.sign)
            self.derivative = OneTermDerivative(errors.operator, sign).coarse()
            # The errors' own H commutes with their part of F.
            self.whitening = Whitening(None, gls.root)

    def _by_coefficient(self, per_term: list[Array]) -> list[Array]:
        """Each term's columns, times the slopes b' of each of its basis functions."""
        pairs = zip(self.derivative.basis_slopes, per_term, strict=True)
        return [b[:, None] * x for slopes, x in pairs for b in slopes.T]

    def forward(self, z: Array) -> Array:
        """H z for each parameter, of shape (parameters, n, columns of z)."""
        lagged = self.derivative.lagged(self.whitening.inverse(z))
        found = [self.whitening(x) for x in self._by_coefficient(lagged)]
        if self.of_errors:
            found += list(self.of_errors.forward(z))
        return np.array(found)

    def back(self, z: Array) -> Array:
        """H'z for each parameter, in the same shape."""
        f, derivative = self.whitening, self.derivative
        pulled = derivative.gradient(f(z, transpose=True), transpose=True)
        found = [f.inverse(derivative.solve(x, True), transpose=True) for x in pulled]
        if self.of_errors:
            found += list(self.of_errors.back(z))
        return np.array(found)

    def quadratic_forms(self, left: Array, right: Array) -> Array:
        """The sum of left'H right over their columns, for each parameter."""
        f, derivative = self.whitening, self.derivative
        pulled, found = f(left, transpose=True), []
        lagged = derivative.lagged(f.inverse(right))
        for slopes, x in zip(derivative.basis_slopes, lagged, strict=True):
            found += list(np.sum(slopes * np.sum(pulled * x, axis=1)[:, None], axis=0))
        if self.of_errors:
            found += list(self.of_errors.quadratic_forms(left, right))
        return np.array(found)

    @cached_property
    def lag_diagonals(self) -> Array:
        """A column for each coefficient of `derivative`, whose sum is tr(MH)."""
        by_term = np.array(self.derivative.feedback())
        if self.gls.corrects:
            by_term = self.gls.traces.diagonals(by_term, self.derivative.lagged)
        return np.hstack(self._by_coefficient(list(by_term[:, :, None])))

    @cached_property
    def diagonals(self) -> Array:
        """`lag_diagonals`, and a column for any lambda.

        Without spatial errors they are diag(HM).
        """
        if not self.of_errors:
            return self.lag_diagonals
        return np.column_stack([self.lag_diagonals, self.of_errors.diagonals])

    @cached_property
    def own(self) -> Array:
        """diag(HM): how far each unit's own error is in its regressors.

        It stands for diag(MHM) too, from which it differs by terms of the order of the
        effects' leverage.
        """
        errors, derivative = self.gls.errors, self.derivative
        if not (errors and self.of_errors) or self._commutes_with_errors:
            return self.diagonals
        # `diagonals` is what it would be if F commuted with diag(b') G. The difference
        # is small while the slope is smooth, so a few probes do for it.
        own = self.diagonals.copy()
        for z in probes(self.gls.n, columns=4):
            inside = self._by_coefficient(derivative.lagged(errors.colour(z)))
            plain = self._by_coefficient(derivative.lagged(z))
            for j, (x, without) in enumerate(zip(inside, plain, strict=True)):
                gap = np.sum(z * (errors.whiten(x) - without), axis=1)
                own[:, j] += self.gls.residual_share * gap
        return own

    @property
    def _commutes_with_errors(self) -> bool:
        """Whether the lag is rho times the errors' own W."""
        errors, derivative = self.gls.errors, self.derivative
        if not errors or len(derivative.operators) != 1:
            return False
        constant_slope = len(derivative.basis_slopes[0]) == 1
        return constant_slope and derivative.operators[0] is errors.w

    def annihilate(self, z: Array) -> Array:
        """M z if the fit corrects for the effects, and else z."""
        return self.gls.annihilator(z) if self.gls.corrected else z

    def products(self, variances: Array | None = None) -> Products:
        """The `Products`, by probes.

        With `variances` d, each MHM is scaled by d^1/2 on both sides.
        """
        sd = 1.0 if variances is None else np.sqrt(variances)[:, None]

        square = gram = excess = np.zeros(())
        for z in probes(self.gls.n, rows=100_000):
            (mh, ph), (mt, pt) = self.images(sd * z, sd)
            square = square + mh @ mt.T
            gram = gram + (mh @ mh.T + mt @ mt.T) / 2
            if self.gls.errors:
                ph[-1] += pt[-1]
                pt[-1] = 0
            excess = excess + pt @ ph.T
        return Products(_symmetric(square), gram, excess)

    @cached_property
    def excess_in_lambda(self) -> Array | None:
        """The `excess` of the lag's scores in lambda alone, if lambda moves M."""
        if not (self.of_errors and self.gls.corrects and self.gls.annihilator.dummies):
            return None
        excess = self.products().excess
        excess[:, :-1] = 0
        return excess

    def images(
        self, z: Array, sd: Array | float = 1.0
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """(MHMz, PHMz), and the same with H'. Each is scaled by `sd`, and has a row of
        all its numbers for each parameter.
        """

        def split(images: Array) -> tuple[Array, Array]:
            within = np.array([self.annihilate(x) for x in images])
            parts = sd * within, sd * (images - within)
            return parts[0].reshape(len(images), -1), parts[1].reshape(len(images), -1)

        z = self.annihilate(z)
        return split(self.forward(z)), split(self.back(z))

    def diagonal_gradient(self, variances: Array | None = None) -> Array:
        """The derivative of each term's diag(G), less the effects' part.

        Its axes are the term j, the row and the coefficient k, and it holds
        diag(G_j diag(b_k') G_k). Any `variances` multiply b_k'.
        """
        derivative = self.derivative
        found = derivative.feedback_gradient(variances)
        if not self.gls.corrects:
            return found
        weights = np.ones(self.gls.n) if variances is None else variances

        def products(z: Array) -> Iterator[Array]:
            """G_j diag(b_k') G_k z, for each coefficient k, and in it each term j."""
            by_term = zip(derivative.basis_slopes, derivative.lagged(z), strict=True)
            for slopes, lagged in by_term:
                for b in slopes.T:
                    yield from derivative.lagged((weights * b)[:, None] * lagged)

        by_coefficient = found.transpose(2, 0, 1)
        diagonals = by_coefficient.reshape(-1, self.gls.n)
        left = self.gls.traces.diagonals(diagonals, products)
        return left.reshape(by_coefficient.shape).transpose(1, 2, 0)

    def curvature(self, gradient: Array, variances: Array | None = None) -> Array:
        """tr(V M H_j H_k), from a `diagonal_gradient`. V holds any `variances`."""
        weights = np.ones(self.gls.n) if variances is None else variances
        terms = zip(gradient, self.derivative.basis_slopes, strict=True)
        return np.hstack([part.T @ (weights[:, None] * b) for part, b in terms])
