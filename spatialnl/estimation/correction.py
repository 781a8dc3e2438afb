"""The log-determinant of what fixed effects leave, which removes their bias.

The score of the lag has the mean s^2 tr(MH), not s^2 tr(H): see `feedback.py`. For a
linear lag, tr(MH) is minus the slope of tr(M log(I - rho W)), which therefore replaces
L(rho). In a balanced panel this is Lee and Yu's transformed likelihood ("Estimation of
spatial autoregressive panel data models with fixed effects"): unit effects take one
period's log-determinant, and each time effect takes log(1 - rho). Elsewhere a remainder
is added to that.

Estimates solve the corrected score. Where the slope varies by row, or M changes with
lambda, no function has exactly that score for its gradient. The value here is then its
integral along the straight line from zero, so likelihood ratios are approximate. The
errors' own term is an exception: with D the dummies, its integral is

    L(lambda) - log det(D'F'FD) / 2,

as in restricted maximum likelihood, and this is used wherever that matrix has factors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialnl.jacobian import Curve, Jacobian, Operator
from spatialnl.parts.dummies import WhitenedDummies
from spatialnl.parts.gls import GLSTransform
from spatialnl.parts.lags import LinearLag
from spatialnl.parts.process import Process
from spatialnl.parts.terms import LagTerms
from spatialnl.utils.types import Array, Sparse

#: Of the remainder, each about a new estimate. A search that settles needs a handful.
_MOST_EXPANSIONS = 30
#: An expansion stands while rho is within so many standard errors of it. Probed traces
#: are too noisy for a finer rule than the second figure.
_CLOSE, _CLOSE_IF_PROBED = 1e-3, 0.5
#: The step of a second difference in lambda, as a share of the way to a bound. It is
#: near the fourth root of the rounding error, which suits such a difference.
_STEP = 3e-4
#: The remainder's integrand is taken to have a pole as if the slope were this share of
#: its mean. That rate is capped, since the change of variable fails at 1.
_POLE_SHARE, _HIGHEST_RATE = 0.8, 0.95
#: The nodes of that integral. Each costs solves, and probed traces are too noisy to
#: gain from many.
_NODES, _NODES_IF_PROBED = 5, 2
#: The tolerance of those solves. The remainder is a small part of the whole.
_SOLVE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Balanced:
    """Lee and Yu's form: share L(rho) - time_effects log(1 - rho row_sum)."""

    #: 1 - the units' effects / rows, which is (T - 1) / T without slopes; else 1.
    share: float
    #: Each removes one eigenvalue `row_sum` from W.
    time_effects: int
    #: The sum that all rows of W share, or 0 if they differ.
    row_sum: float
    #: Whether a linear lag leaves no remainder: M is free of lambda, and W maps the
    #: span of the dummies into itself.
    exact: bool

    @classmethod
    def of(cls, gls: GLSTransform, w: Sparse) -> Balanced:
        """The form for the effects that `gls` corrects for; without any, L itself."""
        effects = gls.effects
        if not (effects and gls.corrected):
            return cls(1.0, 0, 0.0, True)
        share = 1 - effects.sweep.sizes[0] / gls.n if effects.by_unit else 1.0
        row_sum, time_effects = effects.row_sum(w), 0
        if row_sum and effects.periods is not None:
            # The units' level, and each slope that they have, already span one.
            spanned = effects.sweep.categories[0].widths.max() if effects.by_unit else 0
            time_effects = int(effects.periods.max() + 1 - spanned)
        return cls(
            share,
            time_effects,
            row_sum or 0.0,
            gls.annihilator.is_constant and effects.closed_under(w),
        )

    def __call__(self, rho: Any, plain: Array) -> Array:
        """The form's value and two derivatives at rho, from those of L in `plain`."""
        gap = 1 - rho * self.row_sum
        pole = np.array(
            [np.log(gap), -self.row_sum / gap, -((self.row_sum / gap) ** 2)]
        )
        return self.share * plain - self.time_effects * pole

    def is_uneven(self, gls: GLSTransform) -> bool:
        """Whether any row's leverage from the unit effects differs from 1 - share."""
        return bool(np.any(np.abs(self.share + gls.traces.unit_leverage - 1) > 1e-12))

    def remainder(
        self, operator: Operator, gls: GLSTransform, along: Array | float
    ) -> float:
        """What this form misses of the derivative, as the slope moves by `along`."""
        mean = float(np.mean(operator.slope))
        # `within` is diag(GM). Unless leverages are uneven, diag(G) cancels below.
        diagonal = operator.feedback() if self.is_uneven(gls) else np.zeros(gls.n)
        within = gls.traces.diagonal(diagonal, operator.lagged)
        pole = (
            self.time_effects
            * self.row_sum
            * np.mean(along)
            / (1 - mean * self.row_sum)
        )
        return float(np.sum(along * (self.share * diagonal - within)) - pole)


