"""Which rows' errors a sandwich lets be correlated: none, or those of a cluster."""

from itertools import combinations

import numpy as np

from spatialnl.design.effects.sweep import indicators
from spatialnl.estimation.feedback import Feedback
from spatialnl.estimation.pairs import cluster_pairs, row_pairs
from spatialnl.estimation.positive import make_positive
from spatialnl.exceptions import AccuracyWarning, InputError, SpatialWarning
from spatialnl.parts.gls import GLSTransform
from spatialnl.utils.types import Array, Sparse

#: With fewer clusters than this, tests reject too often.
_FEW_CLUSTERS = 30


class Dependence:
    """Independent errors, each with a variance of its own."""

    #: A label for each row, such that rows with different labels are independent.
    groups: Array | None = None
    #: Whether it lets the errors of near places be correlated.
    spatial = False
    #: The number of clusters, in the coarser of two groupings.
    count: int | None = None

    def __init__(self, gls: GLSTransform) -> None:
        self.gls = gls
        self.notes: list[str] = []
        self.problems: list[SpatialWarning] = []

    def rows(self, influence: Array, e: Array) -> Array:
        """Rows for `meat` that sum to influence'e."""
        return influence * e[:, None]

    def meat(self, rows: Array) -> Array:
        """The covariance of the sum of `rows`, each of which holds its residual."""
        return self.positive(self.outer_product(rows), rows)

    def positive(self, cov: Array, rows: Array) -> Array:
        """The `outer_product` of `rows`, made positive semi-definite if need be."""
        return cov

    def adjustment(self, size: int) -> float:
        """The small-sample factor of `outer_product`, for `size` regressors.

        It is for a regression other than the model's own, such as a first stage.
        """
        rows = self.gls.n - self.gls.annihilator.rank
        return rows / max(rows - size, 1)

    def outer_product(self, rows: Array) -> Array:
        """rows' K rows, with K the weight of each pair of rows."""
        if self.gls.corrects:
            rows = rows / np.sqrt(self.gls.hc2_divisor)[..., None]
        return rows.T @ rows

    def pairs(
        self, feedback: Feedback, e: Array, psi: Array | None = None
    ) -> Array | None:
        """The covariance of different rows' spatial scores, which `meat` misses.

        `e` are the residuals over s, and `psi` the errors' scores if they are not e. It
        is None where `meat` already holds those pairs.
        """
        return row_pairs(feedback, e * (e if psi is None else psi))

    def _report(self, problem: SpatialWarning) -> None:
        """Add a warning, unless it is there already."""
        if str(problem) not in map(str, self.problems):
            self.problems.append(problem)

    def _repaired(self, cov: Array, rows: Array) -> Array:
        """`positive` for a K that may be indefinite, with a warning if it is so."""
        cov = (cov + cov.T) / 2
        if (repaired := make_positive(cov, rows)) is not cov:
            message = (
                "The covariance matrix was not positive, so correlations in it were "
                "shrunk. Standard errors stand unless their variance was negative, but "
                "joint tests are not reliable. It has too few independent groups for "
                "its coefficients: absorb any dummies, or use finer clusters or a "
                "shorter cutoff."
            )
            self._report(AccuracyWarning(message))
        return repaired


class Clusters(Dependence):
    """One or two groupings, as in statsmodels. The model has `size` coefficients."""

    def __init__(
        self, gls: GLSTransform, codes: Array, names: list[str], size: int
    ) -> None:
        super().__init__(gls)
        self.codes = [np.unique(column, return_inverse=True)[1] for column in codes.T]
        self.groups, self._size = self.codes[0], size
        # Singletons have no residual, so they count neither as rows nor as clusters.
        effects, self._counted = gls.effects, np.arange(gls.n)
        if effects and not effects.random and effects.sweep.singletons.any():
            self._counted = np.flatnonzero(~effects.sweep.singletons)
            effects = effects.among(self._counted)
        # Effects within clusters take nothing from their sums, and so cost nothing.
        self._crossing_effects = 0
        if effects:
            nested = effects.sweep.nested_rank([c[self._counted] for c in self.codes])
            self._crossing_effects = max(effects.sweep.rank - nested, 0)
        counts = [self._count(column) for column in self.codes]
        self.count = min(counts)
        each = (
            f"{name} ({n:,} clusters)" for name, n in zip(names, counts, strict=True)
        )
        self.notes.append(f"Errors are clustered by {' and '.join(each)}.")
        if self.count < 2:
            raise InputError(
                "All the rows but singletons are in one cluster. Use a finer grouping."
            )
        if self.count < _FEW_CLUSTERS:
            message = (
                f"There are only {self.count} clusters, so standard errors may be far "
                f"too small; about {_FEW_CLUSTERS} are needed. Use finer clusters."
            )
            self.problems.append(AccuracyWarning(message))

    def _count(self, codes: Array) -> int:
        """The number of clusters that have a row with a residual."""
        return int(np.count_nonzero(np.bincount(codes[self._counted])))

    def _small_sample_factor(self, size: int) -> float:
        """(n - 1) / (n - k), where k counts the effects that cross clusters too."""
        n = len(self._counted)
        return (n - 1) / max(n - size - self._crossing_effects, 1)

    def _one_way(self, codes: Array, rows: Array) -> Array:
        """G / (G - 1) times the outer product of the clusters' sums."""
        sums, count = indicators(codes).T @ rows, self._count(codes)
        return count / (count - 1) * sums.T @ sums

    def outer_product(self, rows: Array) -> Array:
        cov = np.sum([self._one_way(codes, rows) for codes in self.codes], axis=0)
        for first, second in combinations(self.codes, 2):
            pairs = first * (second.max() + 1) + second
            cov -= self._one_way(np.unique(pairs, return_inverse=True)[1], rows)
        return self._small_sample_factor(self._size) * cov

    def positive(self, cov: Array, rows: Array) -> Array:
        return cov if len(self.codes) == 1 else self._repaired(cov, rows)

    def adjustment(self, size: int) -> float:
        return self._small_sample_factor(size) / self._small_sample_factor(self._size)

    def pairs(
        self, feedback: Feedback, e: Array, psi: Array | None = None
    ) -> Array | None:
        return cluster_pairs(feedback, e, self.codes[0], psi)

    def hold_neighbours(self, w: Sparse) -> bool:
        """Whether a shock common to each could move a lag's score by its own spread.

        The score's mean would be the sum of W within clusters. Its standard deviation
        is about the root of twice the sum of W's squares.
        """
        sizes = np.diff(w.indptr)
        inside = np.any([np.repeat(c, sizes) == c[w.indices] for c in self.codes], 0)
        return bool(w.data @ inside > np.sqrt(2 * w.data @ w.data))
