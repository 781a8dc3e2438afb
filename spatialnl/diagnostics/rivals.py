"""The flaws that make a linear lag look bent: a test of each, and how to allow for it.

Each is tested by itself against the linear model on the fit's other terms.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import optimize, special, stats

from spatialnl.diagnostics import censoring
from spatialnl.diagnostics.null import Problem
from spatialnl.diagnostics.variance import variance_test
from spatialnl.estimation.gaussian import GaussianLikelihood
from spatialnl.parts.errors import SpatialErrors
from spatialnl.parts.structure import Structure
from spatialnl.utils.linalg import columns, independent_columns, r_factor
from spatialnl.utils.parallel import generator, progress
from spatialnl.utils.types import Array, Seed

POWERS = np.linspace(-2, 3, 21)


def _ratio_test(smaller: Problem, larger: Problem) -> tuple[float, float]:
    """The likelihood ratio, shrunk for the columns spent, and its p-value."""
    small, large = smaller.null, larger.null
    df = large.basis.shape[1] - small.basis.shape[1]
    df += bool(large.gls.errors) - bool(small.gls.errors)
    if df < 1:
        return 0.0, 1.0
    gain = large.loglike() - small.loglike()
    return _judged(gain, df, large.basis.shape[1], small.gls.df)


def _judged(gain: float, df: int, size: int, rows: float) -> tuple[float, float]:
    statistic = max(2 * (1 - (size - df / 2 + 1) / rows) * gain, 0)
    return statistic, float(stats.chi2.sf(statistic, df))


def _each_left_out(larger: Problem, widths: list[int]) -> list[float]:
    """The p-values of its last terms, which have these numbers of columns."""
    own = larger.x.shape[1] - sum(widths)
    term = np.repeat(np.arange(-1, len(widths)), [own, *widths])
    kept = independent_columns(r_factor(larger.gls.with_errors(None)(larger.x)))
    x, term = larger.x[:, kept], term[kept]
    whole = GaussianLikelihood(larger.y, x, "y", larger.jacobian, larger.gls)
    top = whole.loglike(whole.fit([]))

    def pvalue(out: Array) -> float:
        part = whole.keeping(~out)
        gain = top - part.loglike(part.fit([]))
        return _judged(gain, out.sum(), len(out), larger.gls.df)[1]

    each = progress(range(len(widths)), len(widths), "terms")
    return [pvalue(term == j) if j in term else 1.0 for j in each]


@dataclass(frozen=True, eq=False)
class Rival:
    """One flaw as it was found."""

    statistic: float
    pvalue: float
    #: Gives a problem in which it is allowed for.
    allow: Callable[[Problem], Problem]
    #: What shows it: the two axes' labels and values.
    picture: tuple[str, Array, str, Array | None]
    #: For the call that mends it: the terms at fault, and the Box-Cox power and shift.
    terms: list[str] = field(default_factory=list)
    power: tuple[float, float] = (1.0, 0.0)


def spatial_errors(base: Problem) -> Rival:
    """By the likelihood ratio of SAC to SAR."""
    w = base.jacobian
    form = base.gls.errors or SpatialErrors(w.matrix, w.name, 0.0, False)
    plain, larger = base.with_errors(None), base.with_errors(form)
    e = plain.null.innovations

    def allow(problem: Problem) -> Problem:
        return larger if problem is base else problem.with_errors(form)

    picture = "neighbours' residuals", w.matrix @ e, "residual", e
    return Rival(*_ratio_test(plain, larger), allow, picture)


def variance(base: Problem) -> Rival:
    """By whether the residuals' size follows the lag, W or the fitted value."""
    null, wy = base.null, base.jacobian.matrix @ base.y
    e, feedback = null.innovations, base.jacobian.at(null.rho).feedback()
    expected = base.y - null.gls.whitening.weigh(e, True) * (1 + null.rho * feedback)
    test = variance_test(e, null.gls, base.groups, wy, feedback, expected)
    picture = "fitted value", expected, "size of the residual", np.abs(e)
    return Rival(
        test.statistic, test.pvalue, lambda p: replace(p, robust=True), picture
    )


