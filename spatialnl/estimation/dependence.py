"""Which rows' errors a sandwich lets be correlated: none, or those of a cluster."""

from itertools import combinations

import numpy as np

from spatialnl.design.sweep import indicators
from spatialnl.estimation.feedback import Feedback
from spatialnl.exceptions import AccuracyWarning, SpatialWarning
from spatialnl.parts.filters import Filter
from spatialnl.utils.types import Array, Sparse

#: With fewer clusters than this, tests reject too often.
_FEW_CLUSTERS = 30


class Dependence:
    """Independent errors, each with a variance of its own."""

    #: A label for each row, such that rows with different labels are independent.
    groups: Array | None = None
    #: Whether it lets the errors of near places be correlated.
    spatial = False

    def __init__(self, noise: Filter) -> None:
        self.noise = noise
        self.notes: list[str] = []
        self.problems: list[SpatialWarning] = []

    def rows(self, influence: Array, e: Array) -> Array:
        """Rows for `spread` that sum to influence'e."""
        return influence * e[:, None]

    def spread(self, rows: Array) -> Array:
        """The covariance of the sum of `rows`, each of which holds its residual."""
        if self.noise.corrects:
            rows = rows / np.sqrt(np.maximum(self.noise.room, 0.01))[..., None]
        return rows.T @ rows

    def pairs(
        self, feedback: Feedback, e: Array, psi: Array | None = None
    ) -> Array | None:
        """What `spread` misses of the spatial scores. `e` are residuals over s."""
        return feedback.pairs(e * (e if psi is None else psi))

    def _report(self, problem: SpatialWarning) -> None:
        if str(problem) not in map(str, self.problems):
            self.problems.append(problem)

    def _positive(self, cov: Array) -> Array:
        """`cov` without its negative part, with a warning if that matters."""
        cov = (cov + cov.T) / 2
        sizes = np.sqrt(np.abs(np.diag(cov))) + 1e-300
        values, vectors = np.linalg.eigh(cov / np.outer(sizes, sizes))
        if values.min() > -1e-6:
            return cov
        message = (
            "The covariance matrix was not positive, so its negative eigenvalues were "
            "set to zero, and joint tests are not reliable. It rests on too few "
            "independent groups: use finer clusters, or a shorter cutoff."
        )
        self._report(AccuracyWarning(message))
        return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(sizes, sizes)


class Clusters(Dependence):
    """One or two groupings, as in statsmodels. The model has `size` coefficients."""

    def __init__(
        self, noise: Filter, codes: Array, names: list[str], size: int
    ) -> None:
        super().__init__(noise)
        self.codes = [np.unique(column, return_inverse=True)[1] for column in codes.T]
        self.groups = self.codes[0]
        counts = [int(column.max()) + 1 for column in self.codes]
        #: The number of clusters in the coarser grouping.
        self.count = min(counts)
        spent = size + max(noise.rank - nested_levels(noise, self.codes), 0)
        self._factor = (noise.n - 1) / max(noise.n - spent, 1)
        each = (
            f"{name} ({n:,} clusters)" for name, n in zip(names, counts, strict=True)
        )
        self.notes.append(f"Errors are clustered by {' and '.join(each)}.")
        if self.count < _FEW_CLUSTERS:
            message = (
                f"There are only {self.count} clusters, so standard errors may be far "
                f"too small; about {_FEW_CLUSTERS} are needed. Use finer clusters."
            )
            self.problems.append(AccuracyWarning(message))

    def _one_way(self, codes: Array, rows: Array) -> Array:
        sums = indicators(codes).T @ rows
        return self._factor * len(sums) / (len(sums) - 1) * sums.T @ sums

    def spread(self, rows: Array) -> Array:
        cov = np.sum([self._one_way(codes, rows) for codes in self.codes], axis=0)
        for first, second in combinations(self.codes, 2):
            both = np.unique(first * (second.max() + 1) + second, return_inverse=True)[
                1
            ]
            cov = self._positive(cov - self._one_way(both, rows))
        return cov

    def pairs(
        self, feedback: Feedback, e: Array, psi: Array | None = None
    ) -> Array | None:
        return feedback.cluster_pairs(e, self.codes[0], psi)

    def hold_neighbours(self, w: Sparse) -> bool:
        """Whether a shock common to each could move a lag's score by its own spread."""
        sizes = np.diff(w.indptr)
        inside = np.any([np.repeat(c, sizes) == c[w.indices] for c in self.codes], 0)
        return bool(w.data @ inside > np.sqrt(2 * w.data @ w.data))


def is_nested(codes: Array, groups: Array) -> bool:
    """Whether each level of `codes` lies within one of `groups`."""
    owner = np.empty(codes.max() + 1, int)
    owner[codes] = groups
    return np.array_equal(owner[codes], groups)


def nested_levels(noise: Filter, groupings: list[Array]) -> int:
    """The levels of the largest category of effects that lies within clusters.

    Such effects take nothing from a cluster's sum, so they cost no degree of freedom.
    """
    categories = noise.effects.sweep.codes if noise.effects else []
    nested = [c for c in categories if any(is_nested(c, g) for g in groupings)]
    return max((int(codes.max()) + 1 for codes in nested), default=0)
