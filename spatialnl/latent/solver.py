"""Maximise the penalised latent likelihood.

The objective is llf(theta) - theta' K theta / 2, where K penalises any ``s()`` terms.
Here theta holds all p parameters: the k coefficients b, then any rho or lambda, then
any log sigma. J stands for the working information of llf, so J + K is the objective's.
Below, rho stands for lambda too. K is the penalty, and not the spatial multiplier.

Expectation propagation (EP) puts a normal *site* in the place of each row's likelihood.
The sites are unknown too, and depend on theta. A sweep finds the `matched` sites that
EP would put in their place, and its `gap` is the distance between the two, free of
units. At the answer the gap is zero, and so is the score of each *free* parameter: one
that no bound holds back. `maximise` has two ways to get there.

- `solve_by_newton_ep` is the usual search. Each sweep gives a Newton step for theta and
  a damped step for the sites, and it takes both at once. That needs a dozen sweeps, but
  it never sees the likelihood itself, and may circle when events are few.
- `solve_by_lbfgs` is the safer search, for when the first fails. It settles the sites
  at every trial theta, so it knows the likelihood there and keeps the best trial. It
  is about four times as slow. `solve_with_restarts` repeats it until it converges.

With fixed effects the score has a mean, its `bias`, from the errors in estimating them.
A *corrected* fit finds the root of the score less that bias, which is no function's
gradient. A sweep's `score`, `bias`, `gap` and `matched` are defined in `likelihood.py`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from spatialnl.latent.field import Field
from spatialnl.latent.likelihood import EPSweep, Likelihood, Sites
from spatialnl.latent.objective import PenalisedLikelihood
from spatialnl.latent.sites import (
    LINEAR_GAP,
    Anderson,
    Headway,
    SiteCoordinates,
    damping,
    settle_sites,
)
from spatialnl.utils.linalg import invert_information, regress
from spatialnl.utils.parallel import progress
from spatialnl.utils.types import Array

#: A search has converged when Newton's step is under this many standard errors, and the
#: sites' gap is under the second figure. Neither then shows in a printed table.
_STEP_TOLERANCE, _GAP_TOLERANCE = 1e-4, 1e-5
#: Added to a size that is divided by, or logged, in case it is exactly zero.
_TINY = 1e-100

#: The usual search gives up after so many sweeps that have not halved its distance from
#: those tolerances. That is more than a whole fit usually takes.
_PATIENCE = 15
#: Above this gap the sites are too wrong for the score to mean much, so theta waits.
_GAP_FOR_NEWTON = 0.5
#: Within so many standard errors of the maximum the steps are nearly linear in theta,
#: as Anderson's method assumes.
_LINEAR_STEP = 3
#: A step counts as whole if `within_reach` changed theta by under this share, which is
#: the rounding of its arithmetic.
_ROUNDING = 1e-12

#: L-BFGS-B stops by the gradient, at a tenth of the tolerance, and not by the gain in
#: the objective, which is near rounding by then. It remembers 30 steps, since memory
#: costs nothing beside a sweep.
_LBFGS_OPTIONS = {"gtol": _STEP_TOLERANCE / 10, "ftol": 1e-14, "maxcor": 30}
#: Its line search can go no finer than the noise in the likelihood, so it has converged
#: within this many standard errors.
_LBFGS_STEP_TOLERANCE = 100 * _STEP_TOLERANCE
#: It may try any point within its bounds. rho may go this share of the way from zero to
#: each end of its range, where I - rho W is singular; and log sigma may rise by 10, far
#: short of overflow.
_LBFGS_RHO_SHARE, _LBFGS_LOG_SIGMA_RISE = 0.9995, 10
#: Its first step is one unit long. A unit is a standard error, but where the data say
#: little, no more than this share of 1 / radius(W) in rho, and this much in log sigma.
_LBFGS_RHO_UNIT, _LBFGS_LOG_SIGMA_UNIT = 0.2, 0.5
#: Runs of it, each on new axes. One that fails so often has no maximum to find.
_LBFGS_RUNS = 3
#: A run holds the bias of the score at its first value, so a corrected fit gets more.
_LBFGS_CORRECTED_RUNS = 10

#: A start need not be exact: it gets so many sweeps, and tolerances so much looser.
_START_SWEEPS, _START_SLACK = 50, 1e3
#: log sigma starts at least this far above its lower bound, near which its score
#: vanishes. Only counts have such a bound.
_START_ABOVE_BOUND = 3


@dataclass(frozen=True, eq=False)
class EPSolution:
    """Where a search ended."""

    #: The sweep at that point, which holds theta and the sites.
    sweep: EPSweep
    #: Whether Newton's step and the sites' gap are within that search's tolerances.
    converged: bool
    #: Whether it is from the safer search.
    rescued: bool = False


def maximise(
    objective: PenalisedLikelihood, theta: Array, sites: Sites, *, maxiter: int
) -> EPSolution:
    """Return the usual search's solution, or if that fails, the safer search's.

    Both start from `theta` and `sites`: where the first one failed is no guide. If the
    second fails too, nothing is raised, and the solution is not `converged`. `maxiter`
    limits the sweeps of the first, and the iterations of each run of the second.
    """
    found = solve_by_newton_ep(objective, theta, sites, maxiter=maxiter)
    if found.converged:
        return found
    return solve_with_restarts(objective, theta, sites, maxiter=maxiter)


def solve_by_newton_ep(
    objective: PenalisedLikelihood,
    theta: Array,
    sites: Sites,
    *,
    maxiter: int,
    slack: float = 1.0,
) -> EPSolution:
    """Return the last of at most `maxiter` sweeps, each of which takes the steps

        theta <- theta + (J + K)^-1 score,    sites <- sites + d (matched - sites),

    where d is the `damping`. theta stands still while the gap is wide, and its step is
    shortened to stay `within_reach` of its bounds. Near the answer, Anderson's method
    speeds both. It ends early, as not converged, if it overflows or stops making
    headway. `slack` multiplies the tolerances.
    """
    likelihood, headway = objective.likelihood, Headway()
    mixer: _JointMixer | None = None
    # A search that diverges overflows, and ends as not converged.
    with np.errstate(all="ignore"):
        sweep = EPSweep(likelihood, theta, sites)
        for _ in progress(range(maxiter), None, "EP sweeps"):
            step, length = objective.newton_step(sweep)
            # In tolerances, so that 1 is convergence.
            distance = max(length / _STEP_TOLERANCE, sweep.gap / _GAP_TOLERANCE)
            if distance <= slack:
                return EPSolution(sweep, converged=True)
            headway.record(distance)
            if headway.steps_since_halved > _PATIENCE or not np.isfinite(distance):
                break

            sites = sweep.sites.toward(sweep.matched, share=damping(sweep))
            wanted = sweep.theta + step if sweep.gap < _GAP_FOR_NEWTON else sweep.theta
            theta = objective.within_reach(sweep.theta, wanted)

            is_whole_step = np.allclose(theta, wanted, rtol=_ROUNDING, atol=0)
            if is_whole_step and sweep.gap < LINEAR_GAP and length < _LINEAR_STEP:
                if mixer is None or not mixer.suits(sweep):
                    mixer = _JointMixer(objective, sweep)
                theta, sites = mixer.improve(sweep, theta, sites)
            else:
                mixer = None
            sweep = EPSweep(likelihood, theta, sites)
    return EPSolution(sweep, converged=False)


class _JointMixer:
    """Anderson's method on one vector that holds theta and then the sites.

    Its entries must be comparable, so each of theta is times the root of its own
    information, and the sites are in `SiteCoordinates`. Both scales are fixed at the
    sweep `first`.
    """

    def __init__(self, objective: PenalisedLikelihood, first: EPSweep) -> None:
        self._objective, self._anderson = objective, Anderson()
        self._free = objective.free_parameters(first)
        self._coordinates = SiteCoordinates(first)
        information = np.abs(np.diag(objective.information(first)))
        self._theta_scale = np.sqrt(information) + _TINY

    def suits(self, sweep: EPSweep) -> bool:
        """Say whether the same parameters are free, so that past steps still apply."""
        return np.array_equal(self._free, self._objective.free_parameters(sweep))

    def _vector(self, theta: Array, sites: Sites) -> Array:
        return np.append(self._theta_scale * theta, self._coordinates.vector(sites))

    def improve(
        self, sweep: EPSweep, theta: Array, sites: Sites
    ) -> tuple[Array, Sites]:
        """Return the theta and the sites to try after `sweep`, and remember the step.

        `theta` and `sites` are where the step would lead without Anderson's method.
        """
        here = self._vector(sweep.theta, sweep.sites)
        plain = self._vector(theta, sites)
        correction = self._anderson.next_point(here, step=plain - here) - plain
        # It extrapolates, so it may add at most a standard error to any of theta. That
        # is the error with the other parameters held, one over `_theta_scale`.
        p = len(theta)
        mixed = plain + correction / max(1, np.abs(correction[:p]).max())
        theta = self._objective.within_reach(sweep.theta, mixed[:p] / self._theta_scale)
        return theta, self._coordinates.sites(mixed[p:])


def solve_with_restarts(
    objective: PenalisedLikelihood, theta: Array, sites: Sites, *, maxiter: int
) -> EPSolution:
    """Run `solve_by_lbfgs`, and again from where it stops, up to `_LBFGS_RUNS` times.

    Return the first run that converges, or else the last. A run's axes are chosen at
    its start, and may suit a distant maximum badly. A corrected fit gets
    `_LBFGS_CORRECTED_RUNS`, as each run also brings the bias up to date.
    """
    # `incidental` holds the dummies of the effects whose bias is corrected.
    is_corrected = objective.likelihood.incidental is not None
    for _ in range(_LBFGS_CORRECTED_RUNS if is_corrected else _LBFGS_RUNS):
        found = solve_by_lbfgs(objective, theta, sites, maxiter=maxiter)
        if found.converged:
            break
        theta, sites = found.sweep.theta, found.sweep.sites
    return found


def solve_by_lbfgs(
    objective: PenalisedLikelihood, theta: Array, sites: Sites, *, maxiter: int
) -> EPSolution:
    """Return the best trial of L-BFGS-B, with the sites settled at each trial.

    It searches over u, of shape (p,), where the parameters are ``theta + axes @ u``.
    A unit of u is about a standard error, whatever the units of the data. It needs an
    objective, so any bias of the score is held at its value at `theta`, and enters as
    a linear term.
    """
    likelihood = objective.likelihood
    best = settle_sites(likelihood, theta, sites)
    axes = _search_axes(objective, best)
    lower, upper = _search_bounds(objective, theta)
    # A bounded parameter moves along its own axis alone, so its bounds carry over to u.
    units = np.diag(axes)
    bounds = optimize.Bounds((lower - theta) / units, (upper - theta) / units)

    bias = best.bias

    def value(sweep: EPSweep) -> float:
        """The function whose gradient is the score less the held `bias`."""
        return objective.value(sweep) - float(bias @ sweep.theta)

    def loss_and_gradient(u: Array) -> tuple[float, Array]:
        """Minus `value` and minus its gradient in u. It keeps the `best` trial."""
        nonlocal best
        trial = settle_sites(likelihood, theta + axes @ u, best.sites)
        best = max(best, trial, key=value)
        # `objective.score` is net of the trial's own bias, so exchange that.
        return -value(trial), -axes.T @ (objective.score(trial) + trial.bias - bias)

    with np.errstate(all="ignore"):
        optimize.minimize(
            loss_and_gradient,
            x0=np.zeros(len(theta)),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": maxiter, **_LBFGS_OPTIONS},
        )
    _, length = objective.newton_step(best)
    converged = length <= _LBFGS_STEP_TOLERANCE and best.gap <= _GAP_TOLERANCE
    return EPSolution(best, converged, rescued=True)


def _search_axes(objective: PenalisedLikelihood, sweep: EPSweep) -> Array:
    """Return U, of shape (p, p), along whose columns the information is nearly I.

    L-BFGS-B bounds coordinates, so rho and log sigma must each move along one axis
    alone. They come last in theta, so U is the *upper* triangular root of the working
    covariance, U U' = (J + K)^-1, less the one entry that links those two. Their
    two columns are then shortened to the longest units that are allowed them.
    """
    likelihood, k = objective.likelihood, objective.likelihood.k
    cov, _ = invert_information(objective.information(sweep))
    # Cholesky's factor is lower triangular, so reverse the order before and after.
    axes = np.linalg.cholesky(cov[::-1, ::-1])[::-1, ::-1].copy()
    axes[k:, k:] = np.diag(np.diag(axes)[k:])
    if (at := likelihood.rho_at) is not None:
        longest = _LBFGS_RHO_UNIT * likelihood.field.curve.unit
        axes[:, at] *= np.minimum(1, longest / axes[at, at])
    if (at := likelihood.sigma_at) is not None:
        axes[:, at] *= np.minimum(1, _LBFGS_LOG_SIGMA_UNIT / axes[at, at])
    return axes


def _search_bounds(objective: PenalisedLikelihood, start: Array) -> tuple[Array, Array]:
    """Return the lower and upper bounds of theta, each of shape (p,).

    b has none. The upper bound of log sigma is measured from its value in `start`.
    """
    likelihood = objective.likelihood
    lower, upper = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    if (at := likelihood.rho_at) is not None:
        curve = likelihood.field.curve
        # The curve, log det(I - rho W), finds its exact lower bound only if asked about
        # a rho near it. Its `unit` is 1 / radius(W).
        lower[at] = _LBFGS_RHO_SHARE * curve.lower(-curve.unit)
        upper[at] = _LBFGS_RHO_SHARE * curve.upper
    if (at := likelihood.sigma_at) is not None:
        lower[at] = objective.least_log_sigma
        upper[at] = start[at] + _LBFGS_LOG_SIGMA_RISE
    return lower, upper


def starting_point(objective: PenalisedLikelihood) -> tuple[Array, Sites]:
    """Return a theta and sites to search from.

    With a spatial term they are those of a rough fit at rho = 0, whose sweeps need no
    factorisation. That fit, and a model with no such term, start from least squares.
    If the rough fit fails, its start stands in for it.
    """
    likelihood, rho_at = objective.likelihood, objective.likelihood.rho_at
    if rho_at is None:
        return _least_squares_start(objective)
    aspatial = _without_spatial_term(objective, rho_at)
    theta, sites = _least_squares_start(aspatial)
    found = solve_by_newton_ep(
        aspatial, theta, sites, maxiter=_START_SWEEPS, slack=_START_SLACK
    )
    if found.converged:
        theta, sites = found.sweep.theta, found.sweep.matched
    theta = np.insert(theta, rho_at, 0.0)
    if likelihood.family.has_scale:
        # Spatial dependence may show a variance that the aspatial fit does not.
        theta[-1] = max(theta[-1], objective.least_log_sigma + _START_ABOVE_BOUND)
    return theta, sites


def _least_squares_start(objective: PenalisedLikelihood) -> tuple[Array, Sites]:
    """Return the theta of least squares on X, and the sites settled at it.

    The response is a guess at each latent z from its own y, such as a count's log. The
    objective must have no spatial term.
    """
    likelihood, observed = objective.likelihood, objective.likelihood.observed
    x, guess = likelihood.x[observed], likelihood.guess.z[observed]
    theta = regress(x, guess)
    if likelihood.family.has_scale:
        log_sigma = np.log(max(np.std(guess - x @ theta), _TINY))
        lowest = objective.least_log_sigma + _START_ABOVE_BOUND
        theta = np.append(theta, max(log_sigma, lowest))
    return theta, settle_sites(likelihood, theta, likelihood.first_sites()).sites


def _without_spatial_term(
    objective: PenalisedLikelihood, rho_at: int
) -> PenalisedLikelihood:
    """Return the objective of the same data at rho = 0, without parameter `rho_at`.

    It serves only as a start, so it has no correction for fixed effects.
    """
    whole = objective.likelihood
    field = Field(whole.field.w, form="none")
    likelihood = Likelihood(whole.family, field, whole.x, whole.y, whole.size)
    precision = np.delete(objective.precision, rho_at, axis=0)
    return PenalisedLikelihood(likelihood, np.delete(precision, rho_at, axis=1))