def scale(base: Problem) -> Rival:
    """By the likelihood ratio of Box and Cox's best power to a power of 1."""
    y = base.y
    shift = 0.0 if y.min() > 0 else float(f"{y.std() / 4 - y.min():.2g}")
    shift = shift if y.min() + shift > 0 else float(y.std() / 4 - y.min())
    # Over its geometric mean, y's transformations all have a Jacobian of 1.
    unit = np.exp(np.mean(np.log(y + shift)))

    def transformed(values: Array, power: float) -> Array:
        return special.boxcox(
            np.maximum(values + shift, 0.5 * (y.min() + shift)) / unit, power
        )

    def height(power: float) -> float:
        return base.null.like(transformed(y, power)).loglike()

    heights = np.array([height(power) for power in POWERS])
    near = POWERS[np.clip(heights.argmax() + np.array([-1, 1]), 0, len(POWERS) - 1)]
    found = optimize.minimize_scalar(
        lambda p: -height(p), bounds=near, options={"xatol": 1e-3}
    )
    statistic = max(2 * (-found.fun - height(1)), 0)
    simple = [p for p in (0.0, 0.5, -1.0, 2.0) if height(p) + found.fun > -1.92]
    return Rival(
        statistic,
        float(stats.chi2.sf(statistic, 1)),
        lambda problem: replace(problem, y=transformed(problem.y, found.x)),
        ("Box-Cox power", POWERS, "log-likelihood, less its best", heights + found.fun),
        power=([*simple, round(float(found.x), 2)][0], shift),
    )


def _bends(x: Array) -> Array:
    """The curved columns of a natural cubic spline with five knots."""
    knots = np.unique(np.quantile(x, [0.02, 0.25, 0.5, 0.75, 0.98]))
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    rises = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return rises[:, :-1] - rises[:, -1:]


def _added_terms(
    base: Problem, added: dict[str, Array], along: dict[str, Array]
) -> Rival:
    """By the likelihood ratio, with the terms ranked by their own."""
    e, most_columns = base.null.innovations, (base.gls.df - base.x.shape[1]) // 3
    spent = np.cumsum([extra.shape[1] for extra in added.values()])
    added = {
        name: added[name]
        for name, total in zip(added, spent, strict=True)
        if total <= most_columns
    }
    if not added:
        return Rival(0.0, 1.0, lambda problem: problem, ("", e[:0], "residual", e[:0]))
    larger = base.adding(extra := columns(*added.values()))
    # Against the fit with all the others, each term answers for itself alone.
    widths = [part.shape[1] for part in added.values()]
    pvalues = dict(zip(added, _each_left_out(larger, widths), strict=True))
    worst = min(pvalues, key=pvalues.__getitem__)
    return Rival(
        *_ratio_test(base, larger),
        lambda problem: larger if problem is base else problem.adding(extra),
        (worst, along[worst], "residual", e),
        terms=[name for name in added if name == worst or pvalues[name] <= 0.05],
    )


def curvature(base: Problem, s: Structure) -> Rival:
    """By a spline in each numeric term that has none."""
    numeric = {
        block.term: block.factors[0].fitted[:, 0]
        for block in s.trend.regressors.own.blocks
        if len(block.factors) == 1 == len(block.columns) and not block.factors[0].levels
    }
    added = {name: _bends(x) for name, x in numeric.items() if len(np.unique(x)) >= 10}
    return _added_terms(base, {k: v for k, v in added.items() if v.size}, numeric)


def durbin(base: Problem, s: Structure) -> Rival:
    """By the lag of each term."""
    design, w = s.trend.regressors.own, base.jacobian.matrix
    x, terms = design.matrix(), np.array(design.terms)
    varying = dict.fromkeys(terms[np.ptp(x, axis=0) > 0].tolist())
    added = {term: w @ x[:, terms == term] for term in varying}
    found = _added_terms(base, added, {term: lag[:, -1] for term, lag in added.items()})
    label, *rest = found.picture
    return replace(found, picture=(f"neighbours' {label}", *rest))  # type: ignore[arg-type]


def piled(base: Problem, seed: Seed) -> Rival:
    """By the ties at each end of y."""
    piles, latent = censoring.find_piles(base.y), base.y
    if piles.side.any():
        latent = censoring.latent_draw(
            base.with_errors(None), piles.side, generator(seed)
        )

    def allow(problem: Problem) -> Problem:
        return replace(problem, y=latent) if piles.side.any() else problem

    return Rival(piles.count, piles.pvalue, allow, ("response", base.y, "units", None))
