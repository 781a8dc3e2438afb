"""A panel without the few periods that could carry a curve by themselves.

If a shock hits regions unequally, neighbours are unusually alike in its period. That
reads as a steeper slope wherever the period lies along Wy, and a large shock puts it at
one end. The bootstrap takes the period's units as independent evidence, though they are
one draw. Common factors miss such a shock where the period means hold other trends too,
and a test of each period finds only the largest. So the curve is tested again without
its most influential periods.
"""

from dataclasses import replace

import numpy as np

from spatialnl.design.effects.sweep import indicators
from spatialnl.design.sample import Sample
from spatialnl.diagnostics.linearity import robust_scores
from spatialnl.diagnostics.problem import Problem
from spatialnl.utils.linalg import invert_information, row_variances
from spatialnl.utils.types import Array

#: The share of the periods that is left out, to the nearest whole number. It covers
#: four shock years in thirty, and leaves a curve most of its evidence.
_SHARE = 1 / 6


def influential_periods(problem: Problem, period: Array) -> Array:
    """Those with the most influence on the curve, given each row's `period`.

    That is the sum of two shares. With g_t the period's part of the bends' scores, and
    V their covariance, the first is of g_t'V^-1 g_t, as in Cook's distance. A huge
    shock draws the fit to itself, and escapes that. So the second is of the sum of
    squares of Wy, net of X and the effects, which is the period's leverage on rho.
    """
    scores, wy = robust_scores(problem), problem.jacobian.matrix @ problem.y
    by_period = indicators(period).T @ scores.rows
    distances = row_variances(by_period, invert_information(scores.cov)[0])
    leverages = np.bincount(period, problem.null.net_of_x(wy) ** 2)
    influence = distances / (distances.sum() or 1) + leverages / leverages.sum()
    count = round(_SHARE * len(np.unique(period[problem.gls.has_residual])))
    return np.sort(np.argsort(-influence)[:count])


def without_rows(sample: Sample, problem: Problem, rows: Array) -> Problem:
    """With the rows of a mask swept out, as effects of their own would.

    A pooled panel has no effects to do that, so it gets one for each period. Effects do
    not combine with moving-average errors, so those become autoregressive.
    """
    static = problem.with_exogenous_past()
    gls = static.gls
    if gls.errors and gls.errors.moving_average:
        gls = gls.with_errors(replace(gls.errors.at(0.0), moving_average=False))
    timed = replace(sample, layout=replace(sample.layout, effects="time"))
    effects = gls.effects or timed.effects
    assert effects is not None
    return static.with_fields(gls=replace(gls, effects=effects.sweeping_out(rows)))
