"""Multiscale GWR by backfitting.

See Fotheringham, Yang and Kang, "Multiscale geographically weighted regression".

From a GWR fit, each column in turn is regressed alone on its partial residual r_j:

    beta_j = K(x_j r_j) / K(x_j^2),

where K sums under the kernel of that column's bandwidth. The bandwidth is searched for
at each step, until all have stood still for five rounds. The search and the stopping
rules are those of PySAL's mgwr, so that the two give the same numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from spatialnl.gwr.kernels import Kernels
from spatialnl.gwr.local import LocalFit, LocalRegression, fit_score
from spatialnl.utils.parallel import progress
from spatialnl.utils.types import Array

_GOLDEN, _SAME_SCORE = 0.38197, 1e-6
_STILL_ROUNDS, _SETTLED = 5, 1e-5


@dataclass(frozen=True, eq=False)
class Path:
    """The bandwidths that backfitting took. Given these, it is linear in y."""

    #: That of the GWR at the start.
    first: float
    #: A row for each round, and a column for each of X's.
    rounds: Array


@dataclass(frozen=True, eq=False)
class Backfit:
    """Each array has a row for each column of X."""

    beta: Array
    #: The partial residuals from which `beta` came.
    partials: Array
    path: Path
    converged: bool


class Singular(Exception):
    """A local fit has no solution at the places of a mask, with this bandwidth."""


def golden_section(
    score: Callable[[float], float],
    low: float,
    high: float,
    snap: Callable[[float], float],
) -> float:
    """The best point that it meets. `snap` takes a trial to one that is allowed."""
    score = cache(score)
    left, right = low + _GOLDEN * (high - low), high - _GOLDEN * (high - low)
    for _ in range(200):
        left, right = snap(left), snap(right)
        at_left, at_right = score(left), score(right)
        # It is the narrow kernels that have no fit, so an infinite score points right.
        if at_left <= at_right and at_left < np.inf:
            best, high, right = left, right, left
            left = low + _GOLDEN * (high - low)
        else:
            best, low, left = right, left, right
            right = high - _GOLDEN * (high - low)
        if np.isfinite(at_left) and abs(at_left - at_right) <= _SAME_SCORE:
            break
    return best


def regress_alone(
    kernels: Kernels, x: Array, partial: Array, bandwidth: float
) -> tuple[Array, Array]:
    """K(x r) / K(x^2), and K(x^2). Both are NaN where x is zero in all the kernel."""
    cross, square = kernels.sums(bandwidth, np.array([x * partial, x * x])).T
    square[square < 1e-100] = np.nan
    return cross / square, square


class Backfitting:
    """For the columns `x`, a row each, and the data of `local`, which spans them."""

    def __init__(self, kernels: Kernels, local: LocalRegression, x: Array) -> None:
        self.kernels, self.local, self.x = kernels, local, x

    def limits(self, columns: int) -> tuple[float, float]:
        """The range of bandwidths to search, for a local fit of so many columns."""
        n, points = self.local.n, self.local.points
        if self.kernels.adaptive:
            usual = 40 + 2 * columns
            return usual if usual < n else min(max(columns + 2, n // 2), n), n
        nearest = points.from_chord(self.local.tree.query(points.xyz, [2])[0].min())
        return nearest / 2, 2 * self.kernels.span

    def _snap(self, bandwidth: float) -> float:
        if not self.kernels.adaptive:
            return bandwidth
        ranks = self.kernels.ranks
        return float(ranks[np.abs(ranks - np.round(bandwidth)).argmin()])

    def _search(self, score: Callable[[float], float], columns: int) -> float:
        self.kernels.prepare_search()
        return golden_section(score, *self.limits(columns), self._snap)

    def gwr(self, bandwidth: float) -> LocalFit:
        """With one bandwidth for all the columns."""
        return self.local.solve(self.kernels.sums(bandwidth, self.local.products.T))

    def _alone(self, j: int, partial: Array, bandwidth: float) -> tuple[Array, Array]:
        """beta_j and the leverages."""
        beta, square = regress_alone(self.kernels, self.x[j], partial, bandwidth)
        return beta, self.x[j] * self.x[j] / square

    def _best_alone(self, j: int, partial: Array, criterion: str) -> float:
        def score(bandwidth: float) -> float:
            beta, leverage = self._alone(j, partial, bandwidth)
            if np.isnan(beta).any():
                return np.inf
            return fit_score(partial - self.x[j] * beta, leverage, criterion)

        return self._search(score, 1)

    def _start(self, given: list[float | None], criterion: str) -> tuple[Array, float]:
        """GWR's coefficients and its bandwidth: the widest given, or else its best."""
        if None in given:
            first = self._search(
                lambda trial: self.local.score(self.gwr(trial), criterion), len(given)
            )
        else:
            first = max(bandwidth or 0 for bandwidth in given)
        fit = self.gwr(first)
        if fit.singular.any():
            raise Singular(fit.singular, first)
        return self.local.outward @ fit.beta.T, first

    def run(self, given: list[float | None], criterion: str, maxiter: int) -> Backfit:
        """`given` has each column's bandwidth, or None to search for it."""
        (beta, first), x = self._start(given, criterion), self.x
        resid, partials = self.local.y - np.sum(x * beta, axis=0), np.empty(x.shape)
        rounds: list[list[float]] = []
        still, converged = 0, False
        for _ in progress(range(maxiter), None, "backfitting"):
            before, bandwidths = x * beta, []
            for j, fixed in enumerate(given):
                partials[j] = resid + x[j] * beta[j]
                kept = rounds[-1][j] if still >= _STILL_ROUNDS else fixed
                bandwidths.append(kept or self._best_alone(j, partials[j], criterion))
                beta[j] = self._alone(j, partials[j], bandwidths[j])[0]
                if np.isnan(beta[j]).any():
                    raise Singular(np.isnan(beta[j]), bandwidths[j])
                resid = partials[j] - x[j] * beta[j]
            still = still + 1 if rounds and rounds[-1] == bandwidths else 0
            rounds.append(bandwidths)
            change = np.sum((x * beta - before) ** 2) / len(resid)
            if converged := change <= _SETTLED**2 * np.sum((self.local.y - resid) ** 2):
                break
        return Backfit(beta, partials, Path(first, np.array(rounds)), bool(converged))
