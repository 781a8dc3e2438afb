"""The log-determinant of what fixed effects leave, which removes their bias.

By Stein's lemma the score B'Me has the mean s^2 tr(diag(B') G M), not s^2
tr(diag(B')G). For a linear lag that is minus the slope of tr(M log(I - rho W)). In a
balanced panel this is Lee and Yu's transformed likelihood ("Estimation of spatial
autoregressive panel data models with fixed effects"): unit effects take one period's
log-determinant, and each time effect takes log(1 - rho). Elsewhere a remainder is added
to that.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialnl.exceptions import InputError
from spatialnl.jacobian import Curve, Jacobian, Operator
from spatialnl.parts.gls import GLSTransform
from spatialnl.parts.lags import LinearLag
from spatialnl.parts.process import Process
from spatialnl.parts.terms import LagTerms
from spatialnl.utils.types import Array, Sparse


@dataclass(frozen=True)
class Balanced:
    """Lee and Yu's form: share L(rho) - ones log(1 - rho row_sum)."""

    share: float
    ones: int
    row_sum: float
    #: Whether it leaves no remainder.
    whole: bool

    @classmethod
    def of(cls, gls: GLSTransform, w: Sparse) -> "Balanced":
        """For the effects that `gls` corrects for."""
        effects = gls.effects
        if not (effects and gls.corrected):
            return cls(1.0, 0, 0.0, True)
        share = 1 - effects.by_unit * effects.sweep.sizes[0] / gls.n
        row_sum, ones = effects.row_sum(w), 0
        if row_sum and effects.periods is not None:
            ones = int(effects.periods.max()) + 1 - effects.by_unit
        return cls(
            share,
            ones,
            row_sum or 0.0,
            gls.annihilator.is_constant and effects.closed_under(w),
        )

    def __call__(self, rho: Any, plain: Array) -> Array:
        """From L and its two derivatives."""
        gap = 1 - rho * self.row_sum
        pole = np.array(
            [np.log(gap), -self.row_sum / gap, -((self.row_sum / gap) ** 2)]
        )
        return self.share * plain - self.ones * pole

    def is_uneven(self, gls: GLSTransform) -> bool:
        """Whether the effects take other shares of diag(G) than this form does."""
        return bool(np.any(np.abs(self.share + gls.traces.unit_leverage - 1) > 1e-12))

    def remainder(
        self, operator: Operator, gls: GLSTransform, along: Array | float
    ) -> float:
        """What this form misses of the derivative, as the slope moves by `along`."""
        mean = float(np.mean(operator.slope))
        diagonal = operator.feedback() if self.is_uneven(gls) else np.zeros(gls.n)
        within = gls.traces.diagonal(diagonal, operator.lagged)
        pole = self.ones * self.row_sum * np.mean(along) / (1 - mean * self.row_sum)
        return float(np.sum(along * (self.share * diagonal - within)) - pole)


@dataclass(frozen=True)
class _Tangent:
    """The remainder's slope and curvature at a point, and lambda there."""

    at: float
    error: float
    slope: float
    curvature: float


class WithinCurve(Curve):
    """`plain` corrected, with the remainder expanded about the latest estimate.

    Its slope is right there, but its value is rough: `curve_value` has the whole.
    `own` marks the curve of the errors' coefficient, which also moves F.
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

    def describe(self, rho: float, std_err: float, copies: float = 1) -> str | None:
        return self.plain.describe(rho, std_err, copies * self.form.share)

    def refined(
        self, rho: float, std_err: float, gls: GLSTransform | None = None
    ) -> Curve | None:
        gls = gls or self.gls
        parts = gls, self.own, self.form
        if plain := self.plain.refined(rho, std_err * self.form.share):
            return WithinCurve(plain, *parts, self.tangent, self._expansions)
        error = gls.errors.coefficient if gls.errors and not self.own else 0.0
        rough = gls.traces.probes or self.jacobian.probed
        close, t = (0.5 if rough else 1e-3) * min(std_err, self.unit), self.tangent
        if self.form.whole or self.shortfall or self.at_bound(rho):
            return None
        if t and abs(rho - t.at) < close and abs(error - t.error) < close / 10:
            return None
        tangent = _Tangent(rho, error, *self._expand(rho, gls))
        moved = WithinCurve(self.plain, *parts, tangent, self._expansions + 1)
        if self._expansions > 30:
            moved.shortfall = (
                "The correction for the effects did not settle, as when they mark the "
                "same groups as W links. Use coarser effects, or weights that cross "
                "them."
            )
        return moved

    def _expand(self, rho: float, gls: GLSTransform) -> tuple[float, float]:
        here = self.jacobian.at(rho).coarse()
        step = -np.copysign(self.jacobian.step * self.unit, rho)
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


def corrected(curve: Curve, gls: GLSTransform, own: bool = False) -> Curve:
    """The curve for the effects that `gls` corrects for."""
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
    """Its whole value, which for a corrected curve has the remainder from 0."""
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
        value += errors.sign * part if part > -np.inf else part
    return value


def _lag_logdet(lag: LagTerms, y: Array, gls: GLSTransform, own: bool) -> float:
    if not (gls.corrects and lag.terms):
        return lag.logdet(y)
    if not lag.is_one_term:
        raise InputError("Fixed effects have a corrected likelihood for one term only.")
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
    """tr(M log(I - diag(slope) W)), given its trace without M."""
    if not gls.corrects or not np.isfinite(logdet) or not np.any(slope):
        return logdet
    form = Balanced.of(gls, jacobian.matrix)
    value = form.share * logdet - form.ones * np.log1p(-np.mean(slope) * form.row_sum)
    if form.whole and not np.ndim(slope):
        return float(value)
    # The integrand has a pole near t = 1 / radius, and is flat in -log(1 - radius t).
    radius = min(0.8 * float(np.mean(slope)) * jacobian.spectrum.radius, 0.95) or 1e-9
    nodes, weights = np.polynomial.legendre.leggauss(
        2 if gls.traces.probes or jacobian.probed else 5
    )
    end = -np.log1p(-radius)
    for v, weight in zip(end * (nodes + 1) / 2, end * weights / 2, strict=True):
        part = -np.expm1(-v) / radius * slope
        at = gls.at(float(part)) if own else gls
        rest = form.remainder(jacobian.at(part).coarse(1e-3), at, slope)
        value += weight * np.exp(-v) / radius * rest
    return float(value)


def within_gram(lag: Operator, gls: GLSTransform, form: Balanced) -> float:
    """tr(G'MGM) for a linear lag, without case weights, where `form` is whole."""
    jacobian = lag.jacobian
    gram = form.share * jacobian.gram_trace(float(lag.slope))
    if form.ones and gls.effects and (periods := gls.effects.periods) is not None:
        sizes = np.bincount(periods)
        solved = lag.coarse().solve(
            jacobian.matrix.T @ sizes[periods] ** -0.5, transpose=True
        )
        gram -= form.ones / len(sizes) * float(solved @ solved)
    return gram
