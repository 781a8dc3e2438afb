"""The score test that the lag is linear, against the curve of `bends.py`.

A bend b has the score b(Wy)'e - s^2 sum_i b'(Wy_i) G_ii, where G = W (I - D)^-1 says
how much of a unit's own error returns in its lag. The second term is the mean of the
first, so the score is centred under the null. The statistic is the four scores'
quadratic form, once they are freed of the fitted lag's. Its p-value is bootstrapped.
"""

from dataclasses import dataclass

import numpy as np

from spatialnl.diagnostics import bends
from spatialnl.diagnostics.hypothesis import HypothesisTest
from spatialnl.diagnostics.null import NullFit, OneRhoNull, ScoreTraces
from spatialnl.diagnostics.null_draws import (
    Draws,
    Statistic,
    bootstrap_test,
    describe_draws,
    map_rows,
)
from spatialnl.diagnostics.omitted import Scores, net_scores, traces_with_slopes
from spatialnl.diagnostics.problem import Problem
from spatialnl.utils.blas import short_products
from spatialnl.utils.linalg import columns, rows_first
from spatialnl.utils.types import Array
from spatialnl.weights.matched import is_island

NULL = "a linear lag"
ADVICE = "Misspecification can pass for nonlinearity: see diagnose()."
#: The quantiles of a fitted rho at which it may bend. On Boston two sharp regimes
#: passed for a curve in about 30% of runs with none, 13% with two and 7% with these.
_HINGES = [0.2, 0.4, 0.6, 0.8]
#: A batch's rows times its draws are about this many, so that it stays in the cache.
_BATCH_CELLS = 100_000
#: A bend whose length is under this share of the lag's is rounding, and has no score.
_VOID = 1e-9
#: Eigenvalues of the scores' correlation matrix under this share of the largest are
#: rounding, and their directions are left out.
_SINGULAR = 1e-12


def score_test(problem: Problem, how: Draws) -> HypothesisTest:
    """The test of a problem's lag; see ``results.linearity_test``."""
    with short_products(problem.gls.n):
        value, pvalue = bootstrap_test(problem, score_statistic(problem), how)
    source = describe_draws(problem, how)
    return HypothesisTest(
        "The likelihood score test", NULL, "LM", value, pvalue, source, advice=ADVICE
    )


def score_statistic(problem: Problem) -> Statistic:
    """The statistic, as a function of the responses."""
    null = problem.null
    if isinstance(null, OneRhoNull):
        return _BesideOneRho(null, null.feedback(), problem.robust)
    return _BesideSeveralTerms.of(problem)


def robust_scores(problem: Problem) -> Scores:
    """The bends' scores for the observed response, with each row's part in them."""
    return _BesideSeveralTerms.of(problem.with_unequal_variances()).scores(problem.y)


def hinges_in_rho(problem: Problem) -> Array:
    """max(rho_i - q, 0) for four quantiles q of the null's rho, over its spread.

    The terms of ``rho_by`` seldom have the very shape of rho, as a smooth surface lacks
    a sharp border, and what they miss passes for a curve in Wy. With these columns, rho
    may be any piecewise linear function of the fitted one. A constant rho has none.
    """
    if problem.modifiers is None:
        return np.empty((len(problem.y), 0))
    rho = problem.null.lag_terms.terms[0].slope(problem.y)
    above = np.reshape(rho, (-1, 1)) - np.quantile(rho, _HINGES)
    return np.maximum(above, 0) / (np.std(rho) or 1)


def bends_of(null: NullFit, y: Array) -> tuple[Array, Array]:
    """The bends in the Wy of one response and their slopes, each of shape (n, 4)."""
    w = null.jacobian.matrix
    wy = (w @ y)[None]
    values, slopes = bends.bends_at(wy, bends.knots_of(wy, ~is_island(w)))
    return values[0].T, slopes[0].T


