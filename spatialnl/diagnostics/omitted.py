"""The score test for what a fitted linear lag omits: columns, or terms of the lag.

Each coefficient has a regressor r, and the score r'e - s^2 tr(MH), where H is zero for
an exogenous column. With R all the regressors net of X, and t their traces, the
information times s^2 is

    J = R'R + s^2 (tr(M H_j H_k) - 2 t t' / tr(M)).

Negative eigenvalues of the bracket are dropped. The added scores are freed of the
fitted ones by J. Any lambda is held, which makes the test a little conservative.

In the robust form each row's own e^2 stands for s^2 in the scores. Their covariance is
the outer product of the rows' scores, plus s^4 times the sum of H_ik H_ki over pairs of
different rows. That sum and J keep the one s^2. Clusters, where a test gives
them, sum their rows' scores first.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, stats

from spatialnl.design.effects.sweep import indicators
from spatialnl.diagnostics.null import NullFit, ScoreTraces
from spatialnl.diagnostics.problem import Problem
from spatialnl.estimation.feedback import Feedback
from spatialnl.estimation.positive import positive_part
from spatialnl.parts.errors import SpatialErrors
from spatialnl.parts.lags import LinearLag, VaryingLag
from spatialnl.parts.terms import LagTerms, Term
from spatialnl.utils.linalg import (
    columns,
    independent_columns,
    invert_information,
    r_factor,
)
from spatialnl.utils.types import Array, Sparse

#: A regressor is judged against this many times its length before X was taken out. That
#: leaves out one of which only rounding is left, however large its mean.
_ROUNDING_MARGIN = 100


@dataclass(frozen=True, eq=False)
class Scores:
    """The added coefficients' scores, net of the fitted ones, and their covariance."""

    values: Array
    cov: Array
    #: A mask of the tested regressors that add anything, and so have a score.
    kept: Array
    #: In the robust form, each row's part of the scores; or with clusters, each one's.
    rows: Array | None = None

    def statistic(self) -> float:
        """The score statistic for all the added regressors."""
        return float(self.values @ invert_information(self.cov)[0] @ self.values)

    def test(self, among: Array | None = None) -> tuple[float, int, float]:
        """The statistic, its degrees of freedom and its p-value.

        With a mask `among` the added regressors, it is of those given all the others.
        """
        tested = np.ones(len(self.values), bool) if among is None else among[self.kept]
        if not tested.any():
            return 0.0, 0, 1.0
        inverse = invert_information(self.cov)[0]
        step, cov = (inverse @ self.values)[tested], inverse[np.ix_(tested, tested)]
        statistic, df = float(step @ invert_information(cov)[0] @ step), len(step)
        return statistic, df, float(stats.chi2.sf(statistic, df))

    def alone(self, among: Array) -> Scores:
        """As if only the regressors in a mask had been added."""
        tested = among[self.kept]
        return Scores(
            self.values[tested], self.cov[np.ix_(tested, tested)], self.kept[among]
        )


def net_scores(
    null: NullFit,
    y: Array,
    added: Array,
    traces: ScoreTraces,
    robust: bool,
    tested: Array | None = None,
    groups: Array | None = None,
) -> Scores:
    """The scores of the regressors `added`, for a response `y` at the null's lag.

    `traces` cover the null's own coefficients, and then any added ones that are lags.
    Freeing the scores of the fitted ones stands for a refit, to first order. So `y`
    need not be the null's own; and given a mask `tested` of the added regressors, the
    rest of those count as fitted. The robust form is clustered by any `groups`.
    """
    gls, own = null.gls, traces.own
    e = null.innovations if y is null.y else null.residuals_of(y)
    raw = columns(null.lag_terms.regressors(y), added)
    regressors, is_new = null.net_of_x(raw), np.zeros(raw.shape[1], bool)
    is_new[len(null.lag_terms.index) :] = True if tested is None else tested
    r, sizes = r_factor(regressors), np.linalg.norm(gls.whitening.weigh(raw), axis=0)
    kept = independent_columns(r, _ROUNDING_MARGIN * sizes)
    # Exogenous columns come last, and their traces are padded with zeros.
    padding = 0, raw.shape[1] - own.shape[1]

    # The information J, and the scores.
    scale, t = e @ e / (gls.df - null.size), own.sum(axis=0)
    quadratic = positive_part(traces.curvature - 2 * np.outer(t, t) / gls.df)
    information = r.T @ r + scale * np.pad(quadratic, padding)
    # e^2 is too small by the degrees of freedom used, and by the effects' leverage.
    inflation = gls.df / (gls.df - null.size) / gls.hc2_divisor
    variances = e**2 * inflation if robust else np.full(len(e), scale)
    scores = e @ regressors - np.pad(variances @ own, padding)

    # Each column of `net` is an added score less its regression on the fitted ones.
    old, new = np.flatnonzero(kept & ~is_new), np.flatnonzero(kept & is_new)
    inverse = invert_information(information[np.ix_(old, old)])[0]
    net = np.eye(len(kept))[:, new]
    net[old] = -inverse @ information[np.ix_(old, new)]
    if not robust:
        return Scores(scores @ net, scale * net.T @ information @ net, kept[is_new])

    # The outer product of the rows' scores, and the covariance between two rows'.
    of_lags = net[: own.shape[1]]
    rows = regressors @ net * e[:, None] - own @ of_lags * variances[:, None]
    rows *= np.sqrt(inflation)[..., None]
    if groups is not None:
        rows = indicators(groups).T @ rows
    pairs = scale**2 * positive_part(traces.curvature - own.T @ own)
    cov = rows.T @ rows + of_lags.T @ pairs @ of_lags
    return Scores(scores @ net, cov, kept[is_new], rows)


