"""Maximise the latent likelihood, less a quadratic penalty on theta.

The usual search moves the parameters and the sites together, one sweep to a step. If
that does not settle, a quasi-Newton search with the sites settled at every trial takes
over. It is about four times as slow, and can only go uphill.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from spatialnl.latent.field import Field
from spatialnl.latent.likelihood import Likelihood, Sites, Sweep
from spatialnl.latent.sites import Anderson, Coordinates, damping, settle
from spatialnl.utils.linalg import invert_information, regress
from spatialnl.utils.parallel import progress
from spatialnl.utils.types import Array

#: A search ends when Newton's step is under this many standard errors...
_STEP = 1e-4
#: ...and the sites are this near to matching.
_GAP = 1e-5
#: The usual search gives up after so many sweeps that have not halved its distance.
_PATIENCE = 15
#: The least sigma of counts, as a share of the noise in a typical one: as good as 0.
_LEAST_SIGMA = 0.01


@dataclass(frozen=True, eq=False)
class Objective:
    """llf - theta' `precision` theta / 2."""

    likelihood: Likelihood
    precision: Array

    @property
    def least_log_sigma(self) -> float:
        """Counts may have no variance beyond their own, and then sigma stops here."""
        noise = self.likelihood.noise
        return float(np.log(_LEAST_SIGMA * np.sqrt(noise))) if noise else -np.inf

    def has_no_variance(self, theta: Array) -> bool:
        """Whether sigma is at its least."""
        at = self.likelihood.sigma_at
        return at is not None and bool(theta[at] <= self.least_log_sigma + 1e-6)

    def value(self, sweep: Sweep) -> float:
        """Where the sites have settled."""
        return sweep.llf - float(sweep.theta @ self.precision @ sweep.theta) / 2

    def score(self, sweep: Sweep) -> Array:
        """Its gradient."""
        return sweep.score - self.precision @ sweep.theta

    def free(self, sweep: Sweep) -> Array:
        """Which parameters are not pressed against a bound."""
        problem, free = self.likelihood, np.ones(len(sweep.theta), bool)
        if (at := problem.rho_at) is not None and problem.field.curve.at_bound(
            sweep.rho
        ):
            free[at] = sweep.score[at] * sweep.rho < 0
        if self.has_no_variance(sweep.theta) and sweep.score[-1] <= 0:
            free[-1] = False
            if problem.field.form == "errors":
                # Errors that have no variance have no dependence either.
                free[problem.rho_at] = False
        return free

    def newton_step(self, sweep: Sweep) -> tuple[Array, float]:
        """By the working information; and its length in standard errors."""
        free, step = self.free(sweep), np.zeros(len(sweep.theta))
        information = (sweep.information + self.precision)[np.ix_(free, free)]
        score = self.score(sweep)[free]
        step[free] = invert_information(information)[0] @ score
        return step, float(np.sqrt(abs(score @ step[free])))

    def within_reach(self, theta: Array, trial: Array) -> Array:
        """`trial`, drawn back towards `theta` until it is safely inside the bounds."""
        problem, step, share = self.likelihood, trial - theta, 1.0
        if (at := problem.rho_at) is not None and step[at]:
            end = np.clip(trial[at], *problem.field.curve.reach(theta[at]))
            share = (end - theta[at]) / step[at]
        if (at := problem.sigma_at) is not None:
            step[at] = np.clip(share * step[at], -1, 0.5) / share
        trial = theta + share * step
        if at is not None:
            trial[at] = max(trial[at], self.least_log_sigma)
        return trial


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a search ended."""

    sweep: Sweep
    converged: bool
    #: Whether the safer search was needed.
    rescued: bool = False


def start(objective: Objective) -> tuple[Array, Sites]:
    """The fit without a spatial term, whose sweeps need no factorisation."""
    problem = objective.likelihood
    x, guess = problem.x[problem.observed], problem.working[0][problem.observed]
    theta = regress(x, guess)
    if problem.family.has_scale:
        theta = np.append(theta, np.log(max(np.std(guess - x @ theta), 1e-150)))
        theta[-1] = max(theta[-1], objective.least_log_sigma + 3)
    if (at := problem.rho_at) is None:
        return theta, settle(problem, theta, problem.first_sites()).sites
    alone = Field(problem.field.w, "none")
    plain = Likelihood(problem.family, alone, problem.x, problem.y, problem.size)
    precision = np.delete(np.delete(objective.precision, at, 0), at, 1)
    sites = settle(plain, theta, plain.first_sites()).sites
    with np.errstate(all="ignore"):
        found = together(Objective(plain, precision), theta, sites, 50, 1e3)
    if found.converged:
        theta, sites = found.sweep.theta, found.sweep.matched
    theta = np.insert(theta, at, 0.0)
    if problem.family.has_scale:
        # Spatial dependence may show a variance that the plain fit does not.
        theta[-1] = max(theta[-1], objective.least_log_sigma + 3)
    return theta, sites


class _Mixer:
    """Anderson's method for theta and the sites, on the scales of the sweep `at`."""

    def __init__(self, objective: Objective, at: Sweep) -> None:
        self.objective, self.free = objective, objective.free(at)
        self._anderson, self._scales = Anderson(), Coordinates(at)
        information = np.abs(np.diag(at.information + objective.precision))
        self._sizes = np.sqrt(information) + 1e-100

    def __call__(self, sweep: Sweep, theta: Array, sites: Sites) -> tuple[Array, Sites]:
        """In the place of a plain step from `sweep` to `theta` and `sites`."""
        here = np.append(self._sizes * sweep.theta, self._scales.of(sweep.sites))
        there = np.append(self._sizes * theta, self._scales.of(sites))
        change, count = self._anderson.next(here, there - here) - there, len(theta)
        # It extrapolates, and is not trusted beyond a standard error.
        mixed = there + change / max(1, np.abs(change[:count]).max())
        theta = self.objective.within_reach(sweep.theta, mixed[:count] / self._sizes)
        return theta, self._scales.sites(mixed[count:])


