"""Debarsy and Verardi's two steps: difference f away, then smooth what is left."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialnl.design.regressors import refuse_collinear
from spatialnl.estimation.covariance import leave_one_out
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
from spatialnl.nonlinear.yatchew.shared_lags import SharedLags
from spatialnl.nonlinear.yatchew.smoothers import Smoother
from spatialnl.parts.gls import GLSTransform
from spatialnl.parts.lags import SplineLag
from spatialnl.utils.conjugate import conjugate_gradients
from spatialnl.utils.linalg import (
    columns,
    independent_columns,
    invert_information,
    r_factor,
    solve_upper,
)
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
    within: Array


def _within(z: Array, differencing: Differencing, gls: GLSTransform) -> Array:
    """The columns less the effects that fit their differences best."""
    if not gls.effects:
        return z
    sweep, sizes = gls.effects.sweep, np.linalg.norm(gls.whitening.weigh(z), axis=0)
    dummies = gls.effects.own_design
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
    gls: GLSTransform,
) -> Differenced:
    """At the last of the falling `orders` that lowers the variance (equation 5)."""
    best: tuple[float, Differencing, Array, Array] | None = None
    swept, case_weights = (
        max(gls.annihilator.rank - 1, 0),
        None if gls.root is None else gls.root**2,
    )
    within = gls.annihilator.remove_effects(columns(z, y))
    for order in orders:
        differencing = Differencing(wy, order, case_weights)
        within = _within(within, differencing, gls)
        r = r_factor(differencing.root(within))
        variance = (1 + 0.5 / order) * r[-1, -1] ** 2 / (differencing.rows - swept)
        if best and variance > best[0]:
            break
        best = variance, differencing, r, within[:, :-1]
    assert best is not None
    _, differencing, r, within = best
    if not (kept := independent_columns(r[:-1, :-1])).all():
        refuse_collinear(r, names, int(kept.argmin()))
    df = differencing.rows - swept - len(kept) + sum(map(len, groups))
    chosen = choose_smoothness(r, len(kept), groups, unknown_scale(df))
    r = penalize(r, chosen.penalty)
    delta = solve_upper(r[:-1, :-1], r[:-1, -1])
    bread = invert_information(root=r[:-1, :-1])[0]
    return Differenced(differencing, chosen, delta, bread, within)


class PartiallyLinear:
    """y = Z delta + f(Wy) + effects + noise. Z ends in the controls of `first`."""

    def __init__(
        self,
        y: Array,
        z: Array,
        wy: Array,
        linear: Differenced,
        smooth: Callable[[Array, Array, GLSTransform], Smoother],
        first: FirstStage | None,
        gls: GLSTransform,
        shared: SharedLags | None = None,
    ) -> None:
        self.z, self.linear, self.first, self.gls = z, linear, first, gls
        self.wy, self.shared = wy, shared
        delta, n = linear.delta, len(y) - max(gls.annihilator.rank - 1, 0)
        self.smoother = smooth(wy, y - z @ delta, gls)
        if shared:
            delta = self._own.T @ y
        remainder = y - z @ delta
        weights = self.smoother.weights.T @ remainder
        #: delta, then the B-spline weights of f.
        self.params = np.append(delta, weights)
        self.f = spline_lag(self.smoother.knots, weights, len(delta)).value(wy)
        saved = np.diag(linear.bread) @ linear.smoothness.penalty
        if (size := len(delta) - saved + self.smoother.edf) > n - 2:
            raise InputError(f"{n} rows are too few to estimate f. Fit SAR instead.")
        self.scatter = gls.annihilator.remove_effects(remainder - self.f)
        #: The weighted error less its part in the control, and the whole error.
        self.pure_errors = gls.whitening.weigh(self.scatter) * np.sqrt(n / (n - size))
        controls = first.resid @ delta[-len(first.names) :] if first else 0
        self.errors = self.pure_errors + controls
        #: The variances of those two.
        self.variance, self.scale = (e @ e / n for e in (self.pure_errors, self.errors))

    @cached_property
    def _own(self) -> Array:
        """The columns O whose products with y are delta.

        The long differences of shared lags would leave much of f = Bc, so it is taken
        out first: delta = O'(y - Bc) and c = S'(y - Z delta) are solved together.
        """
        own = self.linear.differencing.apply(self.linear.within) @ self.linear.bread
        if not self.shared:
            return own
        weights = self.smoother.weights
        lag = spline_lag(self.smoother.knots, np.zeros(weights.shape[1]), 0)
        through_f = weights @ (lag.value_gradient(self.wy).T @ own)
        system = np.eye(own.shape[1]) - self.z.T @ through_f
        return (own - through_f) @ np.linalg.inv(system)

    @cached_property
    def _passed(self) -> Array:
        """How delta reaches all the parameters."""
        return np.hstack([np.eye(self.z.shape[1]), -self.z.T @ self.smoother.weights])

    def influence(self) -> Array:
        """Each estimate is this times the weighted y, and this is all but fixed."""
        influence = self._own @ self._passed
        influence[:, self.z.shape[1] :] += self.smoother.weights
        return self.gls.whitening.weigh(influence, inverse=True)

    def covariance_of(self, influence: Array, dependence: Dependence | None) -> Array:
        """The covariance of influence'y.

        Its part along the instruments meets the whole error, since the controls are
        estimated, and the rest meets only the noise.
        """
        basis = self.first.basis if self.first else np.empty((len(influence), 0))
        along, within = basis.T @ influence, self.linear.within
        if not dependence:
            extra = self.scale - self.variance
            return self.variance * (influence.T @ influence) + extra * (along.T @ along)
        leverage = np.einsum("ij,ij->i", self._own, within - within.mean(axis=0))
        pure, errors = (
            leave_one_out(e, leverage) for e in (self.pure_errors, self.errors)
        )
        instrumented = basis @ along if self.first else influence
        rows = (influence - instrumented) * pure[:, None]
        return dependence.meat(rows + dependence.rows(instrumented, errors))

    def covariance(self, dependence: Dependence | None) -> Array:
        """With the biases of differencing and of smoothing counted as variance."""
        leftover, penalty = (
            self.f @ self._own @ self._passed,
            self.linear.smoothness.penalty,
        )
        shrunk = (
            np.sqrt(self.variance * penalty)[:, None] * self.linear.bread @ self._passed
        )
        cov = self.covariance_of(self.influence(), dependence)
        if self.shared and (slopes := self.smoother.slopes) is not None:
            of_f = slice(self.z.shape[1], None)
            cov[of_f, of_f] += (
                self.shared.robust_pairs(slopes, self.errors, dependence)
                if dependence
                else self.shared.pairs(slopes)
            )
        return cov + np.outer(leftover, leftover) + shrunk.T @ shrunk
