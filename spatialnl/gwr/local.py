"""Kernel-weighted least squares at many places, and the search for a bandwidth.

Places are handled in small spatial blocks, each with only the observations that can
reach it, so no n-by-n array is made.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from spatialnl import thresholds
from spatialnl.inputs.points import Points
from spatialnl.utils.linalg import r_factor, solve_upper
from spatialnl.utils.parallel import parallel_map
from spatialnl.utils.types import Array

#: How many bandwidths away a weight falls below rounding error.
REACH = {"bisquare": 1.0, "gaussian": 8.5}
#: GWR4 and mgwr stretch an adaptive bandwidth so that the last neighbour counts.
STRETCH = 1.0000001
_BLOCK, _TASK = 48, 4096


@dataclass(frozen=True, eq=False)
class LocalFit:
    """Coefficients on the orthonormal columns, and what inference needs of them."""

    beta: Array
    inverse: Array
    singular: Array


class LocalRegression:
    """The data of a GWR. X is made orthonormal; `outward` maps coefficients back."""

    def __init__(
        self, points: Points, x: Array, y: Array, kernel: str, adaptive: bool
    ) -> None:
        self.points, self.y, self.kernel, self.adaptive = points, y, kernel, adaptive
        self.n, self.k = x.shape
        self.outward = solve_upper(r_factor(x), np.eye(self.k))
        self.x = x @ self.outward
        self._upper = np.triu_indices(self.k)
        squares = self.x[:, self._upper[0]] * self.x[:, self._upper[1]]
        #: The columns whose weighted sums are the local normal equations.
        self.products = np.ascontiguousarray(np.hstack([squares, self.x * y[:, None]]))

    @cached_property
    def tree(self) -> KDTree:
        """Of the observations."""
        return KDTree(self.points.xyz)

    def _weights(
        self, places: Array, bandwidths: Array
    ) -> Iterator[tuple[Array, Array]]:
        """For each bandwidth, the rows that reach these places, and their weights."""
        points, centre = self.points, places.mean(axis=0)
        spread = np.linalg.norm(places - centre, axis=1).max()
        if self.adaptive:
            ranks = bandwidths.astype(int)
            radii = self.tree.query(centre, ranks.tolist())[0] + spread
            radii = points.from_chord(radii) * STRETCH
        else:
            radii = bandwidths
        reach = (points.to_chord(radii * REACH[self.kernel]) + spread) * (1 + 1e-9)
        rows = np.array(
            self.tree.query_ball_point(centre, reach.max(), return_sorted=False), int
        )
        away = np.linalg.norm(points.xyz[rows] - centre, axis=1)
        order = np.argsort(away)
        rows, counts = rows[order], np.searchsorted(away[order], reach, "right")
        squared = cdist(places, points.xyz[rows], "sqeuclidean")
        if points.spherical:
            squared = points.from_chord(np.sqrt(squared)) ** 2
        if self.adaptive:
            widths = np.sort(squared, axis=1)[:, ranks - 1].T[:, :, None] * STRETCH**2
        else:
            widths = bandwidths**2
        for count, width in zip(counts, widths, strict=True):
            yield rows[:count], kernel_weights(self.kernel, squared[:, :count], width)

    def _task(
        self, bandwidths: Array, values: Array, power: int, places: Array
    ) -> Array:
        out = np.empty((len(bandwidths), len(places), values.shape[1]))
        size = max(4, min(_BLOCK, 4_000_000 // self.n))
        for block in compact_blocks(places, size):
            gathered = None
            order = np.argsort(-bandwidths)
            weights = self._weights(places[block], bandwidths[order])
            for at, (rows, w) in zip(order, weights, strict=True):
                gathered = values[rows] if gathered is None else gathered
                out[at, block] = (w if power == 1 else w * w) @ gathered[: len(rows)]
        return out

    def sums(
        self,
        places: Array,
        bandwidths: Array,
        values: Array,
        power: int = 1,
        n_jobs: int | None = 1,
    ) -> Array:
        """Sums of `values` times kernel^`power`: bandwidth by place by column."""
        groups = compact_blocks(places, _TASK)
        task = partial(self._task, bandwidths, values, power)
        parts = parallel_map(task, [places[g] for g in groups], n_jobs, "GWR")
        out = np.empty((len(bandwidths), len(places), values.shape[1]))
        for group, part in zip(groups, parts, strict=True):
            out[:, group] = part
        return out

    def _symmetric(self, sums: Array) -> Array:
        index = np.zeros((self.k, self.k), int)
        index[self._upper] = index.T[self._upper] = np.arange(len(self._upper[0]))
        return sums.T[index]

    def solve(self, sums: Array) -> LocalFit:
        """From one bandwidth's sums, by Gauss-Jordan steps on all places at once.

        Their pivots tell which places are singular, where LAPACK would stop at one.
        """
        a = self._symmetric(sums)
        diagonal = np.einsum("iin->in", a).copy()
        singular = np.zeros(len(sums), bool)
        for j in range(self.k):
            singular |= ~(a[j, j] > 1e-10 * diagonal[j]) | (diagonal[j] < 1e-100)
            pivot = 1 / np.where(singular, np.inf, a[j, j])
            column, row = a[:, j].copy(), a[j] * pivot
            a -= column[:, None] * row
            a[j], a[:, j], a[j, j] = row, -column * pivot, pivot
        beta = np.einsum("ijn,nj->ni", a, sums[:, -self.k :])
        return LocalFit(beta, np.moveaxis(a, 2, 0), singular)

    def fit(self, places: Array, bandwidth: float, n_jobs: int | None = 1) -> LocalFit:
        """The local regressions at `places`."""
        return self.solve(
            self.sums(places, np.array([bandwidth]), self.products, 1, n_jobs)[0]
        )

    def variances(
        self, places: Array, fit: LocalFit, bandwidth: float, n_jobs: int | None = None
    ) -> Array:
        """The covariance of each local estimate, for errors of unit variance."""
        sums = self.sums(places, np.array([bandwidth]), self.products, 2, n_jobs)
        return fit.inverse @ np.moveaxis(self._symmetric(sums[0]), 2, 0) @ fit.inverse

    def smooth(self, bandwidth: float, responses: Array) -> Array:
        """The fitted values for other responses, a column each."""
        rows = np.einsum(
            "ni,nij->nj", self.x, self.fit(self.points.xyz, bandwidth).inverse
        )
        values = (self.x[:, :, None] * responses[:, None]).reshape(self.n, -1)
        sums = self.sums(self.points.xyz, np.array([bandwidth]), values)[0]
        return np.einsum("nj,njr->nr", rows, sums.reshape(self.n, self.k, -1))

    def residuals(self, fit: LocalFit) -> tuple[Array, Array]:
        """The residuals and leverages of a fit at the observations."""
        leverage = quadratic_forms(self.x, fit.inverse)
        return self.y - np.einsum("ni,ni->n", self.x, fit.beta), leverage

    def score(self, fit: LocalFit, criterion: str) -> float:
        """AICc or the cross-validation error; infinite where a fit is impossible."""
        if fit.singular.any():
            return np.inf
        return fit_score(*self.residuals(fit), criterion)

    def local_rsquared(self, bandwidth: float, e: Array, n_jobs: int | None) -> Array:
        """The share of y's variance in each kernel that the residuals `e` leave out."""
        centred = self.y - self.y.mean()
        moments = np.column_stack([np.ones(self.n), centred, centred**2, e**2])
        sums = self.sums(self.points.xyz, np.array([bandwidth]), moments, 1, n_jobs)
        mass, first, second, errors = sums[0].T
        total = second - first**2 / mass
        explained = np.where(total > 1e-12 * second, total - errors, 0)
        return explained / np.maximum(total, 1e-300)

    def limits(self) -> tuple[float, float]:
        """The range of bandwidths to search."""
        if self.adaptive:
            return min(self.k + 2 if self.kernel == "bisquare" else 2, self.n), self.n
        xyz = self.points.xyz
        span = self.points.from_chord(np.linalg.norm(np.ptp(xyz, axis=0)))
        near = self.points.from_chord(np.median(self.tree.query(xyz, [self.k + 1])[0]))
        return max(near / REACH[self.kernel] ** 0.5, 1e-4 * span), 2 * span

    def search(self, criterion: str, n_jobs: int | None) -> float:
        """Scan the range on a log scale, then halve the steps around the best."""
        scores: dict[float, float] = {}

        def evaluate(trials: Array) -> None:
            trials = np.setdiff1d(
                trials.round() if self.adaptive else trials, list(scores)
            )
            for some in np.array_split(trials, len(trials) * self.n // 200_000 + 1):
                if len(some):
                    sums = self.sums(self.points.xyz, some, self.products, 1, n_jobs)
                    for trial, one in zip(some, sums, strict=True):
                        scores[trial] = self.score(self.solve(one), criterion)

        low, high = self.limits()
        fine = self.n <= thresholds.FINE_BANDWIDTH_ROWS
        ratio = 1.15 if fine else 2
        grid = np.geomspace(low, high, int(np.log(high / low) / np.log(ratio)) + 3)
        for some in np.array_split(grid, 1 if fine else (len(grid) + 1) // 2):
            evaluate(some)
            # Wide kernels cost n^2, so the scan ends once three in a row are worse.
            values = [scores[b] for b in sorted(scores)]
            if (
                not fine
                and np.argmin(values) < len(values) - 3
                and min(values) < np.inf
            ):
                break
        while min(scores.values()) < np.inf:
            tried = sorted(scores)
            at = int(np.argmin([scores[b] for b in tried]))
            left, best, right = (
                tried[max(at - 1, 0)],
                tried[at],
                tried[min(at + 1, len(tried) - 1)],
            )
            if self.adaptive and right - left <= (40 if fine else 10):
                evaluate(np.arange(left, right))
                return min(scores, key=scores.__getitem__)
            if right < left * (1 + 2e-4):
                return best
            evaluate(np.array([left + best, best + right]) / 2)
        return high


def kernel_weights(kernel: str, squared: Array, width: Array) -> Array:
    """From squared distances and squared bandwidths."""
    w = squared * (-1 / np.maximum(width, 1e-200))
    if kernel == "gaussian":
        w *= 0.5
        return np.exp(w, out=w)
    w += 1
    np.maximum(w, 0, out=w)
    w *= w
    return w


def fit_score(e: Array, leverage: Array, criterion: str) -> float:
    """AICc or the cross-validation error; infinite where it has no meaning."""
    n, size = len(e), leverage.sum()
    if size >= n - 2:
        return np.inf
    if criterion == "aicc":
        deviance = np.log(2 * np.pi * np.mean(e**2) + 1e-300)
        return n * (deviance + (n + size) / (n - 2 - size))
    return np.mean((e / (1 - leverage)) ** 2) if leverage.max() < 1 - 1e-9 else np.inf


def quadratic_forms(x: Array, matrices: Array) -> Array:
    """x_i' A_i x_i, for a row of `x` and a matrix at each place."""
    return np.einsum("ni,nij,nj->n", x, matrices, x)


def compact_blocks(places: Array, size: int) -> list[Array]:
    """Positions in compact groups of at most `size`, by median cuts."""
    pending, done = [np.arange(len(places))], []
    while pending:
        rows = pending.pop()
        if len(rows) <= size:
            done.append(rows)
            continue
        block = places[rows]
        order = np.argsort(block[:, np.ptp(block, axis=0).argmax()], kind="stable")
        half = size * ((len(rows) // size + 1) // 2)
        pending += [rows[order[:half]], rows[order[half:]]]
    return done
