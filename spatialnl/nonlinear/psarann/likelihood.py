"""PSARANN's likelihood (Wang and Andrews, equation 8), on standardised data.

The parameter vector is b, rho, the neurons, log sigma and log(df - 2). The last two
are always present, and are pinned by their bounds when they are fixed.
"""

from dataclasses import dataclass, replace

import numpy as np

from spatialnl.estimation import information
from spatialnl.jacobian import Curve
from spatialnl.nonlinear.psarann import network
from spatialnl.parts import densities
from spatialnl.utils import newton
from spatialnl.utils.linalg import columns, invert_information, orthonormal
from spatialnl.utils.types import Array

#: The range searched for the t's degrees of freedom.
DF_RANGE = (2.02, 500.0)


@dataclass(frozen=True, eq=False)
class NetworkLikelihood:
    """`share` is these rows' part of the whole, in a search on a subsample."""

    y: Array
    linear: Array
    z: Array
    curve: Curve
    dist: str
    fixed_log_sigma: float | None
    fixed_df: float | None
    rounding: float = 0.0
    share: float = 1.0

    @property
    def k(self) -> int:
        """The position of rho. `linear` holds the columns of X, then Wy."""
        return self.linear.shape[1] - 1

    def neurons(self, theta: Array) -> Array:
        """A view of the neurons' rows."""
        return theta[self.k + 1 : -2].reshape(-1, self.z.shape[1] + 1)

    def density(self, theta: Array) -> densities.Density:
        """The density of the standardised errors."""
        if self.dist == "t":
            return densities.StudentT(self.fixed_df or 2 + float(np.exp(theta[-1])))
        return (
            densities.Normal()
            if self.dist == "normal"
            else densities.Laplace(self.rounding)
        )

    @property
    def estimated(self) -> Array:
        """Whether log sigma, and whether df, is estimated."""
        return np.array(
            [self.fixed_log_sigma is None, self.dist == "t" and not self.fixed_df]
        )

    def bounds(self, theta: Array) -> tuple[Array, Array]:
        """Where the next step may go; rho at most half way to a bound of its own."""
        low, high = np.full(len(theta), -np.inf), np.full(len(theta), np.inf)
        floor, ceiling = self.curve.lower(theta[self.k]), self.curve.upper
        rho = np.clip(theta[self.k], floor, ceiling)
        low[self.k], high[self.k] = self.curve.reach(rho)
        low[-2], high[-2] = (
            (-40, 40) if self.estimated[0] else (self.fixed_log_sigma,) * 2
        )
        low[-1], high[-1] = np.log(np.array(DF_RANGE) - 2) * self.estimated[1]
        return low, high

    def residuals(self, theta: Array, f: Array | None = None) -> Array:
        """The errors over sigma."""
        neurons = self.neurons(theta)
        f = network.activations(self.z, neurons) if f is None else f
        mean = self.linear @ theta[: self.k + 1] + f @ neurons[:, 0]
        return (self.y - mean) * np.exp(-theta[-2])

    def value(self, theta: Array) -> float:
        """Minus the log-likelihood."""
        loss = self.density(theta).loss(self.residuals(theta)).sum()
        return (
            loss + len(self.y) * theta[-2] - self.share * self.curve(theta[self.k])[0]
        )

    def _pieces(self, theta: Array) -> tuple[Array, Array, Array]:
        """The activations, the residuals, and the mean's tangent over sigma."""
        neurons = self.neurons(theta)
        f = network.activations(self.z, neurons)
        tangent = columns(self.linear, network.tangent(self.z, neurons, f))
        tangent *= np.exp(-theta[-2])
        return f, self.residuals(theta, f), tangent

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """The gradient and Hessian of `value`."""
        density, (f, e, tangent) = self.density(theta), self._pieces(theta)
        psi, bend = density.derivatives(e)
        gradient, hessian = np.zeros(len(theta)), np.zeros((len(theta),) * 2)
        gradient[:-2], gradient[-2] = -psi @ tangent, len(e) - e @ psi
        hessian[:-2, :-2] = (tangent.T * bend) @ tangent
        at, pull = self.k + 1, psi * np.exp(-theta[-2])
        for block in network.curvature(self.z, self.neurons(theta), f, pull):
            hessian[at : at + len(block), at : at + len(block)] -= block
            at += len(block)
        stretch = psi + e * bend
        hessian[-2, :-1] = hessian[:-1, -2] = np.append(stretch @ tangent, stretch @ e)
        if isinstance(density, densities.StudentT) and self.estimated[1]:
            first, second, cross = density.shape_derivatives(e)
            gradient[-1] = first.sum()
            hessian[-1] = hessian[:, -1] = [
                *(-cross @ tangent),
                -cross @ e,
                second.sum(),
            ]
        _, slope, curvature = self.share * self.curve(theta[self.k])
        gradient[self.k] -= slope
        hessian[self.k, self.k] -= curvature
        for position in np.flatnonzero(~self.estimated) - 2:
            gradient[position] = hessian[position] = hessian[:, position] = 0
            hessian[position, position] = len(e)
        return gradient, hessian

    def descend(self, theta: Array, maxiter: int, tolerance: float) -> newton.Minimum:
        """Newton's method on all the parameters at once."""
        return newton.minimize(
            self.value, self.derivatives, theta, self.bounds, maxiter, tolerance
        )

    def profile(self, mean: Array) -> tuple[float, Array, Array]:
        """`value` and its derivatives in b, rho and the neurons; the rest is best."""
        jacobian, rho = self.curve.jacobian, mean[self.k]
        if not jacobian.spectrum.lower_bound < rho < self.curve.upper:
            return np.inf, np.zeros(len(mean)), np.zeros((len(mean),) * 2)
        curve = jacobian.accurate_curve(rho, len(self.y) ** -0.5)
        exact = replace(self, curve=curve, rounding=0.0)

        def pinned(theta: Array) -> tuple[Array, Array]:
            low, high = exact.bounds(theta)
            return np.append(mean, low[-2:]), np.append(mean, high[-2:])

        start = np.append(mean, [0, 2])
        end = newton.minimize(exact.value, exact.derivatives, start, pinned, 200, 1e-12)
        gradient, hessian = exact.derivatives(end.x)
        free = np.flatnonzero(exact.free_tail(end.x)) + len(mean)
        cross = hessian[:-2, free]
        through = cross @ np.linalg.solve(hessian[np.ix_(free, free)], cross.T)
        return end.value, gradient[:-2], hessian[:-2, :-2] - through

    def expected_information(self, theta: Array, extra: Array | None = None) -> Array:
        """For any symmetric density. Columns of `extra` add coefficients at the end."""
        density, k, n = self.density(theta), self.k, len(self.y)
        jacobian, tangent = self.curve.jacobian, self._pieces(theta)[2]
        operator, sigma = jacobian.at(theta[k]), np.exp(theta[-2])
        trend = self.y - theta[k] * self.linear[:, k] - sigma * self.residuals(theta)
        tangent[:, k] = jacobian.matrix @ operator.solve(trend) / sigma
        extra = np.empty((n, 0)) if extra is None else extra / sigma
        tangent = columns(tangent, np.zeros((n, 2)), extra)
        location, spread = density.location_information, density.scale_information
        info = location * (tangent.T @ tangent)
        _, trace, square = -self.curve(theta[k])
        info[k, k] += location * jacobian.gram_trace(theta[k]) + square
        if self.dist != "normal":
            info[k, k] += (spread - location - 1) * np.sum(operator.feedback() ** 2)
        cross, own = 0.0, 1.0
        if isinstance(density, densities.StudentT):
            cross, own = density.shape_information()
        tail, on = np.arange(len(theta) - 2, len(theta)), self.free_tail(theta)
        info[k, tail] = info[tail, k] = trace * np.array([spread, cross]) * on
        cross *= on.all()
        info[np.ix_(tail, tail)] = n * np.array([[spread, cross], [cross, own]])
        return info

    def free_tail(self, theta: Array) -> Array:
        """`estimated`, with df counted as fixed when it is at a bound."""
        low, high = self.bounds(theta)
        return self.estimated & (low[-2:] < theta[-2:]) & (theta[-2:] < high[-2:])

    def scores(self, theta: Array) -> tuple[Array, Array]:
        """Each unit's score, zero for what is fixed; and the diag(G) in rho's."""
        density, (_, e, tangent) = self.density(theta), self._pieces(theta)
        psi, shape = density.derivatives(e)[0], np.zeros(len(e))
        if isinstance(density, densities.StudentT):
            shape = -density.shape_derivatives(e)[0]
        tail = columns(e * psi - 1, shape) * self.free_tail(theta)
        scores = columns(tangent * psi[:, None], tail)
        own = self.curve.jacobian.at(theta[self.k]).feedback()
        scores[:, self.k] -= own
        return scores, own

    def sandwich(self, theta: Array) -> tuple[Array, bool]:
        """The covariance that does not trust the density, and whether it is regular."""
        # The Laplace has no curvature, so a kernel stands in for its spike at zero.
        blurred = replace(self, rounding=0.7 * len(self.y) ** (-1 / 3))
        used = np.append(np.ones(len(theta) - 2, bool), self.free_tail(theta))
        bread, regular = invert_information(
            blurred.derivatives(theta)[1][np.ix_(used, used)]
        )
        (scores, own), k = self.scores(theta), self.k
        leverage = np.sum(orthonormal(self._pieces(theta)[2]) ** 2, axis=1)
        scores = information.leave_one_out(scores, leverage[:, None])
        cov = information.lag_sandwich(
            bread, scores[:, used], k, self.curve, theta[k], own
        )
        return cov, regular
