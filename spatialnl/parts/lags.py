"""The forms of f in a term f(Ay) of the lag. A fitted one is b(u)'theta."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from spatialnl.exceptions import InputError
from spatialnl.utils.types import Array


class LagFunction(ABC):
    """A function of u = Ay, row by row, and its slope."""

    #: Whether its slope is free of u.
    is_linear = False

    @abstractmethod
    def value(self, u: Array) -> Array:
        """f(u)."""

    @abstractmethod
    def slope(self, u: Array) -> Array | float:
        """f'(u); a scalar if it is the same everywhere."""


class FittedLag(LagFunction):
    """An estimated f. `index` places its coefficients among all the parameters."""

    index: Array

    @abstractmethod
    def value_gradient(self, u: Array) -> Array:
        """The basis b(u), a row for each u: the derivative of f(u) in theta."""

    @abstractmethod
    def slope_gradient(self, u: Array) -> Array:
        """The basis's slopes b'(u); one row if they are the same for all."""


@dataclass(frozen=True, eq=False)
class LinearLag(FittedLag):
    """f(u) = rho u. With rho = 0 and no `index`, a model without a lag."""

    rho: float = 0.0
    index: Array = field(default_factory=lambda: np.empty(0, int))
    is_linear = True

    def value(self, u: Array) -> Array:
        return self.rho * u

    def slope(self, u: Array) -> float:
        return self.rho

    def value_gradient(self, u: Array) -> Array:
        return u[:, None] * self.slope_gradient(u)

    def slope_gradient(self, u: Array) -> Array:
        return np.ones((1, len(self.index)))


@dataclass(frozen=True, eq=False)
class VaryingLag(FittedLag):
    """f(u)_i = rho_i u_i, with rho_i = z_i'c. `modifiers` holds a z for each row."""

    modifiers: Array
    coefficients: Array
    index: Array
    #: The mean of `modifiers` in the fit, if another term holds the level of the slope.
    #: z is then taken about that, and without its first column, of ones.
    centre: Array | None = None
    is_linear = True

    @cached_property
    def _z(self) -> Array:
        if self.centre is None:
            return self.modifiers
        return (self.modifiers - self.centre)[:, 1:]

    def value(self, u: Array) -> Array:
        return (self.slope(u) * u.T).T

    def slope(self, u: Array) -> Array:
        return self._z @ self.coefficients

    def value_gradient(self, u: Array) -> Array:
        return u[:, None] * self._z

    def slope_gradient(self, u: Array) -> Array:
        return self._z


@dataclass(frozen=True, eq=False)
class SplineLag(FittedLag):
    """A spline, continued by its tangents. `basis` maps to B-spline weights."""

    knots: Array
    basis: Array
    coefficients: Array
    index: Array
    degree: int = field(default=3, kw_only=True)

    def _spline(self, weights: Array) -> Any:
        from scipy.interpolate import BSpline

        return BSpline(self.knots, weights, self.degree)

    @cached_property
    def _fitted(self) -> Any:
        """f. It is kept, as a search for an equilibrium asks for it at every step."""
        return self._spline(self.basis @ self.coefficients)

    def _evaluate(self, spline: Any, u: Array, derivative: int) -> Array:
        inside = np.clip(u, self.knots[0], self.knots[-1])
        values = spline(inside, derivative)
        if not derivative and (beyond := u != inside).any():
            values[beyond] += (spline(inside[beyond], 1).T * (u - inside)[beyond]).T
        return values

    def value(self, u: Array) -> Array:
        return self._evaluate(self._fitted, u, 0)

    def slope(self, u: Array) -> Array:
        return self._evaluate(self._fitted, u, 1)

    def value_gradient(self, u: Array) -> Array:
        return self._evaluate(self._spline(self.basis), u, 0)

    def slope_gradient(self, u: Array) -> Array:
        return self._evaluate(self._spline(self.basis), u, 1)


@dataclass(frozen=True, eq=False)
class VaryingSplineLag(FittedLag):
    """f(u) + (z_i - mean(z))'c u: a `spline` f, beside a rho that varies.

    So f is the lag at the mean z, whatever the origin or the coding of z. As in
    `VaryingLag`, `modifiers` starts with a column of ones; but f holds its coefficient.
    """

    spline: SplineLag
    modifiers: Array
    #: The mean of `modifiers` over the rows of the fit.
    centre: Array
    coefficients: Array
    #: The positions of f's coefficients, and then of c.
    index: Array

    @cached_property
    def _varying(self) -> VaryingLag:
        """The second term."""
        index = self.index[len(self.spline.index) :]
        return VaryingLag(self.modifiers, self.coefficients, index, self.centre)

    def value(self, u: Array) -> Array:
        return self.spline.value(u) + self._varying.value(u)

    def slope(self, u: Array) -> Array:
        return self.spline.slope(u) + self._varying.slope(u)

    def value_gradient(self, u: Array) -> Array:
        parts = self.spline, self._varying
        return np.hstack([part.value_gradient(u) for part in parts])

    def slope_gradient(self, u: Array) -> Array:
        parts = self.spline, self._varying
        return np.hstack([part.slope_gradient(u) for part in parts])


def cubic_knots(u: Array, pieces: int) -> Array:
    """Knots for a cubic spline at quantiles of `u`, none of them crowded."""
    low, high = u.min(), u.max()
    inner = np.quantile(u, np.linspace(0, 1, pieces + 1)[1:-1])
    gap = 1e-3 * (np.ptp(np.quantile(u, [0.05, 0.95])) or high - low)
    inner = inner[(np.diff(inner, prepend=low) > gap) & (inner < high - gap)]
    return np.concatenate([[low] * 4, inner, [high] * 4])


@dataclass(frozen=True)
class CallableLag(LagFunction):
    """A user's f, with slopes by central differences."""

    function: Callable[[Array], Any]

    def value(self, u: Array) -> Array:
        values = np.asarray(self.function(u.ravel()), dtype=float)
        if values.shape != (u.size,):
            raise InputError("f must take a vector and return one of the same length.")
        return values.reshape(u.shape)

    def slope(self, u: Array) -> Array:
        step = 1e-6 * (np.abs(u) + (u.std() or 1))
        return (self.value(u + step) - self.value(u - step)) / (2 * step)
