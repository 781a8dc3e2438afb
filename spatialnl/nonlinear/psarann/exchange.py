"""A search that swaps one neuron at a time, and the choice of a decay along its path.

Random starts seldom find the best optimum of several neurons twice. Here each neuron in
turn is offered the most promising replacements from a fixed pool, until none helps.
"""

from dataclasses import replace

import numpy as np

from spatialnl import thresholds
from spatialnl.nonlinear.psarann import network
from spatialnl.nonlinear.psarann.likelihood import NetworkLikelihood
from spatialnl.nonlinear.psarann.search import RandomStart, random_neurons, thinned
from spatialnl.utils.linalg import (
    columns,
    invert_information,
    orthonormal,
    regress,
    row_variances,
)
from spatialnl.utils.newton import Minimum
from spatialnl.utils.parallel import progress
from spatialnl.utils.types import Array

#: The decays that are tried, each with the standard errors by which it must beat the
#: stronger ones. Leave-one-out error holds the choice of optimum fixed, which flatters
#: a network the more, the freer it is.
DECAYS = {10.0: 0, 3.0: 0, 1.0: 1.5, 0.3: 3, 0.1: 3, 0.03: 3}
_POOL, _OFFERS = 400, 4


class Exchange:
    """On a few thousand rows at most, with the errors taken as independent."""

    def __init__(self, likelihood: NetworkLikelihood, bias: Array) -> None:
        self.fit, self.bias = (
            thinned(likelihood, thresholds.NETWORK_EXCHANGE_ROWS),
            bias,
        )
        self.pool = random_neurons(self.fit.z, bias, _POOL, np.random.default_rng(0))
        self.pool[::2] /= 2
        self.activations = self.fit.gls(network.activations(self.fit.z, self.pool))
        self.linear = self.fit.gls(self.fit.linear)

    def _under(self, decay: float) -> NetworkLikelihood:
        # These rows stand alone here, not as a share of the whole.
        return replace(self.fit, decay=decay / self.fit.share)

    def _empty(self, count: int) -> Array:
        """The linear fit, with neurons that do nothing yet."""
        linear = RandomStart(self.fit, self.bias, 0, 0).point(np.random.SeedSequence(0))
        return np.insert(linear, [self.fit.k + 1] * count * self.pool.shape[1], 0)

    def _offers(self, fit: NetworkLikelihood, theta: Array, slot: int) -> list[Array]:
        """Points with this neuron replaced by those that promise the most."""
        k, neurons = fit.k, fit.neurons(theta)
        own = fit.gls(network.activations(fit.z, neurons))
        sigma, decay = np.exp(theta[-2]), fit.decay * fit.share
        gap = sigma * fit.residuals(theta) + own[:, slot] * neurons[slot, 0]
        basis = orthonormal(self.linear[:, :k], np.delete(own, slot, axis=1))
        fresh = self.activations - basis @ (basis.T @ self.activations)
        weights = gap @ fresh / (np.sum(fresh**2, axis=0) + decay * sigma**2 + 1e-9)
        gains = (
            weights * (gap @ fresh) / sigma**2
            - decay * np.sum(self.pool**2, axis=1) / 4
        )
        offers = []
        for best in np.argsort(-gains)[:_OFFERS]:
            offer = theta.copy()
            fit.neurons(offer)[slot] = [weights[best], *self.pool[best, 1:]]
            offer[:k] += regress(
                self.linear[:, :k], gap - weights[best] * self.activations[:, best]
            )
            offers.append(offer)
        return offers

    def improve(self, theta: Array, decay: float) -> Minimum:
        """Swap neurons until a whole round of them brings no gain."""
        fit = self._under(decay)
        best, count = fit.descend(theta, 60, 1e-4), len(fit.neurons(theta))
        idle = 0
        for turn in progress(range(6 * count), None, "swaps of neurons"):
            ends = [
                fit.descend(o, 40, 1e-3)
                for o in self._offers(fit, best.x, turn % count)
            ]
            found, idle = min(ends, key=lambda end: end.value), idle + 1
            if found.value < best.value - 0.05:
                best, idle = fit.descend(found.x, 60, 1e-4), 0
            if idle == count:
                break
        return best

    def grow(self, count: int, decay: float) -> Array:
        """An optimum under this decay."""
        return self.improve(self._empty(count), decay).x

    def _losses(self, theta: Array, decay: float) -> Array:
        """Each unit's squared error, as it would be in a fit without that unit."""
        fit = self._under(decay)
        bent = fit.gls(network.tangent(fit.z, fit.neurons(theta)))
        tangent = columns(self.linear, bent) / np.exp(theta[-2])
        prior = fit.share * fit.precision(theta)[:-2, :-2]
        inverse = invert_information(tangent.T @ tangent + prior)[0]
        leverage = row_variances(tangent, inverse) / fit.gls.hc2_divisor
        return (
            fit.residuals(theta) * np.exp(theta[-2]) / np.maximum(1 - leverage, 0.01)
        ) ** 2

    def choose(self, count: int) -> tuple[Array, float]:
        """An optimum and its decay, by leave-one-out error down the ladder."""
        theta, best, misses = self._empty(count), None, 0
        for decay, margin in progress(DECAYS.items(), len(DECAYS), "decays"):
            theta = self.improve(theta, decay).x
            losses = self._losses(theta, decay)
            gains = losses if best is None else best[2] - losses
            if best is None or gains.sum() > margin * gains.std() * len(gains) ** 0.5:
                best, misses = (theta, decay, losses), 0
            elif (misses := misses + 1) == 3:
                break
        assert best is not None
        return best[:2]
