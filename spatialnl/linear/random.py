"""A fit with random effects, as an estimate."""

import numpy as np

from spatialnl.base.estimate import Estimate
from spatialnl.estimation.dependence import Dependence
from spatialnl.estimation.gaussian import Optimum
from spatialnl.estimation.random_effects import RandomEffectsLikelihood
from spatialnl.exceptions import BoundaryWarning, ConvergenceWarning
from spatialnl.utils.types import Array


def random_effects(
    likelihood: RandomEffectsLikelihood,
    groups: list[Array],
    dependence: Dependence | None,
) -> tuple[Estimate, Optimum]:
    """The estimate, and the optimum that it came from."""
    fit = likelihood.fit(groups)
    at = fit.at
    estimate = Estimate(
        at.params,
        likelihood.covariance(fit, dependence),
        at.scale,
        "REML" if groups else "ML",
        options={},
        llf=likelihood.loglike(fit),
        size=len(at.params) + 2,
        variance_ratio=float(np.exp(fit.theta[0])),
    )
    if groups:
        plain = likelihood.covariance(fit, None) if dependence else estimate.cov
        precision = np.pad(at.ridge.penalty / at.scale, (0, len(plain) - likelihood.k))
        estimate.record_smoothing(plain, precision, at.ridge.converged)
    if fit.vanishes:
        message = (
            "The variance of the units' effects is estimated at zero, so this is the "
            "pooled fit. Pass effects=None."
        )
        estimate.problems.append(BoundaryWarning(message))
    elif not fit.converged:
        message = (
            "The search for the variance of the effects did not converge. Use "
            'effects="unit", which needs none.'
        )
        estimate.problems.append(ConvergenceWarning(message))
    return estimate, at
