"""Debarsy and Verardi's two steps: difference f away, then smooth what is left."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialnl.design.regressors import refuse_collinear
from spatialnl.estimation.covariance import inverse_from_root, leave_one_out
from spatialnl.estimation.dependence import Dependence
from spatialnl.estimation.differencing import Differencing
from spatialnl.estimation.instruments import FirstStage
from spatialnl.estimation.smoothness import (
    Smoothness,
    choose_smoothness,
    penalize,
    unknown_scale,
)
from spatialnl.exceptions import InputError
from spatialnl.jacobian.core.spectrum import scale_rows
from spatialnl.nonlinear.yatchew.smoothers import Smoother
from spatialnl.parts.filters import Filter
from spatialnl.parts.lags import SplineLag
from spatialnl.utils.conjugate import conjugate_gradients
from spatialnl.utils.linalg import columns, independent_columns, solve_upper, triangle
from spatialnl.utils.types import Array


def spline_lag(knots: Array, coefficients: Array, first: int) -> SplineLag:
    """f from its B-spline weights, which start at the position `first`."""
    size = len(coefficients)
    return SplineLag(knots, np.eye(size), coefficients, first + np.arange(size))


@dataclass(frozen=True, eq=False)
class Differenced:
    """Least squares on the differences (their equation 4), with any penalty."""

    differencing: Differencing
    smoothness: Smoothness
    delta: Array
    #: The inverse of Z'QZ plus the penalty, and that Z, which is free of any effects.
    bread: Array
    net: Array


def _net(z: Array, differencing: Differencing, noise: Filter) -> Array:
    """The columns less the effects that fit their differences best."""
    if not noise.effects:
        return z
    sweep, sizes = noise.effects.sweep, np.linalg.norm(noise.weigh(z), axis=0)
    dummies = scale_rows(sweep.dummies, 1 / sweep.root)
    # Q removes local means along Wy, which effects hardly share, so few steps do.
    found = conjugate_gradients(
        lambda a: dummies.T @ differencing.apply(dummies @ a),
        lambda right: sweep.solve(right, sizes),
        dummies.T @ differencing.apply(z),
        sizes,
        tolerance=1e-10,
    )
    return z - dummies @ found


def difference(
    y: Array,
    z: Array,
    wy: Array,
    orders: list[int],
    groups: list[Array],
    names: list[str],
    noise: Filter,
) -> Differenced:
    """At the last of the falling `orders` that lowers the variance (equation 5)."""
    best: tuple[float, Differencing, Array, Array] | None = None
    swept, case_weights = (
        max(noise.rank - 1, 0),
        None if noise.root is None else noise.root**2,
    )
    net = noise.net(columns(z, y))
    for order in orders:
        differencing = Differencing(wy, order, case_weights)
        net = _net(net, differencing, noise)
        r = triangle(differencing.root(net))
        variance = (1 + 0.5 / order) * r[-1, -1] ** 2 / (differencing.rows - swept)
        if best and variance > best[0]:
            break
        best = variance, differencing, r, net[:, :-1]
    assert best is not None
    _, differencing, r, net = best
    if not (kept := independent_columns(r[:-1, :-1])).all():
        refuse_collinear(r, names, int(kept.argmin()))
    df = differencing.rows - swept - len(kept) + sum(map(len, groups))
    chosen = choose_smoothness(r, len(kept), groups, unknown_scale(df))
    r = penalize(r, chosen.penalty)
    delta = solve_upper(r[:-1, :-1], r[:-1, -1])
    bread = inverse_from_root(r[:-1, :-1])
    return Differenced(differencing, chosen, delta, bread, net)


class PartiallyLinear:
    """y = Z delta + f(Wy) + effects + noise. Z ends in the controls of `first`."""

    def __init__(
        self,
        y: Array,
        z: Array,
        wy: Array,
        linear: Differenced,
        smooth: Callable[[Array, Array, Filter], Smoother],
        first: FirstStage | None,
        noise: Filter,
    ) -> None:
        self.z, self.linear, self.first, self.filter = z, linear, first, noise
        delta, n = linear.delta, len(y) - max(noise.rank - 1, 0)
        remainder = y - z @ delta
        self.smoother = smooth(wy, remainder, noise)
        weights = self.smoother.weights.T @ remainder
        #: delta, then the B-spline weights of f.
        self.params = np.append(delta, weights)
        self.f = spline_lag(self.smoother.knots, weights, len(delta)).value(wy)
        saved = np.diag(linear.bread) @ linear.smoothness.penalty
        if (size := len(delta) - saved + self.smoother.edf) > n - 2:
            raise InputError(f"{n} rows are too few to estimate f. Fit SAR instead.")
        self.scatter = noise.net(remainder - self.f)
        #: The weighted error less its part in the control, and the whole error.
        self.noise = noise.weigh(self.scatter) * np.sqrt(n / (n - size))
        self.errors = self.noise + delta[-1] * first.resid if first else self.noise
        #: The variances of those two.
        self.variance, self.scale = (e @ e / n for e in (self.noise, self.errors))

    def covariance(self, dependence: Dependence | None) -> Array:
        """Each estimate is influence'y, for an influence that is all but fixed.

        Its part along the instruments meets the whole error, since the control is
        estimated, and the rest meets only the noise.
        """
        z, linear, noise, errors = self.z, self.linear, self.noise, self.errors
        own = linear.differencing.apply(linear.net) @ linear.bread
        passed = np.hstack([np.eye(z.shape[1]), -z.T @ self.smoother.weights])
        influence = own @ passed
        influence[:, z.shape[1] :] += self.smoother.weights
        influence = self.filter.weigh(influence, inverse=True)
        basis = self.first.basis if self.first else np.empty((len(z), 0))
        along, variance = basis.T @ influence, self.variance
        if not dependence:
            extra = self.scale - variance
            cov = variance * (influence.T @ influence) + extra * (along.T @ along)
        else:
            leverage = np.einsum("ij,ij->i", own, linear.net - linear.net.mean(axis=0))
            noise, errors = (leave_one_out(e, leverage) for e in (noise, errors))
            instrumented = basis @ along if self.first else influence
            rows = (influence - instrumented) * noise[:, None]
            cov = dependence.spread(rows + dependence.rows(instrumented, errors))
        # Two biases count as variance: what differencing leaves of f, and smoothing's.
        leftover = self.f @ own @ passed
        shrunk = (
            np.sqrt(variance * linear.smoothness.penalty)[:, None]
            * linear.bread
            @ passed
        )
        return cov + np.outer(leftover, leftover) + shrunk.T @ shrunk