@dataclass(frozen=True, eq=False)
class _BesideSeveralTerms:
    """The statistic of `omitted.py`, which centres the score of every term of the lag.

    Each draw has its own knots and bends. The lag is not refitted to it, and G and the
    information's traces are held at the null's. The bends' scores are also freed of
    those of the `hinges` times Wy, and of the `hinges` as regressors.
    """

    null: NullFit
    #: From `hinges_in_rho`, of shape (n, 4); or with no columns, if rho is constant.
    hinges: Array
    #: Those of the null's coefficients, the observed response's bends, and the hinges.
    traces: ScoreTraces
    #: Whether each unit's own e^2 stands in for s^2.
    robust: bool

    @classmethod
    def of(cls, problem: Problem) -> _BesideSeveralTerms:
        null, hinges = problem.null, hinges_in_rho(problem)
        traces = traces_with_slopes(null, columns(bends_of(null, null.y)[1], hinges))
        return cls(null, hinges, traces, problem.robust)

    def __call__(self, responses: Array) -> Array:
        return np.array([self.scores(y).statistic() for y in responses.T])

    def scores(self, y: Array) -> Scores:
        """Those of the bends, for one response."""
        null, own = self.null, self.traces.own.copy()
        values, slopes = bends_of(null, y)
        first = len(null.lag_terms.index)
        # The first of the fitted regressors is Wy, whose diagonal is that of G.
        own[:, first : first + bends.COUNT] = slopes * own[:, :1]
        wy = null.jacobian.matrix @ y
        added = columns(values, self.hinges * wy[:, None], self.hinges)
        traces = ScoreTraces(own, self.traces.curvature)
        is_bend = np.arange(added.shape[1]) < bends.COUNT
        return net_scores(null, y, added, traces, self.robust, is_bend)


@dataclass(frozen=True, eq=False)
class _BesideOneRho:
    """The statistic for a lag of rho Wy alone, on many draws at once.

    rho is refitted to each, but G is held at the null's. The scores' covariance has no
    trace terms: it is s^2 B'B, for the bends B net of X and Wy, or if `robust` the
    outer product of the rows' scores. The bootstrap allows for what that leaves out.
    """

    null: OneRhoNull
    #: diag(G), less what any effects take of it.
    feedback: Array
    #: Whether each unit's own e^2 stands in for s^2, in the score and in its variance.
    robust: bool

    def __call__(self, responses: Array) -> Array:
        null, (n, count) = self.null, responses.shape
        if null.suits_threads:
            wy, y = map_rows(rows_first, (null.jacobian.lag(responses), responses))
            return np.concatenate(map_rows(self._of_one, wy, y))
        # Small batches stay in the cache, but each must read the whole basis.
        size = max(_BATCH_CELLS // n, null.basis.shape[1] // bends.COUNT, 1)
        batches = np.array_split(responses, -(-count // size), axis=1)
        return np.concatenate([self._of_many(null.jacobian.lag(y), y) for y in batches])

    def _of_one(self, wy: Array, y: Array) -> Array:
        return self._of_many(wy[:, None], y[:, None])

    def _of_many(self, wy: Array, y: Array) -> Array:
        """The statistic for each column of `y`, whose lag is that column of `wy`.

        Within, the axes are draw, bend and unit.
        """
        null, gls = self.null, self.null.gls
        line, e = (
            np.ascontiguousarray(a.T)[:, None] for a in null.refit_columns(wy, y)
        )
        wy = np.ascontiguousarray(wy.T)
        knots = bends.knots_of(wy, ~is_island(null.jacobian.matrix))
        values, slopes = bends.bends_at(wy, knots)
        values = null.net_of_x(values.reshape(-1, gls.n).T).T.reshape(values.shape)

        # Each bend loses its regression on the line Wy, and its slope that `tilt`.
        line_square = np.sum(line**2, axis=2, keepdims=True)
        tilt = values @ line.transpose(0, 2, 1) / line_square
        values -= tilt * line
        scale = np.sum(e**2, axis=2) / gls.df
        if self.robust:
            feedback = self.feedback / gls.hc2_divisor
            rows = (values - (slopes - tilt) * feedback * e) * e
            return _quadratic_form(
                rows.sum(axis=2), rows, np.sqrt(line_square[:, 0] * scale)
            )
        score = (values @ e.transpose(0, 2, 1))[..., 0]
        score -= scale * (slopes @ self.feedback - tilt[..., 0] * self.feedback.sum())
        return _quadratic_form(score, values, np.sqrt(line_square[:, 0])) / scale[:, 0]


def _quadratic_form(score: Array, rows: Array, size: Array) -> Array:
    """score' (rows rows')^-1 score for each draw, by a generalised inverse.

    The shapes are (draws, 4), (draws, 4, n) and (draws, 1). A bend whose row is no
    longer than `_VOID` times `size` is left out.
    """
    gram = rows @ rows.transpose(0, 2, 1)
    sizes = np.sqrt(np.einsum("dii->di", gram))
    sizes[sizes <= _VOID * size] = np.inf
    gram, score = gram / sizes[:, None] / sizes[:, :, None], score / sizes
    inverse = np.linalg.pinv(gram, _SINGULAR, hermitian=True)
    return np.einsum("di,dij,dj->d", score, inverse, score)
