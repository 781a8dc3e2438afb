"""How a response is seen through the latent z: one small object for each model.

A family holds no data. Its methods take the response y, and each row's `size`: the
exposure of a count, the trials of a binomial, and 1 otherwise.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from spatialnl.latent import tilted
from spatialnl.latent.tilted import Tilted
from spatialnl.utils.types import Array


def _density(t: Array) -> Array:
    return np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)


class Family(ABC):
    """The distribution of y given z."""

    #: What `mean` is the expectation of, for the tables.
    quantity: ClassVar[str]
    #: Whether the variance of the innovations is estimated, and not fixed at 1.
    has_scale: ClassVar[bool] = True

    def exact(self, y: Array) -> Array:
        """The rows at which z itself is seen."""
        return np.zeros(len(y), bool)

    @abstractmethod
    def side(self, y: Array, size: Array) -> Array:
        """1 or -1 where y is likeliest as z goes to that infinity, and 0 elsewhere."""

    @abstractmethod
    def working(self, y: Array, size: Array) -> tuple[Array, Array]:
        """A first guess at each z, and its precision if the guess is a measurement."""

    @abstractmethod
    def tilted(self, y: Array, size: Array, mean: Array, variance: Array) -> Tilted:
        """For rows that are not `exact`, where z is N(mean, variance)."""

    @abstractmethod
    def mean(self, mu: Array, sd: Array) -> Array:
        """E[y / size] where z is N(mu, sd^2)."""

    @abstractmethod
    def slope(self, mu: Array, sd: Array) -> Array:
        """The derivative of `mean` in mu."""

    @abstractmethod
    def variance(self, mu: Array, sd: Array, size: Array) -> Array:
        """That of y about `mean` times `unit`, on the same scale."""

    def unit(self, size: Array) -> Array:
        """What `mean` is multiplied by, in predictions and impacts."""
        return size

    @abstractmethod
    def draw(self, z: Array, size: Array, rng: np.random.Generator) -> Array:
        """y given z, with the rows on the last axis."""

    @abstractmethod
    def events(self, y: Array, size: Array) -> tuple[int, int, str]:
        """How many of what informs the fit there are, out of how many, and its name."""


@dataclass(frozen=True)
class Probit(Family):
    """y is 1 where z > 0."""

    quantity = "probability"
    has_scale = False

    def side(self, y: Array, size: Array) -> Array:
        return 2 * y - 1

    def working(self, y: Array, size: Array) -> tuple[Array, Array]:
        return y - 0.5 + special.ndtri(y.mean()), np.zeros(len(y))

    def tilted(self, y: Array, size: Array, mean: Array, variance: Array) -> Tilted:
        return tilted.beyond_limit(mean, variance, 0 * y, self.side(y, size))

    def mean(self, mu: Array, sd: Array) -> Array:
        return special.ndtr(mu / sd)

    def slope(self, mu: Array, sd: Array) -> Array:
        return _density(mu / sd) / sd

    def variance(self, mu: Array, sd: Array, size: Array) -> Array:
        return special.ndtr(mu / sd) * special.ndtr(-mu / sd)

    def draw(self, z: Array, size: Array, rng: np.random.Generator) -> Array:
        return (z > 0).astype(int)

    def events(self, y: Array, size: Array) -> tuple[int, int, str]:
        return int(min(y.sum(), len(y) - y.sum())), len(y), "rows of the rarer outcome"


@dataclass(frozen=True)
class Tobit(Family):
    """y is z, held between two limits. Either may be infinite."""

    low: float
    high: float
    quantity = "censored mean"

    def exact(self, y: Array) -> Array:
        return (self.low < y) & (y < self.high)

    def side(self, y: Array, size: Array) -> Array:
        return 1.0 * (y >= self.high) - (y <= self.low)

    def working(self, y: Array, size: Array) -> tuple[Array, Array]:
        return y, np.zeros(len(y))

    def tilted(self, y: Array, size: Array, mean: Array, variance: Array) -> Tilted:
        return tilted.beyond_limit(mean, variance, y, self.side(y, size))

    def mean(self, mu: Array, sd: Array) -> Array:
        # y = z + max(low - z, 0) - max(z - high, 0).
        found = mu.copy()
        for limit, side in (self.low, -1), (self.high, 1):
            if np.isfinite(limit):
                t = side * (mu - limit) / sd
                found -= side * sd * (t * special.ndtr(t) + _density(t))
        return np.clip(found, self.low, self.high)

    def slope(self, mu: Array, sd: Array) -> Array:
        return special.ndtr((mu - self.low) / sd) - special.ndtr((mu - self.high) / sd)

    def variance(self, mu: Array, sd: Array, size: Array) -> Array:
        # E[(y - mu)^2] / sd^2 is 1, less what each limit takes from its tail.
        square = np.ones(len(mu))
        for limit, side in (self.low, -1), (self.high, 1):
            if np.isfinite(limit):
                t = side * (mu - limit) / sd
                square += (t**2 - 1) * special.ndtr(t) + t * _density(t)
        found = sd**2 * square - (self.mean(mu, sd) - mu) ** 2
        return np.maximum(found, 1e-12 * sd**2)

    def draw(self, z: Array, size: Array, rng: np.random.Generator) -> Array:
        return np.clip(z, self.low, self.high)

    def events(self, y: Array, size: Array) -> tuple[int, int, str]:
        return int(self.exact(y).sum()), len(y), "uncensored rows"


class Counts(Family):
    """A family whose y is random even given z, with the canonical link."""

    @abstractmethod
    def loglike(self, y: Array, size: Array, z: Array) -> Array:
        """log p(y | z)."""

    @abstractmethod
    def moments(self, size: Array, z: Array) -> tuple[Array, Array]:
        """The mean and variance of y given z."""

    def tilted(self, y: Array, size: Array, mean: Array, variance: Array) -> Tilted:
        def derivatives(z: Array) -> tuple[Array, Array]:
            expected, spread = self.moments(size, z)
            return y - expected, spread

        guess, precision = self.working(y, size)
        start = (guess * precision + mean / variance) / (precision + 1 / variance)
        return tilted.by_quadrature(
            mean, variance, lambda z: self.loglike(y, size, z), derivatives, start
        )


@dataclass(frozen=True)
class Poisson(Counts):
    """y is Poisson with the mean size exp(z)."""

    quantity = "expected count"

    def side(self, y: Array, size: Array) -> Array:
        return -1.0 * (y == 0)

    def working(self, y: Array, size: Array) -> tuple[Array, Array]:
        return np.log((y + 0.5) / size), y + 0.5

    def loglike(self, y: Array, size: Array, z: Array) -> Array:
        constant = y * np.log(size) - special.gammaln(y + 1)
        return y * z - self.moments(size, z)[0] + constant

    def moments(self, size: Array, z: Array) -> tuple[Array, Array]:
        # The cap keeps a far node from overflowing, and it has no weight anyway.
        expected = size * np.exp(np.minimum(z, 200))
        return expected, expected

    def mean(self, mu: Array, sd: Array) -> Array:
        return np.exp(mu + sd**2 / 2)

    def slope(self, mu: Array, sd: Array) -> Array:
        return self.mean(mu, sd)

    def variance(self, mu: Array, sd: Array, size: Array) -> Array:
        expected = size * self.mean(mu, sd)
        return expected + expected**2 * np.expm1(sd**2)

    def draw(self, z: Array, size: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(size * np.exp(z))

    def events(self, y: Array, size: Array) -> tuple[int, int, str]:
        return int(np.count_nonzero(y)), len(y), "counts above zero"


@dataclass(frozen=True)
class Binomial(Counts):
    """y is the successes in `size` trials, each with the log odds z."""

    quantity = "probability"

    def side(self, y: Array, size: Array) -> Array:
        return 1.0 * (y == size) - (y == 0)

    def working(self, y: Array, size: Array) -> tuple[Array, Array]:
        successes, failures = y + 0.5, size - y + 0.5
        return np.log(successes / failures), successes * failures / (size + 1)

    def loglike(self, y: Array, size: Array, z: Array) -> Array:
        constant = -special.betaln(y + 1, size - y + 1) - np.log1p(size)
        return y * z - size * np.logaddexp(0, z) + constant

    def moments(self, size: Array, z: Array) -> tuple[Array, Array]:
        expected = size * special.expit(z)
        return expected, expected * special.expit(-z)

    def mean(self, mu: Array, sd: Array) -> Array:
        return _logistic_normal(mu, sd)[0]

    def slope(self, mu: Array, sd: Array) -> Array:
        return _logistic_normal(mu, sd)[1]

    def variance(self, mu: Array, sd: Array, size: Array) -> Array:
        p, within = _logistic_normal(mu, sd)
        return within / size + np.maximum(p * (1 - p) - within, 0)

    def unit(self, size: Array) -> Array:
        return np.ones(len(size))

    def draw(self, z: Array, size: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(size.astype(np.int64), special.expit(z))

    def events(self, y: Array, size: Array) -> tuple[int, int, str]:
        rarer = min(y.sum(), size.sum() - y.sum())
        return int(rarer), int(size.sum()), "trials of the rarer outcome"


def _logistic_normal(mu: Array, sd: Array) -> tuple[Array, Array]:
    """E[p] and E[p (1 - p)] for p = expit(z), by the trapezoidal rule.

    The integrand has poles pi / sd from the real line, which limits the step.
    """
    step = min(0.7, 0.9 / float(np.max(sd)))
    mean, slope = np.zeros((2, len(mu)))
    for x in step * np.arange(-int(8.5 / step), int(8.5 / step) + 1):
        p, weight = special.expit(mu + sd * x), step * _density(x)
        mean += weight * p
        slope += weight * p * (1 - p)
    return mean, slope