@dataclass(frozen=True)
class _Tangent:
    """The remainder's slope and curvature at a point, and lambda there."""

    at: float
    lam: float
    slope: float
    curvature: float


class WithinCurve(Curve):
    """`plain` corrected, with the remainder expanded about the latest estimate.

    Its slope is right there, but its value is rough: `curve_value` has the true one.
    `own` marks the curve of lambda, which also moves F and M.
    """

    def __init__(
        self,
        plain: Curve,
        gls: GLSTransform,
        own: bool,
        form: Balanced,
        tangent: _Tangent | None = None,
        expansions: int = 0,
    ) -> None:
        super().__init__(plain.jacobian)
        self.plain, self.gls, self.own, self.form = plain, gls, own, form
        self.tangent, self._expansions = tangent, expansions
        self.shortfall = plain.shortfall

    def __call__(self, rho: Any) -> Array:
        found = self.form(rho, self.plain(rho))
        if not (t := self.tangent):
            return found
        slope = t.slope + t.curvature * (rho - t.at)
        return found + [
            rho * (slope - t.curvature * rho / 2),
            slope,
            t.curvature + 0 * rho,
        ]

    def lower(self, rho: Any) -> float:
        return self.plain.lower(rho)

    def reach(self, rho: Any) -> tuple[Any, Any]:
        return self.plain.reach(rho)

    def next_start(self, rho: float, std_err: float) -> float:
        return self.plain.next_start(rho, std_err * self.form.share**0.5)

    def describe(self, rho: float, std_err: float, copies: float = 1) -> str | None:
        return self.plain.describe(rho, std_err, copies * self.form.share)

    def refined(
        self, rho: float, std_err: float, gls: GLSTransform | None = None
    ) -> Curve | None:
        gls = gls or self.gls
        parts = gls, self.own, self.form
        # L enters with the weight `share`, which scales what its error does to rho.
        if plain := self.plain.refined(rho, std_err * self.form.share):
            return WithinCurve(plain, *parts, self.tangent, self._expansions)
        lam = gls.errors.coefficient if gls.errors and not self.own else 0.0
        rough = gls.traces.probes or self.jacobian.probed
        close = (_CLOSE_IF_PROBED if rough else _CLOSE) * min(std_err, self.unit)
        t = self.tangent
        if self.form.exact or self.shortfall or self.at_bound(rho):
            return None
        if t and abs(rho - t.at) < close and abs(lam - t.lam) < close / 10:
            return None
        tangent = _Tangent(rho, lam, *self._expand(rho, gls))
        moved = WithinCurve(self.plain, *parts, tangent, self._expansions + 1)
        if self._expansions > _MOST_EXPANSIONS:
            moved.shortfall = (
                "The correction for the effects did not settle, as when they mark the "
                "same groups as W links. Use coarser effects, or weights that cross "
                "them."
            )
        return moved

    def _expand(self, rho: float, gls: GLSTransform) -> tuple[float, float]:
        """The remainder's slope, and its curvature from a step towards zero."""
        if self.own and (dummies := factorised_dummies(gls)):
            return self._expand_exactly(rho, dummies)
        here = self.jacobian.at(rho).coarse()
        step = -np.copysign(self.jacobian.step * self.unit, rho)
        # If diag(G) is needed, `moved_to` keeps its probes, so their noise cancels.
        uneven = self.form.is_uneven(gls)
        stepped = (
            here.moved_to(rho + step)
            if uneven
            else self.jacobian.at(rho + step).coarse()
        )
        slopes = [
            self.form.remainder(
                operator, gls.at(float(operator.slope)) if self.own else gls, 1.0
            )
            for operator in (here, stepped)
        ]
        return slopes[0], (slopes[1] - slopes[0]) / step

    def _expand_exactly(
        self, lam: float, dummies: WhitenedDummies
    ) -> tuple[float, float]:
        """The remainder's slope and curvature for lambda, by central differences."""
        step = _STEP * min(self.upper - lam, lam - self.lower(lam), self.unit)
        here, down, up = (dummies.logdet(lam + k * step) for k in (0, -1, 1))
        plain = self.plain(lam)
        _, slope, curvature = plain - self.form(lam, plain)
        slope -= (up - down) / (2 * step) / 2
        curvature -= (up - 2 * here + down) / step**2 / 2
        return slope, curvature


def factorised_dummies(gls: GLSTransform) -> WhitenedDummies | None:
    """The whitened dummies, if lambda moves them and their determinant is known."""
    dummies = gls.annihilator.dummies
    return dummies if dummies and dummies.has_logdet else None


