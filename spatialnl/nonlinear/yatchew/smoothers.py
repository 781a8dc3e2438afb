"""Linear smoothers of a response on Wy, each giving a cubic spline."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.optimize import brentq

from spatialnl import thresholds
from spatialnl.estimation.smoothness import choose_smoothness, penalize, unknown_scale
from spatialnl.nonlinear.yatchew.shared_lags import SharedLags
from spatialnl.parts.gls import GLSTransform
from spatialnl.parts.lags import cubic_knots
from spatialnl.utils.linalg import r_factor, solve_upper, upper_factor
from spatialnl.utils.types import Array


@dataclass(frozen=True, eq=False)
class Smoother:
    """The B-spline coefficients are ``weights.T @ response``."""

    knots: Array
    weights: Array
    edf: float
    bandwidth: float | None = None
    #: The derivative of each row of `weights` in its own Wy, under shared lags.
    slopes: Array | None = None


def _levelled(gls: GLSTransform, z: Array) -> Array:
    """Weighted and free of the effects, but for the mean, which is f's to take."""
    z = gls.whitening.weigh(z)
    if not gls.effects:
        return z
    root = gls.effects.sweep.root
    return gls.annihilator(z) + np.multiply.outer(root, root @ z / (root @ root))


def _efficient(r: Array, pairs: Array) -> tuple[Array, Array]:
    """GMM for the scores B'(y - Bc), whose variance over s^2 is V = B'B + `pairs`.

    `r` is the R factor of [B, y]. It returns that of the same problem as least squares,
    and V^-1 B'B, which turns B into the instruments.
    """
    products = r[:, :-1].T @ r
    variance = products[:, :-1] + pairs
    sizes = np.sqrt(np.diag(variance))
    values, vectors = np.linalg.eigh(variance / np.outer(sizes, sizes))
    kept = values > 1e-12 * values.max()
    whiten = (vectors[:, kept] / np.sqrt(values[kept])).T / sizes
    rows = whiten @ products
    padded = np.vstack([rows, np.zeros((np.sum(~kept), len(r))), r[-1]])
    return upper_factor(padded), whiten.T @ rows[:, :-1]


