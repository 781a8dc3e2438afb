"""Error densities with mean 0 and variance 1 (Wang and Andrews, section 3)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from spatialnl.exceptions import InputError
from spatialnl.utils.arguments import check_between, check_choice
from spatialnl.utils.types import Array


class Density(ABC):
    """A symmetric density. Its score is psi(z) = -d log f / dz."""

    #: E[psi^2], and Var(z psi): the information for location and for log scale.
    location_information: float
    scale_information: float

    @abstractmethod
    def loss(self, z: Array) -> Array:
        """-log f(z), constants included."""

    @abstractmethod
    def derivatives(self, z: Array) -> tuple[Array, Array]:
        """psi(z) and psi'(z)."""

    @abstractmethod
    def frozen(self) -> Any:
        """The SciPy distribution."""

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Random draws."""
        return self.frozen().rvs(size=shape, random_state=rng)


class Normal(Density):
    """The standard normal."""

    location_information = 1.0
    scale_information = 2.0

    def loss(self, z: Array) -> Array:
        return (z * z + np.log(2 * np.pi)) / 2

    def derivatives(self, z: Array) -> tuple[Array, Array]:
        return z, np.ones_like(z)

    def frozen(self) -> Any:
        return stats.norm()

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return rng.standard_normal(shape)


@dataclass
class Laplace(Density):
    """The Laplace, with |z| rounded to sqrt(z^2 + rounding^2) for Newton's method."""

    rounding: float = 0.0
    location_information = 2.0
    scale_information = 1.0

    def loss(self, z: Array) -> Array:
        return np.sqrt(2 * (z * z + self.rounding**2)) + np.log(2) / 2

    def derivatives(self, z: Array) -> tuple[Array, Array]:
        squared = z * z + max(self.rounding, 1e-7) ** 2
        ratio = np.sqrt(2 / squared)
        return z * ratio, self.rounding**2 * ratio / squared

    def frozen(self) -> Any:
        return stats.laplace(scale=np.sqrt(0.5))


class StudentT(Density):
    """Student's t, rescaled to unit variance; `df` is above 2."""

    def __init__(self, df: float) -> None:
        self.df = df
        self.location_information = df * (df + 1) / ((df - 2) * (df + 3))
        self.scale_information = 2 * df / (df + 3)

    def loss(self, z: Array) -> Array:
        v = self.df
        constant = special.betaln(v / 2, 0.5) + np.log(v - 2) / 2
        return constant + (v + 1) / 2 * np.log1p(z * z / (v - 2))

    def derivatives(self, z: Array) -> tuple[Array, Array]:
        spread = self.df - 2 + z * z
        ratio = (self.df + 1) / spread
        return z * ratio, ratio * (1 - 2 * z * z / spread)

    def shape_derivatives(self, z: Array) -> tuple[Array, Array, Array]:
        """In a = log(df - 2): the loss's first and second derivatives, and psi's."""
        v, c = self.df, self.df - 2
        share = z * z / (c + z * z)
        digamma = special.digamma(v / 2) - special.digamma((v + 1) / 2)
        trigamma = special.polygamma(1, v / 2) - special.polygamma(1, (v + 1) / 2)
        logs = c * (digamma + np.log1p(z * z / c))
        first = (logs + 1 - (v + 1) * share) / 2
        curvature = c * c * trigamma / 2 - 2 * c * share + (v + 1) * share * (1 - share)
        return first, (logs + curvature) / 2, z * c * (z * z - 3) / (c + z * z) ** 2

    def shape_information(self) -> tuple[float, float]:
        """The information between log scale and a = log(df - 2), and for a alone."""
        v, c = self.df, self.df - 2
        trigamma = special.polygamma(1, v / 2) - special.polygamma(1, (v + 1) / 2)
        own = trigamma / 4 - (v + 5) / (2 * v * (v + 1) * (v + 3))
        cross = -2 / ((v + 1) * (v + 3))
        # At a fixed variance, the t's own log scale moves with df by 1 / (df (df - 2)).
        drift = 1 / (v * c)
        own += 2 * drift * cross + drift**2 * self.scale_information
        return c * (cross + drift * self.scale_information), float(c * c * own)

    def frozen(self) -> Any:
        return stats.t(self.df, scale=np.sqrt(1 - 2 / self.df))


def make_density(dist: str, df: float | None) -> Density:
    """The density by name. A t without `df` starts at 8."""
    check_choice("dist", dist, ["normal", "t", "laplace"])
    if dist == "t":
        return StudentT(8.0 if df is None else check_between("df", df, 2))
    if df is not None:
        raise InputError(f'df applies to dist="t" alone; got dist={dist!r}.')
    return Normal() if dist == "normal" else Laplace()
