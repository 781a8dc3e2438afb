"""Tests that the lag is linear: Yatchew's V, and a likelihood score test."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from spatialnl.diagnostics.bootstrap import Bootstrap, upper_tail
from spatialnl.diagnostics.outcome import HypothesisTest
from spatialnl.estimation.concentrated import Parabola, fit_rho
from spatialnl.estimation.differencing import Differencing, check_order
from spatialnl.jacobian import Jacobian
from spatialnl.parts.lags import LinearLag
from spatialnl.parts.process import Process
from spatialnl.parts.structure import Structure
from spatialnl.utils.arguments import check_choice
from spatialnl.utils.linalg import columns, orthonormal, regress, triangle
from spatialnl.utils.types import Array, Seed

_NULL = "a linear lag"
#: The quantiles of Wy between which the score test lets the slope change.
_BENDS = np.array([0.01, 0.2, 0.5, 0.8, 0.99])


@dataclass(frozen=True, eq=False)
class LinearNull:
    """The linear SAR on a model's other terms, refitted to many responses at once.

    `basis` is orthonormal and starts with the constant. A nonlinear g enters
    through its tangents.
    """

    jacobian: Jacobian
    basis: Array
    rho: float
    std_err: float

    @classmethod
    def fit(cls, s: Structure) -> "LinearNull":
        """By maximum likelihood, on the observed y."""
        n, jacobian = len(s.y), s.process.jacobian
        null = cls(jacobian, orthonormal(np.ones(n), s.trend.tangent()[0]), 0, 0)
        parabola = Parabola.from_residuals(null.partial(s.wy), null.partial(s.y))
        rho, curve = fit_rho(parabola, n, jacobian.rough_curve())
        return replace(null, rho=rho, std_err=parabola.std_err(rho, n, curve))

    def partial(self, z: Array) -> Array:
        """What the other terms leave of `z`."""
        return z - self.basis @ (self.basis.T @ z)

    def refit(self, y: Array) -> tuple[Array, Array]:
        """Wy and the residuals, for each column of `y`."""
        wy = self.jacobian.matrix @ y
        left, right = self.partial(y), self.partial(wy)
        curve = self.jacobian.accurate_curve(self.rho, self.std_err)
        rho = Parabola.from_residuals(right, left).best(len(y), curve, self.rho)
        return wy, left - rho * right

    def pvalue(
        self,
        s: Structure,
        statistic: "_V | _Score",
        reps: int,
        seed: Seed,
        errors: str,
        n_jobs: int | None,
    ) -> tuple[float, float]:
        """The observed statistic, and its upper tail among draws from this null."""
        check_choice("errors", errors, ["wild", "resample"])
        if s.process.errors:
            process, e = s.process, s.innovations
        else:
            e, w = self.partial(s.y - self.rho * s.wy), self.jacobian
            trend = s.y - self.rho * s.wy - e
            process = Process(w.matrix, w.name, LinearLag(self.rho), trend)
        # Residuals are smaller than errors.
        e = e * np.sqrt(len(e) / (len(e) - self.basis.shape[1] - 1))
        bootstrap = Bootstrap(process.outcome, e, statistic, errors == "wild")
        observed = float(statistic(s.y[:, None])[0])
        return observed, upper_tail(
            observed, bootstrap.run(reps, seed, n_jobs, "bootstrap")
        )


def _v(linear: float, differenced: float, order: int, n: int) -> float:
    """sqrt(m n) (s_lin^2 - s_diff^2) / s_diff^2: Debarsy and Verardi's equation 6."""
    return float(np.sqrt(order * n) * (linear / differenced - 1))


def _published_v(s: Structure, null: LinearNull, order: int) -> float:
    """With s_lin from maximum likelihood, and s_diff from differencing y."""
    differencing = Differencing(s.wy, order)
    r = triangle(differencing.root(columns(null.basis[:, 1:], s.y)))
    linear = np.mean(null.partial(s.y - null.rho * s.wy) ** 2)
    return _v(linear, r[-1, -1] ** 2 / differencing.rows, order, len(s.y))


@dataclass(frozen=True, eq=False)
class _V:
    """V for the least-squares residuals of y on Wy and the other terms.

    Differencing y itself leaves part of the linear trend, which lowers V just when
    f is steep in the tails. The published V has no power against such an f.
    """

    null: LinearNull
    order: int

    def __call__(self, responses: Array) -> Array:
        wy = self.null.jacobian.matrix @ responses
        left, right = self.null.partial(responses), self.null.partial(wy)
        residuals = left - Parabola.from_residuals(right, left).centre * right
        return np.array(
            [self._one(*pair) for pair in zip(wy.T, residuals.T, strict=True)]
        )

    def _one(self, wy: Array, e: Array) -> float:
        linear, smooth = float(e @ e), Differencing(wy, self.order).smooth_part(e)
        return _v(linear, linear - smooth, self.order, len(e))


def v_test(
    s: Structure,
    method: str,
    order: int | None,
    reps: int,
    seed: Seed,
    errors: str,
    n_jobs: int | None,
) -> HypothesisTest:
    """The V test; see ``results.v_test``."""
    check_choice("method", method, ["bootstrap", "published"])
    null, n = LinearNull.fit(s), len(s.y)
    k = null.basis.shape[1]
    if method == "published":
        order = check_order(order, n, k, 10)
        v = _published_v(s, null, order)
        pvalue = float(2 * stats.norm.sf(abs(v)))
        how = "published two-sided normal reference, which rejects too often"
    else:
        order = check_order(order, n, k, min(1.5 * np.sqrt(n), 100))
        v, pvalue = null.pvalue(s, _V(null, order), reps, seed, errors, n_jobs)
        how = f"bootstrap, {reps} draws"
    return HypothesisTest("The V test", _NULL, "V", v, pvalue, f"order {order}, {how}")


@dataclass(frozen=True, eq=False)
class _Score:
    """The exact likelihood's score for four bends in f, at the linear fit.

    For a bend b it is sum(b(Wy) e) / s^2 - sum(b'(Wy) diag(G)); `feedback` is diag(G).
    """

    null: LinearNull
    feedback: Array

    def __call__(self, responses: Array) -> Array:
        wy, e = self.null.refit(responses)
        return np.array([self._one(*pair) for pair in zip(wy.T, e.T, strict=True)])

    def _one(self, wy: Array, e: Array) -> float:
        knots = np.unique(np.sort(wy)[(_BENDS * len(wy)).astype(int)])
        knots = np.array([wy.min(), wy.max()]) if len(knots) < 2 else knots
        widths = np.diff(knots)
        slopes = np.clip((wy - knots[:-1, None]) / widths[:, None], 0, 1)
        bends = widths[:, None] * slopes**2 / 2 + np.maximum(wy - knots[1:, None], 0)
        line, bends = self.null.partial(wy), self.null.partial(bends.T)
        tilt = line @ bends / (line @ line)
        bends, scale = bends - np.outer(line, tilt), e @ e / len(e)
        score = e @ bends - scale * (slopes - tilt[:, None]) @ self.feedback
        return float(score @ regress(bends.T @ bends, score) / scale)


def score_test(
    s: Structure, reps: int, seed: Seed, errors: str, n_jobs: int | None
) -> HypothesisTest:
    """The score test; see ``NonlinearResults.linearity_test``."""
    null = LinearNull.fit(s)
    statistic = _Score(null, null.jacobian.at(null.rho).feedback())
    value, pvalue = null.pvalue(s, statistic, reps, seed, errors, n_jobs)
    how = f"bootstrap, {reps} draws"
    return HypothesisTest("The likelihood score test", _NULL, "LM", value, pvalue, how)
