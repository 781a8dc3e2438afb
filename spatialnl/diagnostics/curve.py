"""Fit the curve of `bends.py` in the place of a problem's linear lag.

This is the estimate that goes with the score test of linearity: the same curve, beside
the same other terms. It is a whole fit, since one step from the null would shrink a
kink. More knots would follow a corner better, but on real data such fits often fail to
converge. So the intervals allow for what these few miss: see `Approximation`.
"""

from dataclasses import replace

import numpy as np

from spatialnl.diagnostics import bends
from spatialnl.diagnostics.linearity import hinges_in_rho
from spatialnl.diagnostics.problem import Problem
from spatialnl.estimation.dependence import Clusters, Dependence
from spatialnl.estimation.equations.choice import equation_for
from spatialnl.estimation.equations.dynamic.covariance import DynamicCovariance
from spatialnl.estimation.equations.dynamic.equation import DynamicSolution
from spatialnl.estimation.equations.static.covariance import Sandwich
from spatialnl.estimation.equations.static.equation import StaticSolution
from spatialnl.postestimation.approximation import Approximation
from spatialnl.postestimation.slopes import Slopes
from spatialnl.utils.blas import short_products, thin_products
from spatialnl.utils.linalg import columns, independent_columns, r_factor
from spatialnl.utils.types import Array
from spatialnl.weights.matched import is_island

#: The last Newton step's length in standard errors, which leaves the estimates about a
#: tenth of that from the root. ``diagnose()`` fits many curves, and prints two digits.
_TOLERANCE = 0.01
#: Such fits take under ten steps, and one that takes this many is not converging.
_MAXITER = 40


def fit_curve(problem: Problem) -> Slopes:
    """The curve's slopes, by the likelihood; or if `robust`, by the robust equation.

    Clusters that hold neighbours add spatial errors to the problem, which makes any
    time lags exogenous. A fit that fails to converge raises nothing, but has a `fault`.
    """
    w = problem.jacobian
    with short_products(problem.gls.n):
        if _clusters_hold_neighbours(problem):
            # The likelihood would read the errors that neighbours share as a lag.
            problem = problem.with_errors(problem.spatial_errors)
        found = solve_curve(_with_hinges(problem))
        dependence = _dependence(problem, found.data.k + found.data.size)
        cov, is_regular = _covariance(found, dependence)
    data = found.data
    at = data.k + np.arange(data.form.f_size)
    shaping = ~is_island(w.matrix) & problem.gls.has_residual
    fault = None
    if found.meets_edge:
        fault = "the data would have the lag unstable"
    elif not (found.converged and is_regular):
        fault = "its fit did not converge"
    theta, cov = found.at.params[at], cov[np.ix_(at, at)]
    f, wy = data.form.f, data.wy[shaping]
    approximation = None if fault else Approximation.of(f, theta, cov, wy)
    return Slopes(f, theta, cov, wy, fault, approximation)


def _with_hinges(problem: Problem) -> Problem:
    """With any rho that varies free to bend, as in the score test."""
    if problem.modifiers is None:
        return problem
    hinges = hinges_in_rho(problem)
    own = problem.modifiers.shape[1]
    is_new = independent_columns(r_factor(problem.modifiers, hinges))[own:]
    hinges = hinges[:, is_new]
    modifiers = columns(problem.modifiers, hinges)
    return problem.with_regressors(hinges).with_fields(modifiers=modifiers)


def solve_curve(problem: Problem) -> StaticSolution | DynamicSolution:
    """Where Newton steps on the problem's equation end, with the curve for its f."""
    w = problem.jacobian.matrix
    curve = bends.curve_on(w @ problem.y, ~is_island(w))
    with thin_products(problem.x.shape):
        equation = equation_for(
            problem.data(replace(problem.form, f=curve)), problem.robust
        )
        equation.tolerance = max(equation.tolerance, _TOLERANCE)
        return equation.solve(_MAXITER)


def _clusters_hold_neighbours(problem: Problem) -> bool:
    """Whether the problem is robust, with clusters in which many of W's links lie."""
    dependence, w = _dependence(problem, size=0), problem.jacobian.matrix
    return isinstance(dependence, Clusters) and dependence.hold_neighbours(w)


def _dependence(problem: Problem, size: int) -> Dependence | None:
    """What a sandwich for `size` coefficients allows for, if the problem is robust."""
    if not problem.robust:
        return None
    codes = problem.groups if problem.clusters is None else problem.clusters
    if codes is None:
        return Dependence(problem.gls)
    codes = codes.reshape(len(codes), -1)
    return Clusters(problem.gls, codes, ["group"] * codes.shape[1], size)


def _covariance(
    found: StaticSolution | DynamicSolution, dependence: Dependence | None
) -> tuple[Array, bool]:
    """The covariance of b and theta, and whether the solution is a regular maximum."""
    if isinstance(found, DynamicSolution):
        return DynamicCovariance(found.at)(dependence), found.has_root
    sandwich = Sandwich(found, dependence)
    return sandwich.covariance(), sandwich.is_regular
