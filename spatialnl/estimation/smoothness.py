"""Ridge penalties on groups of columns, with their strength chosen by REML.

Everything runs on the R factor R of [X, rest], so its cost does not depend on n.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special
from scipy.linalg import lapack

from spatialnl.utils.blas import one_thread
from spatialnl.utils.linalg import invert_upper, r_factor
from spatialnl.utils.parallel import counted, progress
from spatialnl.utils.types import Array

#: From the block of R that X leaves unexplained: minus twice the log-likelihood,
#: the combination of `rest` that X is fitted to, and the error variance.
Deviance = Callable[[Array], tuple[float, Array, float]]
#: The greatest log penalty, against the mean squared length of its columns. That leaves
#: nothing of their coefficients.
_HIGHEST_LOG = 20.0
#: The least, which leaves them as if unpenalised.
_LOWEST_LOG = -30.0
#: The logs of the penalties that a covariance is averaged over, against the mean
#: squared length of their columns. They reach from no smoothing to a straight line.
_PLAUSIBLE_LOGS = np.arange(-22, 6, 0.5)
#: A penalty with a smaller probability, against the likeliest, is left out of that
#: average.
_NEGLIGIBLE = 1e-9
#: The criterion can have two dips, so before the descent each log penalty is scanned
#: over these rungs. Those that wait their turn stand in the middle.
_LADDER, _FIRST_LOG = np.arange(-16.0, 9.0, 2.0), -4.0
#: The search has converged if the criterion's slopes are under this. It is minus twice
#: a log-likelihood, so that much is of no account.
_FLAT = 1e-2
#: The steps that L-BFGS-B remembers. With its usual 10, many groups take twice as long.
_MEMORY = 40
#: The columns that LAPACK's blocked QR takes at once.
_PANEL = 16


def penalize(r: Array, penalty: Array) -> Array:
    """The R factor with rows added for the penalty sum(penalty * b^2)."""
    if not penalty.any():
        return r
    triangle = r_factor(r) if linalg.bandwidth(r)[0] else r
    rows = np.zeros((len(penalty), len(r)), order="F")
    np.fill_diagonal(rows, np.sqrt(penalty))
    panel = min(len(r), _PANEL)
    # LAPACK's QR of one triangle above another takes a fifth of the plain one's steps.
    with one_thread():
        return lapack.dtpqrt(len(rows), panel, triangle, rows, overwrite_b=True)[0]


def unknown_scale(df: float) -> Deviance:
    """The deviance of one response, whose variance is estimated on `df`."""

    def deviance(tail: Array) -> tuple[float, Array, float]:
        sse = tail[0, 0] ** 2
        return df * np.log(sse), np.ones(1), sse / df

    return deviance


def known_scale(scale: float) -> Deviance:
    """The deviance of one response, whose variance is `scale`."""
    return lambda tail: (tail[0, 0] ** 2 / scale, np.ones(1), scale)


@dataclass(frozen=True, eq=False)
class Smoothness:
    """The penalty on each column, and whether the search for it ended well."""

    penalty: Array
    converged: bool


def _evaluate(
    r: Array, penalty: Array, deviance: Deviance
) -> tuple[float, Array, float, Array]:
    """The criterion but for the penalty's determinant; b; the scale; b's variances."""
    k, t = len(penalty), penalize(r, penalty)
    value, combination, scale = deviance(t[k:, k:])
    inverse = invert_upper(t[:k, :k])
    value += 2 * np.log(np.abs(np.diag(t)[:k])).sum()
    beta = inverse @ (t[:k, k:] @ combination)
    return value, beta, scale, np.einsum("ij,ij->i", inverse, inverse)


def _corner(r: Array, k: int, columns: Array) -> Array:
    """The R factor of [some `columns` of X, rest], with X's others partialled out.

    A penalty on those columns changes only this corner of the whole R, once they stand
    last of X's `k`. So the criterion on the corner is the whole's, less a constant.
    """
    first = columns.min()
    ahead = np.setdiff1d(np.arange(first, k), columns)
    order = np.concatenate([ahead, columns, np.arange(k, len(r))])
    moved = r_factor(r[first:, order])
    return np.asfortranarray(moved[len(ahead) :, len(ahead) :])


def _best_rung(corner: Array, size: int, unit: float, deviance: Deviance) -> float:
    """The best log penalty on `_LADDER`, over `unit`, for the first `size` columns."""

    def criterion(log: float) -> float:
        t = penalize(corner, np.full(size, unit * np.exp(log)))
        logdet = 2 * np.log(np.abs(np.diag(t)[:size])).sum()
        return deviance(t[size:, size:])[0] + logdet - size * log

    return min(_LADDER, key=criterion)


@one_thread()
def choose_smoothness(
    r: Array,
    k: int,
    groups: list[Array],
    deviance: Deviance,
    start: Array | None = None,
) -> Smoothness:
    """Minimise the REML criterion over one log penalty for each group of columns.

    `r` is the R factor of [X, rest], and X has `k` columns. With the penalty S, the
    criterion is the penalised `deviance` + log det(X'X + S) - log det(S), the last over
    the penalised columns. Given an earlier penalty as `start`, it descends from there.
    """
    if not groups:
        return Smoothness(np.zeros(k), True)
    member = np.array([np.isin(np.arange(k), group) for group in groups], float)
    ranks = member.sum(axis=1)
    unit = member @ np.sum(r[:, :k] ** 2, axis=0) / ranks
    penalised = np.flatnonzero(member.any(axis=0))
    corner, inside = _corner(r_factor(r), k, penalised), member[:, penalised]

    def criterion(logs: Array) -> tuple[float, Array]:
        penalty = (unit * np.exp(logs)) @ inside
        value, beta, scale, variances = _evaluate(corner, penalty, deviance)
        gradient = penalty * (beta**2 / scale + variances)
        return value - ranks @ logs, inside @ gradient - ranks

    logs = np.full(len(groups), _FIRST_LOG)
    if start is not None and np.all(member @ start > 0):
        logs = np.clip(np.log(member @ start / ranks / unit), _LOWEST_LOG, _HIGHEST_LOG)
    else:
        for j in progress(range(len(groups)), len(groups), "smoothness"):
            others = (unit * np.exp(logs) * (np.arange(len(groups)) != j)) @ inside
            own = np.flatnonzero(inside[j])
            alone = _corner(penalize(corner, others), len(penalised), own)
            logs[j] = _best_rung(alone, len(own), unit[j], deviance)
    found = optimize.minimize(
        counted(criterion, "smoothness"),
        logs,
        jac=True,
        method="L-BFGS-B",
        bounds=[(_LOWEST_LOG, _HIGHEST_LOG)] * len(groups),
        options={"ftol": 1e-15, "gtol": 1e-8, "maxcor": _MEMORY},
    )
    slopes = np.where(found.x < _LOWEST_LOG + 0.1, 0, found.jac)
    return Smoothness((unit * np.exp(found.x)) @ member, np.abs(slopes).max() < _FLAT)


def mean_over_penalties(
    r: Array,
    chosen: Array,
    group: Array,
    scale: float,
    bound: float,
    covariance: Callable[[Array], Array | None],
) -> Array | None:
    """The covariance of the estimates, where the penalty on one `group` is not known.

    A weak nonlinearity is often shrunk to nothing, so errors that took its penalty as
    known would be too small. This is the mean of V(k) + d(k) d(k)' over penalties k,
    weighted by their REML likelihood, where d(k) is how far k moves the estimates. The
    prior is flat in the root of the standard deviation of the group's coefficients.

    That deviation is s / sqrt(k), and the prior ends where it passes `bound`, which no
    stable slope exceeds. Lighter penalties stand for an f that the model rules out. The
    working regression says nothing of such an f, and can be all but singular there.

    `r` is the R factor of the working regression, `chosen` the penalty on each column,
    and `scale` the error variance. `covariance` gives V for a penalty on each column,
    or None if the fit would have no regular maximum there. If it has none at any k, the
    mean is None too.
    """
    deviance, unit = known_scale(scale), np.mean(np.sum(r[:, group] ** 2, axis=0))
    centre = _evaluate(r, chosen, deviance)[1]
    heights, penalties, shifts = [], [], []
    # REML's own choice is plausible in any case, and so is the rungs just below it.
    lightest = min(scale / bound**2, chosen[group[0]] / np.e, unit)
    for log in _PLAUSIBLE_LOGS[unit * np.exp(_PLAUSIBLE_LOGS) >= lightest]:
        penalty = chosen.copy()
        penalty[group] = unit * np.exp(log)
        value, beta, *_ = _evaluate(r, penalty, deviance)
        heights.append((len(group) - 0.5) * log / 2 - value / 2)
        penalties.append(penalty)
        shifts.append(beta - centre)
    kept: list[float] = []
    covs = []
    for j in np.argsort(heights)[::-1]:
        if kept and heights[j] < kept[0] + np.log(_NEGLIGIBLE):
            break
        if (cov := covariance(penalties[j])) is not None:
            kept.append(heights[j])
            covs.append(cov + np.outer(shifts[j], shifts[j]))
    if not kept:
        return None
    return np.average(covs, axis=0, weights=special.softmax(kept))


def effective_df(cov: Array, precision: Array) -> tuple[Array, Array]:
    """Each parameter's share of tr(F) and of tr(2F - FF), F being I - cov precision.

    `precision` is the diagonal that the penalty adds to the information.
    """
    shrink = cov * precision
    return 1 - np.diag(shrink), 1 - np.einsum("ij,ji->i", shrink, shrink)