def smoothing_spline(
    u: Array, response: Array, gls: GLSTransform, shared: SharedLags | None = None
) -> Smoother:
    """Least squares with the penalty integral of f''^2.

    Its weight is half REML's, and leaves f at least 4 degrees of freedom. REML's
    own flattens f by more than the bands allow for. Under `shared` lags, efficient
    GMM takes the place of least squares.
    """
    distinct = shared.count if shared else len(u)
    knots = cubic_knots(u, int(np.clip(distinct // 8, 2, 13)))
    size, breaks = len(knots) - 4, knots[3:-3]
    spline, widths = BSpline(knots, np.eye(size), 3), np.diff(breaks)
    # Two Gauss points a piece integrate the squared second derivative exactly.
    points = breaks[:-1] + widths * (0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3))
    root = spline(points.ravel(), 2) * np.sqrt(np.tile(widths, 2))[:, None]
    _, values, vectors = np.linalg.svd(root)
    rotation = vectors.T / np.append(values[: size - 2] / values[size - 3], [1, 1])
    basis = _levelled(gls, spline(u) @ rotation)
    r, df = (
        r_factor(basis, _levelled(gls, response)),
        len(u) - max(gls.annihilator.rank, 1) - 1,
    )
    if shared:
        slopes = spline(u, 1) @ rotation
        r, to_instruments = _efficient(r, shared.pairs(slopes) / shared.scale)
    rough = [np.arange(size - 2)]
    penalty = choose_smoothness(r, size, rough, unknown_scale(df)).penalty

    def solved(log_share: float) -> tuple[Array, float]:
        weight = penalty * np.exp(log_share)
        inverse = solve_upper(penalize(r, weight)[:-1, :-1], np.eye(size))
        return inverse @ inverse.T, size - weight @ np.sum(inverse**2, axis=1)

    least = min(4, 2 + len(u) / 50, np.linalg.matrix_rank(r[:, :-1]) - 0.5)
    log_share = np.log(0.5)
    if solved(log_share)[1] < least < solved(-35)[1]:
        log_share = brentq(lambda x: solved(x)[1] - least, -35, log_share)
    inverse, edf = solved(log_share)
    if not shared:
        return Smoother(knots, gls.whitening.weigh(basis @ (inverse @ rotation.T)), edf)
    solver = to_instruments @ inverse @ rotation.T
    weights = gls.whitening.weigh(basis @ solver)
    return Smoother(knots, weights, edf, slopes=slopes @ solver)


def nadaraya_watson(u: Array, response: Array, gls: GLSTransform) -> Smoother:
    """Gaussian local means on a grid finer than the bandwidth, joined by a spline.

    Beside effects it is the point at which backfitting the two would end.
    """

    def effects_in(z: Array) -> Array:
        return z - gls.whitening.weigh(_levelled(gls, z), inverse=True)

    if gls.effects:
        pilot = smoothing_spline(u, response, gls)
        fit = BSpline(pilot.knots, pilot.weights.T @ response, 3)(u)
        response = response - effects_in(response - fit)
    most = 100 if len(u) <= thresholds.FULL_SMOOTHER_ROWS else 30
    mass = gls.whitening.weigh(np.ones(len(u))) ** 2
    bandwidth, edf = _cross_validate(u, response, mass, np.ptp(u) / most)
    size = int(np.clip(2 * np.ptp(u) / bandwidth + 1, 8, most))
    grid = np.linspace(u.min(), u.max(), size)
    kept = _supported(grid, u)
    weights = np.square((u[:, None] - kept) / bandwidth)
    weights = np.exp((weights.min(axis=0) - weights) / 2) * mass[:, None]
    lines = make_interp_spline(kept, np.diag(1 / weights.sum(axis=0)), k=1)
    through = make_interp_spline(grid, lines(grid))
    weights = weights @ through.c.T
    if gls.effects:
        shared = weights.T @ effects_in(BSpline(through.t, np.eye(size), 3)(u))
        weights = gls.whitening.weigh(_levelled(gls, weights / mass[:, None]))
        weights = weights @ np.linalg.inv(np.eye(size) - shared).T
    return Smoother(through.t, weights, edf, bandwidth)


def _supported(grid: Array, u: Array) -> Array:
    """The ends of the grid, and points with at least 10 units between them.

    Across a gap in the data a local mean jumps, so a straight line bridges it.
    """
    below, kept = np.searchsorted(np.sort(u), grid), [0]
    for at in range(1, len(grid) - 1):
        if min(below[at] - below[kept[-1]], len(u) - below[at]) >= 10:
            kept.append(at)
    return grid[[*kept, -1]]


def _cross_validate(
    u: Array, response: Array, case_weights: Array, least: float
) -> tuple[float, float]:
    """The bandwidth of least generalised cross-validation error, on binned data."""
    step = np.ptp(u) / 499
    where = np.rint((u - u.min()) / step).astype(int)
    centred = response - np.average(response, weights=case_weights)
    counts, sums = (np.bincount(where, case_weights * v) for v in (1, centred))
    bins = np.flatnonzero(counts)
    counts, sums, total = counts[bins], sums[bins], case_weights @ centred**2
    distances, trials = np.square(step * (bins[:, None] - bins)), []
    for bandwidth in np.geomspace(least, np.ptp(u), 40):
        kernel = np.exp(-distances / (2 * bandwidth**2))
        mass = kernel @ counts
        fit, edf = kernel @ sums / mass, np.sum(counts / mass)
        sse = total - 2 * fit @ sums + counts @ fit**2
        # Counting each degree of freedom 1.4 times curbs GCV's undersmoothing.
        trials.append((sse / max(len(u) - 1.4 * edf, 1e-9) ** 2, bandwidth, edf))
    return min(trials)[1:]
