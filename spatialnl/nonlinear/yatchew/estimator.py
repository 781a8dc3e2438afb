"""Debarsy and Verardi's two steps: difference f away, then smooth what is left."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialnl.design.regressors import refuse_collinear
from spatialnl.estimation.conley import Overlap
from spatialnl.estimation.covariance import inverse_from_root, leave_one_out
from spatialnl.estimation.differencing import Differencing
from spatialnl.estimation.instruments import FirstStage
from spatialnl.estimation.smoothness import (
    Smoothness,
    choose_smoothness,
    penalize,
    unknown_scale,
)
from spatialnl.exceptions import InputError
from spatialnl.nonlinear.yatchew.smoothers import Smoother
from spatialnl.parts.lags import SplineLag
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
    #: The inverse of Z'QZ plus the penalty.
    bread: Array


def difference(
    y: Array,
    z: Array,
    wy: Array,
    orders: list[int],
    groups: list[Array],
    names: list[str],
) -> Differenced:
    """At the last of the falling `orders` that lowers the variance (equation 5)."""
    best: tuple[float, Differencing, Array] | None = None
    for order in orders:
        differencing = Differencing(wy, order)
        r = triangle(differencing.root(columns(z, y)))
        variance = (1 + 0.5 / order) * r[-1, -1] ** 2 / differencing.rows
        if best and variance > best[0]:
            break
        best = variance, differencing, r
    assert best is not None
    _, differencing, r = best
    if not (kept := independent_columns(r[:-1, :-1])).all():
        refuse_collinear(r, names, int(kept.argmin()))
    df = differencing.rows - len(kept) + sum(map(len, groups))
    chosen = choose_smoothness(r, len(kept), groups, unknown_scale(df))
    r = penalize(r, chosen.penalty)
    delta = solve_upper(r[:-1, :-1], r[:-1, -1])
    return Differenced(differencing, chosen, delta, inverse_from_root(r[:-1, :-1]))


class PartiallyLinear:
    """y = Z delta + f(Wy) + noise. With a first stage, Z ends in the control."""

    def __init__(
        self,
        y: Array,
        z: Array,
        wy: Array,
        linear: Differenced,
        smooth: Callable[[Array, Array], Smoother],
        first: FirstStage | None,
    ) -> None:
        self.z, self.linear, self.first = z, linear, first
        delta, n = linear.delta, len(y)
        remainder = y - z @ delta
        self.smoother = smooth(wy, remainder)
        weights = self.smoother.weights.T @ remainder
        #: delta, then the B-spline weights of f.
        self.params = np.append(delta, weights)
        self.f = spline_lag(self.smoother.knots, weights, len(delta)).value(wy)
        saved = np.diag(linear.bread) @ linear.smoothness.penalty
        if (size := len(delta) - saved + self.smoother.edf) > n - 2:
            raise InputError(f"{n} rows are too few to estimate f. Fit SAR instead.")
        self.scatter = remainder - self.f
        #: The error less its part in the control, and the whole error.
        self.noise = self.scatter * np.sqrt(n / (n - size))
        self.errors = self.noise + delta[-1] * first.resid if first else self.noise

    def covariance(self, robust: bool, kernel: Overlap | None) -> Array:
        """Each estimate is influence'y, for an influence that is all but fixed.

        Its part along the instruments meets the whole error, since the control is
        estimated, and the rest meets only the noise.
        """
        z, linear, noise, errors = self.z, self.linear, self.noise, self.errors
        own = linear.differencing.apply(z) @ linear.bread
        passed = np.hstack([np.eye(z.shape[1]), -z.T @ self.smoother.weights])
        influence = own @ passed
        influence[:, z.shape[1] :] += self.smoother.weights
        basis = self.first.basis if self.first else np.empty((len(z), 0))
        along, variance = basis.T @ influence, np.mean(noise**2)
        if not robust and not kernel:
            extra = np.mean(errors**2) - variance
            cov = variance * (influence.T @ influence) + extra * (along.T @ along)
        else:
            leverage = np.einsum("ij,ij->i", own, z - z.mean(axis=0))
            noise, errors = (leave_one_out(e, leverage) for e in (noise, errors))
            instrumented = basis @ along if self.first else influence
            rows = (influence - instrumented) * noise[:, None]
            rows += (
                kernel.scores(instrumented, errors)
                if kernel
                else instrumented * errors[:, None]
            )
            cov = kernel.spread(rows) if kernel else rows.T @ rows
        # Two biases count as variance: what differencing leaves of f, and smoothing's.
        leftover = self.f @ own @ passed
        shrunk = (
            np.sqrt(variance * linear.smoothness.penalty)[:, None]
            * linear.bread
            @ passed
        )
        return cov + np.outer(leftover, leftover) + shrunk.T @ shrunk
