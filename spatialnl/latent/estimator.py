"""From a latent likelihood to estimates: the penalties, the search and the covariance.

The search runs on X T, whose columns are orthonormal, so that their units and their
collinearity cost it no digits.
"""

from dataclasses import dataclass

import numpy as np

from spatialnl.estimation.smoothness import choose_smoothness, known_scale
from spatialnl.latent import solver
from spatialnl.latent.information import observed_information
from spatialnl.latent.likelihood import Likelihood, Sites, Sweep
from spatialnl.latent.sites import settle
from spatialnl.latent.solver import Objective, Solution
from spatialnl.utils.linalg import invert_information, r_factor, solve_upper
from spatialnl.utils.types import Array

#: The penalties have settled when a new choice moves no estimate by this many errors.
_PENALTY_STEP = 2e-3
_MOST_PENALTIES = 40


@dataclass(frozen=True, eq=False)
class Fit:
    """In the user's units."""

    theta: Array
    #: Zero for any parameter that is not `free`.
    cov: Array
    free: Array
    sites: Sites
    llf: float
    #: The weight on the square of each of theta.
    penalty: Array
    converged: bool
    penalties_converged: bool
    rescued: bool
    #: Whether the observed information is positive definite.
    regular: bool
    no_variance: bool


class Estimator:
    """`groups` lists the columns that each smoothing parameter penalises."""

    def __init__(self, likelihood: Likelihood, groups: list[Array]) -> None:
        k, self.groups = likelihood.k, groups
        #: T and its inverse, for all of theta.
        self.outward, self.inward = np.eye(likelihood.count), np.eye(likelihood.count)
        self.inward[:k, :k] = r = r_factor(likelihood.x)
        self.outward[:k, :k] = solve_upper(r, np.eye(k))
        self.likelihood = likelihood.with_regressors(
            likelihood.x @ self.outward[:k, :k]
        )

    def objective(self, penalty: Array) -> Objective:
        """With this weight on the square of each of the user's parameters."""
        return Objective(self.likelihood, self.outward.T * penalty @ self.outward)

    def _first_penalty(self) -> Array:
        """Light enough to leave the start its shape, but enough to keep it finite."""
        problem, penalty = self.likelihood, np.zeros(self.likelihood.count)
        variance = np.var(problem.working[0][problem.observed])
        for group in self.groups:
            penalty[group] = 1e-3 * np.sum(self.inward[:, group] ** 2) / len(group)
        return penalty / (variance or 1)

    def _chosen_penalty(self, sweep: Sweep, before: Array, again: bool) -> Array:
        """By REML on the normal model that has this score and working information."""
        free = self.objective(before).free(sweep)
        among = np.ix_(free, free)
        sizes = np.sqrt(np.abs(np.diag(sweep.information)[free])) + 1e-150
        values, vectors = np.linalg.eigh(
            sweep.information[among] / np.outer(sizes, sizes)
        )
        values = np.maximum(values, 1e-12)
        root = np.sqrt(values)[:, None] * vectors.T * sizes
        residual = vectors.T @ (sweep.score[free] / sizes) / np.sqrt(values)
        r = r_factor(root @ self.inward[among], root @ sweep.theta[free] + residual)
        start, penalty = before[free] if again else None, np.zeros(len(before))
        penalty[free] = choose_smoothness(
            r, int(free.sum()), self.groups, known_scale(1.0), start
        ).penalty
        return penalty

    def _alternate(
        self, found: Solution, penalty: Array, maxiter: int
    ) -> tuple[Solution, Array, bool]:
        """Choose the penalties and the estimates in turn, until both settle."""
        for turn in range(_MOST_PENALTIES):
            sweep = found.sweep
            chosen = self._chosen_penalty(sweep, penalty, turn > 0)
            if self.objective(chosen).newton_step(sweep)[1] < _PENALTY_STEP:
                return found, penalty, True
            # Half steps on the log scale end a swing between two choices.
            penalty = chosen if turn < 10 else np.sqrt(chosen * penalty)
            found = solver.maximise(
                self.objective(penalty), sweep.theta, sweep.sites, maxiter
            )
        return found, penalty, False

    def _without_idle_lambda(
        self, objective: Objective, found: Solution, maxiter: int
    ) -> Solution:
        """With lambda at zero, if the errors have no variance for it to act on."""
        problem, theta = self.likelihood, found.sweep.theta.copy()
        if problem.field.form != "errors" or not objective.has_no_variance(theta):
            return found
        theta[problem.rho_at] = 0
        return solver.maximise(objective, theta, found.sweep.sites, maxiter)

    def _covariance(
        self, objective: Objective, sweep: Sweep, free: Array
    ) -> tuple[Array, bool]:
        among, cov = np.ix_(free, free), np.zeros((len(free), len(free)))
        information = observed_information(sweep, free, objective.precision)
        cov[among], regular = invert_information(information)
        if not regular:
            working = sweep.information + objective.precision
            cov[among] = invert_information(working[among])[0]
        return self.outward @ cov @ self.outward.T, regular

    def fit(
        self, maxiter: int, start: Array | None = None, covariance: bool = True
    ) -> Fit:
        """`start` may leave out log sigma."""
        penalty, settled = self._first_penalty(), True
        theta, sites = solver.start(self.objective(penalty))
        if start is not None:
            theta[: len(start)] = self.inward[: len(start), : len(start)] @ start
            sites = settle(self.likelihood, theta, sites, 1e-2).sites
        found = solver.maximise(self.objective(penalty), theta, sites, maxiter)
        if self.groups:
            found, penalty, settled = self._alternate(found, penalty, maxiter)
        objective = self.objective(penalty)
        found = self._without_idle_lambda(objective, found, maxiter)
        free, cov, regular = objective.free(found.sweep), 0 * self.inward, True
        if covariance:
            cov, regular = self._covariance(objective, found.sweep, free)
        if not (regular or found.rescued):
            # The usual search can settle where the score is zero at no maximum.
            found = solver.safely(objective, theta, sites, maxiter)
            free = objective.free(found.sweep)
            cov, regular = self._covariance(objective, found.sweep, free)
        sweep = found.sweep
        return Fit(
            self.outward @ sweep.theta,
            cov,
            free,
            sweep.matched,
            sweep.llf,
            penalty,
            found.converged,
            settled,
            found.rescued,
            regular,
            objective.has_no_variance(sweep.theta),
        )
