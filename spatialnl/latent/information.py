"""The observed information of the latent likelihood.

The block for b is the working information. The rest comes from central differences of
the score, with the sites settled again at each end. Each difference moves b too, to
where it would be at its best. Otherwise the small errors of both parts would be
magnified wherever rho is nearly collinear with b, as it is when z is far from zero.
"""

import numpy as np

from spatialnl.latent.likelihood import Sweep
from spatialnl.latent.sites import settle
from spatialnl.utils.linalg import invert_information
from spatialnl.utils.parallel import progress
from spatialnl.utils.types import Array

#: Steps are about this many standard errors.
_STEP = 0.1
#: The sites' gap is cut to this share of what a step opens.
_CLOSED = 2e-3


def _step(sweep: Sweep, j: int, direction: Array) -> float:
    problem, most = sweep.likelihood, 0.02
    if j == problem.rho_at:
        most *= problem.field.distance(sweep.rho)
    information = direction @ sweep.information @ direction
    return min(_STEP / np.sqrt(max(information, 1e-300)), most)


def _score_slope(sweep: Sweep, direction: Array, step: float) -> Array:
    """The derivative of the score along a direction."""
    problem, move = sweep.likelihood, step * direction
    first = Sweep(problem, sweep.theta + move, sweep.matched)
    tolerance = max(_CLOSED * first.gap, 1e-12)
    up = settle(problem, first.theta, first.matched, tolerance)
    # The sites at the other end are about as far the other way.
    mirrored = up.matched.toward(sweep.matched, 2).without_negative_precisions()
    down = settle(problem, sweep.theta - move, mirrored, tolerance)
    return (up.score - down.score) / (2 * step)


def observed_information(sweep: Sweep, free: Array, precision: Array) -> Array:
    """Minus the Hessian, plus a penalty's `precision`, among the `free` parameters."""
    k, working = sweep.likelihood.k, sweep.information + precision
    axes = np.eye(len(free))
    axes[:k, k:] = -invert_information(working[:k, :k])[0] @ working[:k, k:]
    on_axes, others = axes.T @ working @ axes, k + np.flatnonzero(free[k:])
    for j in progress(others, len(others), "standard errors"):
        slope = _score_slope(sweep, axes[:, j], _step(sweep, j, axes[:, j]))
        on_axes[:, j] = axes.T @ (precision @ axes[:, j] - slope)
    on_axes[k:, :k] = on_axes[:k, k:].T
    back = np.linalg.inv(axes)
    found = back.T @ ((on_axes + on_axes.T) / 2) @ back
    return found[np.ix_(free, free)]
