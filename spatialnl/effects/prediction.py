"""Predictions and counterfactuals, for the units of the fit or for others."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from spatialnl.effects import uncertainty
from spatialnl.effects.targets import Target
from spatialnl.exceptions import (
    ConvergenceWarning,
    ExtrapolationWarning,
    silenced,
    warn,
)
from spatialnl.parts.process import Process
from spatialnl.parts.structure import Structure
from spatialnl.utils.arguments import check_choice
from spatialnl.utils.types import Array
from spatialnl.weights.matched import is_island


def predict(s: Structure, target: Target) -> Array:
    """One of the four kinds of prediction; see ``results.predict``."""
    if target.w is None:
        return target.trend(s)
    return _values(s, target.process(s), target)[target.rows]


def _values(s: Structure, process: Process, target: Target) -> Array:
    if target.kind == "trend":
        return process.trend.copy()
    if target.kind == "reduced":
        same = process.w is s.process.w
        y = process.equilibrium(process.trend, s.y if same else None)
        _warn_beyond_range(s, process, y)
        return y.copy()
    assert target.y is not None
    if target.kind == "blup":
        return _complete(process, target.y)
    _warn_beyond_range(s, process, target.y)
    return target.y - _innovations(process, target.y)


def spread(s: Structure, target: Target, size: float) -> Array:
    """The variance of an observation about each prediction, after `size` parameters."""
    scale = np.sum(s.innovations**2) / (len(s.y) - size)
    if target.w is None:
        # Units with no place in W have the errors of an average one.
        typical = uncertainty.marginal_variance(s.process, None).mean()
        return np.full(len(target.index), scale * typical)
    if target.kind == "signal":
        return np.full(len(target.index), scale)
    process = target.process(s)
    with silenced():
        y = _values(s, process, target)
    if target.kind != "blup":
        at = y if target.kind == "reduced" else None
        return scale * uncertainty.marginal_variance(process, at)[target.rows]
    assert target.y is not None
    new, variance = np.isnan(target.y), np.zeros(len(y))
    if (observed := np.sum(~new)) >= len(s.y):
        # The fit's W lacked the new units, and its residuals hold their influence.
        scale = np.sum(_innovations(process, y) ** 2) / (observed - size)
    variance[new] = uncertainty.conditional_variance(process, y, new)
    return scale * variance[target.rows]


def counterfactual(s: Structure, target: Target, errors: str) -> Array:
    """The change in the equilibrium; see ``results.counterfactual``."""
    check_choice("errors", errors, ["observed", "zero"])
    after = target.process(s)
    if errors == "zero":
        before = s.process.equilibrium(s.process.trend, s.y)
        y = after.equilibrium(after.trend, before)
    else:
        before, y = s.y, after.equilibrium(after.trend + s.disturbances, s.y)
    _warn_beyond_range(s, after, y)
    return (y - before)[target.rows]


def _innovations(process: Process, y: Array) -> Array:
    u = y - process.lag.value(process.w @ y) - process.trend
    return process.errors.whiten(u) if process.errors else u


def _warn_beyond_range(s: Structure, process: Process, y: Array) -> None:
    if not np.ndim(s.lag.slope(s.wy[:1])):
        return
    wy, seen = process.w @ y, s.wy[s.shaping]
    wy, slack = wy if s.shaping.all() else wy[~is_island(process.w)], 0.1 * np.ptp(seen)
    if count := int(((wy < seen.min() - slack) | (wy > seen.max() + slack)).sum()):
        message = (
            f"{count} units have Wy well outside the fitted range {seen.min():g} to "
            f"{seen.max():g}, where f is continued by its tangents."
        )
        warn(ExtrapolationWarning(message))


def held_out(s: Structure, whole: Structure, test: Array) -> Array:
    """The BLUP of the rows `test` of `whole`, by the fit `s` to others of its rows."""
    w, errors = whole.process.w, whole.process.errors
    if errors and s.process.errors:
        errors = errors.at(s.process.errors.coefficient)
    process = Process(w, "auto", s.lag, s.trend.value(whole.sample.frame, w), errors)
    return _complete(process, np.where(test, np.nan, whole.y))[test]


def _complete(process: Process, y: Array) -> Array:
    """Fill the unknown y so that the innovations are least: the Gaussian BLUP.

    It is Gauss-Newton, which takes one step when the lag is linear.
    """
    new = np.isnan(y)
    y = np.where(new, np.nanmean(y), y)
    w, errors = process.w, process.errors
    for _ in range(100):
        slope = process.lag.slope(w @ y)

        def forward(step: Array, slope: Any = slope) -> Array:
            full = np.zeros(len(y))
            full[new] = step
            u = full - slope * (w @ full)
            return errors.whiten(u) if errors else u

        def backward(e: Array, slope: Any = slope) -> Array:
            u = errors.whiten(e, transpose=True) if errors else e
            return (u - w.T @ (slope * u))[new]

        operator = LinearOperator((len(y), new.sum()), forward, backward, dtype=float)
        gap = _innovations(process, y)
        size = np.abs(gap).max() or 1
        step = (
            size * lsqr(operator, -gap / size, atol=1e-14, btol=1e-14, iter_lim=9999)[0]
        )
        y[new] += step
        if np.abs(step).max() <= 1e-9 * np.abs(y).max():
            return y
    warn(ConvergenceWarning("The prediction for the new units did not converge."))
    return y
