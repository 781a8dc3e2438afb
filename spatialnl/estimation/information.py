"""The expected information of the Gaussian linear family.

The score of each spatial parameter holds a quadratic form e'He / s^2 - tr(H), with
H = G for rho alone. Its information is tr(H H') + tr(H H) (Anselin, "Spatial
Econometrics", chapter 6).
"""

import numpy as np

from spatialnl.jacobian import Curve, Operator
from spatialnl.parts.process import SpatialErrors
from spatialnl.utils.linalg import probes, solve_upper, upper_factor
from spatialnl.utils.types import Array


def single_information(value: float, curve: Curve) -> Array:
    """For one spatial parameter, with the variance concentrated out."""
    jacobian, (_, first, second) = curve.jacobian, curve(value)
    return np.array([[jacobian.gram_trace(value) - second - 2 * first**2 / jacobian.n]])


def joint_information(lag: Operator, errors: SpatialErrors, traces: Array) -> Array:
    """For rho and the errors' parameter together. `traces` holds tr(H) for each."""
    w, m, n = lag.jacobian.matrix, errors.w, lag.jacobian.n
    other = errors.jacobian.at(errors.coefficient)
    sign = -1 if errors.moving_average else 1

    def symmetric_parts(z: Array) -> list[Array]:
        forward = errors.whiten(w @ lag.solve(errors.colour(z)))
        inner = lag.solve(w.T @ errors.whiten(z, transpose=True), transpose=True)
        second = m @ other.solve(z) + other.solve(m.T @ z, transpose=True)
        parts = forward + errors.colour(inner, transpose=True), sign * second
        return [(p - 2 * t / n * z).ravel() for p, t in zip(parts, traces, strict=True)]

    total = np.zeros((2, 2))
    for z in probes(n):
        parts = np.array(symmetric_parts(z))
        total += parts @ parts.T
    return total / 2


def covariance(root: Array, spatial: Array) -> Array:
    """The inverse of root'root plus `spatial` in its last corner.

    Working on square roots keeps the digits that nearly collinear columns need.
    """
    values, vectors = np.linalg.eigh(spatial)
    rows = (vectors * np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0)))).T
    rows = np.pad(rows, ((0, 0), (root.shape[1] - len(spatial), 0)))
    r = upper_factor(np.vstack([root, rows]))
    inverse = solve_upper(r, np.eye(len(r)))
    return inverse @ inverse.T


def leave_one_out(e: Array, leverage: Array) -> Array:
    """Residuals as they would be had each unit not pulled the fit to itself (HC3)."""
    return e / np.maximum(1 - leverage, 0.01)


def lag_sandwich(
    bread: Array, scores: Array, position: int, curve: Curve, rho: float, own: Array
) -> Array:
    """A sandwich that allows for the correlation of neighbours' scores.

    `scores` has a row for each unit, with `own` = diag(G) already taken from rho's.
    Pairs of units add sum over i != j of G_ij G_ji, which an outer product misses.
    """
    influence = scores @ bread
    pairs = max(-curve(rho)[2] - own @ own, 0)
    return influence.T @ influence + pairs * np.outer(bread[position], bread[position])
