"""A trust-region Newton method that stops on the decrement, which has no units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialnl.utils.parallel import progress
from spatialnl.utils.types import Array


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a search ended."""

    x: Array
    value: float
    converged: bool


def minimize(
    value: Callable[[Array], float],
    derivatives: Callable[[Array], tuple[Array, Array]],
    x: Array,
    bounds: Callable[[Array], tuple[Array, Array]],
    maxiter: int,
    tolerance: float,
) -> Minimum:
    """Minimise `value` within ``bounds(x)``, given its gradient and Hessian.

    It has converged when a full Newton step would gain less than `tolerance`.
    """
    x = np.clip(x, *bounds(x))
    current, radius = value(x), 1.0
    for _ in progress(range(maxiter), None, "Newton steps"):
        gradient, hessian = derivatives(x)
        low, high = bounds(x)
        free = ~(((x <= low) & (gradient >= 0)) | ((x >= high) & (gradient <= 0)))
        curvatures, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
        slopes = axes.T @ gradient[free]
        curvatures = np.maximum(
            np.abs(curvatures), 1e-14 * np.abs(curvatures).max(initial=0) + 1e-300
        )
        promise = np.sum(slopes**2 / curvatures) / 2
        while True:
            step = _step_within(slopes, curvatures, radius)
            trial = x.copy()
            trial[free] += axes @ step
            trial = np.clip(trial, low, high)
            gain = current - (after := value(trial))
            expected = -(slopes @ step + curvatures @ step**2 / 2)
            if promise < tolerance:
                # The last step is free, and squares the error.
                keep = gain > -tolerance
                return Minimum(trial if keep else x, after if keep else current, True)
            length = float(np.linalg.norm(step))
            if not gain > 0.25 * expected:
                radius = length / 3
            elif gain > 0.7 * expected:
                radius = max(radius, 2 * length)
            if gain > 0:
                break
            if radius < 1e-13:
                # Rounding in a long sum can hide a gain that is too small to matter.
                return Minimum(x, current, promise < 1e-4)
        x, current = trial, after
    return Minimum(x, current, False)


def _step_within(slopes: Array, curvatures: Array, radius: float) -> Array:
    """The Newton step, damped until it is about as long as `radius`."""
    damping = 0.0
    for _ in range(30):
        step = -slopes / (curvatures + damping)
        length = np.linalg.norm(step)
        if length <= 1.1 * radius:
            break
        damping += (length / radius - 1) / np.sum(
            (step / length) ** 2 / (curvatures + damping)
        )
    return step
