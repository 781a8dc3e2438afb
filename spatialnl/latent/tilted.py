"""A normal density times one row's likelihood: its mass, and the site that matches it.

For the cavity N(mean, variance) let Z be that mass, a = d log Z / d mean and
c = -d^2 log Z / d mean^2. The site exp(nu z - tau z^2 / 2) gives the product the same
mean and variance as the likelihood does if

    tau = c / (1 - c variance),    nu = tau mean + a / (1 - c variance).

See Rasmussen and Williams, "Gaussian Processes for Machine Learning", section 3.6.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from spatialnl.utils.types import Array

#: Gauss-Hermite nodes and weights, for the density N(0, 1).
NODES, WEIGHTS = special.roots_hermitenorm(32)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


@dataclass(frozen=True, eq=False)
class Tilted:
    """log Z, and the matching site, for each row."""

    log_mass: Array
    tau: Array
    nu: Array

    @classmethod
    def of(
        cls, log_mass: Array, mean: Array, variance: Array, shift: Array, share: Array
    ) -> "Tilted":
        """From the move in the mean, and the share of the variance that is left."""
        # Our likelihoods are log-concave, so only rounding can take it outside.
        share = np.clip(share, 1e-14, 1)
        tau = (1 / share - 1) / variance
        return cls(log_mass, tau, tau * mean + shift / (share * variance))


def beyond_limit(mean: Array, variance: Array, limit: Array, side: Array) -> Tilted:
    """For the event side (z - limit) > 0, where `side` is 1 or -1."""
    sd = np.sqrt(variance)
    t = side * (mean - limit) / sd
    # The inverse Mills ratio phi(t) / Phi(t), in a form that lasts far into the tail.
    mills = np.sqrt(2 / np.pi) / special.erfcx(-t / np.sqrt(2))
    shift, share = side * mills * sd, 1 - mills * (mills + t)
    return Tilted.of(special.log_ndtr(t), mean, variance, shift, share)


def by_quadrature(
    mean: Array,
    variance: Array,
    loglike: Callable[[Array], Array],
    derivatives: Callable[[Array], tuple[Array, Array]],
    start: Array,
) -> Tilted:
    """By adaptive Gauss-Hermite quadrature, about the product's mode.

    `derivatives` gives the first of `loglike` and minus its second. Both take the rows
    on their last axis. Newton's method looks for the mode from `start`.
    """
    mode = start
    for _ in range(200):
        slope, curvature = derivatives(mode)
        precision = curvature + 1 / variance
        step = (slope - (mode - mean) / variance) / precision
        # A step of 1 changes the curvature of these likelihoods e-fold at most.
        mode = mode + np.clip(step, -1, 1)
        if np.max(np.abs(step) * np.sqrt(precision), initial=0) < 1e-6:
            break
    sd, x = precision**-0.5, NODES[:, None]
    z = mode + sd * x
    log_ratio = loglike(z) - (z - mean) ** 2 / (2 * variance) + x**2 / 2
    highest = log_ratio.max(axis=0)
    ratio = np.exp(log_ratio - highest)
    mass, first, second = np.array([WEIGHTS * NODES**k for k in range(3)]) @ ratio
    first, second = first / mass, second / mass
    log_mass = highest + np.log(mass * sd / np.sqrt(variance))
    shift, share = mode + sd * first - mean, (second - first**2) * sd**2 / variance
    return Tilted.of(log_mass, mean, variance, shift, share)