def together(
    objective: Objective, theta: Array, sites: Sites, maxiter: int, slack: float = 1.0
) -> Solution:
    """Newton steps and damped sweeps at once. `slack` multiplies the tolerances."""
    problem, mixer = objective.likelihood, None
    sweep, least, since = Sweep(problem, theta, sites), np.inf, 0
    for _ in progress(range(maxiter), None, "EP sweeps"):
        step, length = objective.newton_step(sweep)
        distance = max(length / _STEP, sweep.gap / _GAP)
        if distance <= slack:
            return Solution(sweep, True)
        least, since = (distance, 0) if distance < least / 2 else (least, since + 1)
        if since > _PATIENCE or not np.isfinite(distance):
            break
        sites = sweep.sites.toward(sweep.matched, damping(sweep))
        # The score means little until the sites are roughly right.
        wanted = sweep.theta + step if sweep.gap < 0.5 else sweep.theta
        theta = objective.within_reach(sweep.theta, wanted)
        if sweep.gap < 0.1 and length < 3 and np.allclose(theta, wanted, 1e-12, 0):
            if not (mixer and np.array_equal(mixer.free, objective.free(sweep))):
                mixer = _Mixer(objective, sweep)
            theta, sites = mixer(sweep, theta, sites)
        else:
            mixer = None
        sweep = Sweep(problem, theta, sites)
    return Solution(sweep, False)


def uphill(objective: Objective, theta: Array, sites: Sites, maxiter: int) -> Solution:
    """L-BFGS-B, on axes along which the working information at the start is 1."""
    problem, k = objective.likelihood, objective.likelihood.k
    latest = best = settle(problem, theta, sites)
    cov = invert_information(latest.information + objective.precision)[0]
    # A triangular root moves the last parameter along one axis alone, as a bound needs.
    # So must the spatial parameter, which is why its entry for log sigma goes.
    axes = np.linalg.cholesky(cov[::-1, ::-1])[::-1, ::-1].copy()
    axes[k:, k:] = np.diag(np.diag(axes)[k:])
    low, high = np.full((2, len(theta)), [[-np.inf], [np.inf]])
    if (at := problem.rho_at) is not None:
        curve = problem.field.curve
        low[at], high[at] = 0.9995 * curve.lower(-curve.unit), 0.9995 * curve.upper
        axes[:, at] *= np.minimum(1, 0.2 * curve.unit / axes[at, at])
    if (at := problem.sigma_at) is not None:
        low[at], high[at] = objective.least_log_sigma, theta[at] + 10
        axes[:, at] *= np.minimum(1, 0.5 / axes[at, at])

    def depth(u: Array) -> tuple[float, Array]:
        nonlocal latest, best
        latest = settle(problem, theta + axes @ u, best.sites)
        best = max(best, latest, key=objective.value)
        return -objective.value(latest), -axes.T @ objective.score(latest)

    bounds = optimize.Bounds(
        (low - theta) / np.diag(axes), (high - theta) / np.diag(axes)
    )
    options = {"maxiter": maxiter, "ftol": 1e-14, "gtol": _STEP / 10, "maxcor": 30}
    with np.errstate(all="ignore"):
        optimize.minimize(
            depth,
            0 * theta,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )
    length = objective.newton_step(best)[1]
    return Solution(best, length <= 100 * _STEP and best.gap <= _GAP, rescued=True)


def safely(objective: Objective, theta: Array, sites: Sites, maxiter: int) -> Solution:
    """`uphill`, begun again on new axes if the first ones suit its end too badly."""
    for _ in range(3):
        found = uphill(objective, theta, sites, maxiter)
        if found.converged:
            break
        theta, sites = found.sweep.theta, found.sweep.sites
    return found


def maximise(
    objective: Objective, theta: Array, sites: Sites, maxiter: int
) -> Solution:
    """From this start, by the usual search or else by the safer one."""
    with np.errstate(all="ignore"):
        found = together(objective, theta, sites, maxiter)
    return found if found.converged else safely(objective, theta, sites, maxiter)