def column_scores(problem: Problem, added: Array) -> Scores:
    """The scores of further exogenous regressors."""
    null = problem.null
    return net_scores(null, null.y, added, null.traces, problem.robust)


def traces_with(null: NullFit, larger: LagTerms, new: Array) -> ScoreTraces:
    """The traces of a `larger` lag, with those at the positions `new` moved last."""
    found = null.traces_of(larger)
    order = np.append(np.delete(np.arange(len(found.curvature)), new), new)
    return ScoreTraces(found.own[:, order], found.curvature[np.ix_(order, order)])


def with_slopes(null: NullFit, slopes: Array) -> tuple[LagTerms, Array]:
    """The null's lag with new terms in Wy, at zero; and their coefficients' positions.

    `slopes` has a column for each new term: its regressor's derivative in Wy, by row.
    """
    lag, count = null.lag_terms, slopes.shape[1]
    on_w, *others = lag.terms
    z, f = on_w.basis_slopes(null.y) + np.zeros((len(null.y), 1)), on_w.function
    c = f.coefficients if isinstance(f, VaryingLag) else np.atleast_1d(f.slope(null.y))
    places = np.arange(len(c) + count)
    varying = VaryingLag(columns(z, slopes), np.pad(c, (0, count)), places)
    larger = replace(lag, terms=(replace(on_w, function=varying), *others))
    return larger, places[len(c) :]


def with_term(lag: LagTerms, term: Term) -> tuple[LagTerms, Array]:
    """The lag with one more term within the period; and its coefficients' positions."""
    within = len(lag.current.terms)
    larger = replace(lag, terms=(*lag.terms[:within], term, *lag.terms[within:]))
    return larger, len(lag.current.index) + np.arange(len(term.index))


def traces_with_slopes(null: NullFit, slopes: Array) -> ScoreTraces:
    """The null's traces, then those of the new terms of `with_slopes`."""
    return traces_with(null, *with_slopes(null, slopes))


def modifier_scores(null: NullFit, modifiers: Array) -> Scores:
    """The scores of further columns that rho varies with.

    They are always robust, since a variance that changes with those columns would pass
    for a rho that does.
    """
    added = modifiers * (null.jacobian.matrix @ null.y)[:, None]
    return net_scores(null, null.y, added, traces_with_slopes(null, modifiers), True)


def weights_scores(problem: Problem, w: Sparse) -> Scores:
    """The score of a lag on one more W."""
    null, term = problem.null, Term(w, LinearLag(0.0, np.zeros(1, int)))
    larger, new = with_term(null.lag_terms, term)
    traces = traces_with(null, replace(larger, backend=problem.logdet_for_several), new)
    return net_scores(null, null.y, (w @ null.y)[:, None], traces, problem.robust)


def error_scores(problem: Problem, form: SpatialErrors) -> Scores:
    """The score of lambda, where the null has none. Its regressor is We, its H is W."""
    null, errors = problem.null, form.at(0.0)
    gls, e = null.gls.with_errors(errors), null.innovations
    feedback, lag = Feedback(None, gls), null.lag_terms.regressors(null.y)
    own = columns(null.traces.own, feedback.lag_diagonals - null.taken_by_x(feedback))
    square = form.jacobian.spectrum.trace_of_square * gls.df / gls.n
    curvature = linalg.block_diag(null.traces.curvature, square)
    # For a regressor z of the lag, e'Wz has the mean s^2 tr(WH).
    cross = e @ feedback.forward(null.net_of_x(lag))[0] / (e @ e / gls.df)
    curvature[-1, :-1] = curvature[:-1, -1] = cross
    regressor = errors.regressor(gls.whitening.weigh(e, inverse=True))[:, None]
    traces = ScoreTraces(own, curvature)
    return net_scores(null, null.y, regressor, traces, problem.robust)
