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
import pandas as pd

from spatialnl.design.effects.absorbed import Effects
from spatialnl.design.effects.layout import Layout
from spatialnl.design.effects.sweep import indicators
from spatialnl.diagnostics.linearity import robust_scores
from spatialnl.diagnostics.problem import Problem
from spatialnl.parts.errors import SpatialErrors
from spatialnl.parts.gls import GLSTransform
from spatialnl.utils.linalg import invert_information, row_variances
from spatialnl.utils.types import Array

#: One period in so many is left out, to the nearest whole number, and a half counts as
#: one. That covers four shock years in thirty, and leaves a curve most of its evidence.
_ONE_IN = 6


def influential_periods(problem: Problem, period: Array) -> Array:
    """Those of most influence on the curve, the greatest first. `period` is by row.

    Influence is a sum of two shares. With g_t the period's part of the bends' scores
    and V their covariance, the first is of g_t'V^-1 g_t, as in Cook's distance. A huge
    shock draws the fit to itself, and escapes that. So the second is of the sum of
    squares of Wy, net of X and the effects, which is the period's leverage on rho.
    """
    scores, wy = robust_scores(problem), problem.jacobian.matrix @ problem.y
    by_period = indicators(period).T @ scores.rows
    distances = row_variances(by_period, invert_information(scores.cov)[0])
    leverages = np.bincount(period, problem.null.net_of_x(wy) ** 2)
    influence = distances / (distances.sum() or 1) + leverages / leverages.sum()
    fitted = len(np.unique(period[problem.gls.has_residual]))
    return np.argsort(-influence)[: int(fitted / _ONE_IN + 0.5)]


def without_rows(problem: Problem, rows: Array) -> Problem:
    """With the rows of a mask swept out, as an effect for each of them would."""
    static = problem.with_exogenous_past()
    gls = static.gls
    if gls.errors and gls.errors.moving_average:
        # Effects do not combine with a moving average, so an autoregression stands in.
        autoregressive = SpatialErrors(gls.errors.w, gls.errors.backend, 0.0, False)
        gls = gls.with_errors(autoregressive)
    effects = gls.effects or _one_level(gls)
    return static.with_fields(gls=replace(gls, effects=effects.sweeping_out(rows)))


def _one_level(gls: GLSTransform) -> Effects:
    """The constant of a pooled panel, as an effect that all rows share."""
    frame = pd.DataFrame({"constant": np.ones(gls.n, int)})
    return Effects(frame, Layout(absorb=(("constant",),)), gls.root)
