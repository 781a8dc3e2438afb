"""From the optimum of a network to its covariance, degrees of freedom and warnings."""

import numpy as np
from scipy import linalg

from spatialnl.base.estimate import Estimate
from spatialnl.estimation.dependence import Dependence
from spatialnl.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
)
from spatialnl.nonlinear.psarann import search as fitting
from spatialnl.nonlinear.psarann.estimator import Fit
from spatialnl.nonlinear.psarann.likelihood import DF_RANGE
from spatialnl.utils.types import (
    Array,
)

#: Under Laplace errors, a median's variance exceeds its limit by this share times
#: 1 / sqrt(n).
_MEDIAN_EXCESS = 1.6
#: A df this near a bound is on it: the search works in log(df - 2), and rounds.
_ON_BOUND = 1e-6


def covariance(fit: Fit, dependence: Dependence | None) -> tuple[Array, bool]:
    """The covariance of the standardised parameters, and whether it is regular."""
    if dependence:
        return fit.likelihood.sandwich(fit.theta, dependence)
    inverse, regular = fit.inverse_information
    cov = fit.likelihood.covariance(fit.theta, inverse)
    if fit.likelihood.dist == "laplace":
        # The density's corner makes the limit slow, and more so with more parameters.
        cov = cov * (
            1 + _MEDIAN_EXCESS * np.sqrt((len(cov) - 2) / len(fit.likelihood.y))
        )
    return cov, regular


def record_prior(estimate: Estimate, fit: Fit, scaling: fitting.NetworkScaling) -> None:
    """Count degrees of freedom where the prior is diagonal: in the user's b."""
    k, size, prior = fit.likelihood.k, len(estimate.params), fit.prior
    diagonal = np.diag(fit.likelihood.precision(fit.theta))[:size].copy()
    diagonal[:k] = prior.smoothness / scaling.unit**2
    turn = linalg.block_diag(scaling.unit * scaling.x_map, np.eye(size - k))
    cov = turn @ fit.inverse_information[0][:size, :size] @ turn.T
    estimate.record_smoothing(cov, diagonal, prior.converged)
    if prior.decay and estimate.smoothing:
        weights = fit.likelihood.neurons(fit.theta).size
        edf = estimate.smoothing.edf[k + 1 : k + 1 + weights].sum()
        cause = "The likelihood alone has no regular maximum. " if prior.tuned else ""
        source = ", chosen from the data" if prior.tuned else ""
        estimate.notes.append(
            f"{cause}The neurons' standardised weights have a normal prior (decay = "
            f"{prior.decay:.3g}{source}), which leaves them {edf:.1f} of {weights} "
            "degrees of freedom. Intervals and AIC allow for it."
        )


def add_problems(
    estimate: Estimate, converged: bool, regular: bool, df: float | None
) -> None:
    """Warn of a doubtful optimum. `df` is the t's, if it was estimated."""
    if not regular and not estimate.problems:
        message = (
            "The information matrix is singular, so some parameters are not "
            "identified. Use fewer neurons, or inputs with more distinct values."
        )
        estimate.problems.append(IdentificationWarning(message))
    if not converged:
        message = (
            "The optimiser stopped before it converged. Raise maxiter; if that is "
            "no help, a neuron's weights are drifting, so use fewer neurons."
        )
        estimate.problems.append(ConvergenceWarning(message))
    if df and df < DF_RANGE[0] + _ON_BOUND:
        message = (
            f"df is at its bound of {DF_RANGE[0]}: the tails are too heavy for "
            "a finite variance, so scale means little. Transform y, or fix df."
        )
        estimate.problems.append(BoundaryWarning(message))
    elif df and df > DF_RANGE[1] - _ON_BOUND:
        estimate.notes.append("df is at its upper bound: the errors look normal.")