def corrected(curve: Curve, gls: GLSTransform, own: bool = False) -> Curve:
    """`curve`, corrected for any effects. `own` marks that of lambda."""
    if not gls.corrects:
        return curve
    return WithinCurve(curve, gls, own, Balanced.of(gls, curve.jacobian.matrix))


def refined(
    curve: Curve, value: float, std_err: float, gls: GLSTransform
) -> Curve | None:
    """``curve.refined``, where the errors' coefficient is now that of `gls`."""
    if isinstance(curve, WithinCurve):
        return curve.refined(value, std_err, gls)
    return curve.refined(value, std_err)


def is_local(*curves: Curve | None) -> bool:
    """Whether any of them holds only near one point."""
    return any(isinstance(c, WithinCurve) and c.tangent for c in curves)


def curve_value(curve: Curve, value: float, gls: GLSTransform) -> float:
    """The curve at `value`. A corrected one gets its whole remainder, from 0."""
    if not isinstance(curve, WithinCurve):
        return float(curve(value)[0])
    plain = float(curve.plain(value)[0])
    return corrected_logdet(plain, curve.jacobian, value, gls, curve.own)


def process_logdet(process: Process, y: Array, gls: GLSTransform) -> float:
    """The log Jacobian of the innovations in y, with any correction for effects."""
    value = _lag_logdet(process.lag_terms, y, gls, own=False)
    if errors := process.errors:
        as_lag = LagTerms.of(errors.w, LinearLag(errors.coefficient), errors.backend)
        part = _lag_logdet(as_lag, y, gls, own=True)
        # The sign is -1 for a moving average, but a lambda out of range stays at -inf.
        value += errors.sign * part if part > -np.inf else part
    return value


def _lag_logdet(lag: LagTerms, y: Array, gls: GLSTransform, own: bool) -> float:
    """log det(I - D) at `y`, with any correction. `own` marks the errors' term."""
    if not (gls.corrects and lag.terms):
        return lag.logdet(y)
    if not lag.is_one_term:
        k = lag.derivative(y).multiplier
        assert k is not None
        return corrected_logdet(lag.logdet(y), k.jacobian, k.slope, gls)
    return corrected_logdet(
        lag.logdet(y), lag.jacobian, lag.terms[0].slope(y), gls, own
    )


def corrected_logdet(
    logdet: float,
    jacobian: Jacobian,
    slope: Array | float,
    gls: GLSTransform,
    own: bool = False,
) -> float:
    """tr(M log(I - diag(slope) W)), given its trace without M.

    The remainder is integrated along t * slope for t in [0, 1], by Gauss-Legendre.
    With `own`, M moves along that path too.
    """
    if not gls.corrects or not np.isfinite(logdet) or not np.any(slope):
        return logdet
    if own and (dummies := factorised_dummies(gls)):
        return logdet - (dummies.logdet(float(slope)) - dummies.logdet(0.0)) / 2
    form = Balanced.of(gls, jacobian.matrix)
    value = form.share * logdet - form.time_effects * np.log1p(
        -np.mean(slope) * form.row_sum
    )
    if form.exact and not np.ndim(slope):
        return float(value)
    # The integrand rises to a pole beyond t = 1, and is nearly flat in
    # v = -log(1 - rate t). The rate is kept off 0 and 1, where that map fails.
    rate = _POLE_SHARE * float(np.mean(slope)) * jacobian.spectrum.radius
    rate = min(rate, _HIGHEST_RATE) or 1e-9
    nodes, weights = np.polynomial.legendre.leggauss(
        _NODES_IF_PROBED if gls.traces.probes or jacobian.probed else _NODES
    )
    end = -np.log1p(-rate)
    for v, weight in zip(end * (nodes + 1) / 2, end * weights / 2, strict=True):
        part = -np.expm1(-v) / rate * slope
        at = gls.at(float(part)) if own else gls
        rest = form.remainder(jacobian.at(part).coarse(_SOLVE_TOLERANCE), at, slope)
        value += weight * np.exp(-v) / rate * rest
    return float(value)


def within_gram(
    plain: Array, lags: Sequence[Operator], gls: GLSTransform, form: Balanced
) -> Array:
    """tr(G_j'M G_k M) for each two linear `lags` on one W, from `plain` tr(G_j'G_k).

    It holds without case weights, where `form` is exact.
    """
    gram = form.share * plain
    if (
        form.time_effects
        and gls.effects
        and (periods := gls.effects.periods) is not None
    ):
        sizes = np.bincount(periods)
        lagged = lags[0].jacobian.matrix.T @ sizes[periods] ** -0.5
        solved = np.array([lag.coarse().solve(lagged, transpose=True) for lag in lags])
        gram -= form.time_effects / len(sizes) * (solved @ solved.T)
    return gram
