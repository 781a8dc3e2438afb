"""The model with a linear lag that the tests of linearity fit, draw from and refit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialnl.diagnostics.bootstrap import Bootstrap, upper_tail
from spatialnl.estimation.concentrated import Parabola, fit_rho
from spatialnl.estimation.gaussian import GaussianLikelihood
from spatialnl.jacobian import Jacobian
from spatialnl.parts.errors import SpatialErrors, whiten
from spatialnl.parts.lags import LinearLag
from spatialnl.parts.process import Process
from spatialnl.parts.structure import Structure
from spatialnl.utils.arguments import check_choice
from spatialnl.utils.linalg import columns, orthonormal
from spatialnl.utils.types import Array, Seed


def other_terms(s: Structure) -> Array:
    """The constant, and a fit's g; a nonlinear g enters through its tangents."""
    return columns(np.ones(len(s.y)), s.trend.tangent()[0])


@dataclass(frozen=True)
class Draws:
    """How to bootstrap: the arguments of ``results.v_test``."""

    reps: int
    seed: Seed
    errors: str
    n_jobs: int | None


@dataclass(frozen=True, eq=False)
class LinearNull:
    """y = rho W y + X b + u by maximum likelihood, refitted to many responses at once.

    `basis` is orthonormal and spans the whitened X. Refits hold the errors' parameter.
    """

    y: Array
    jacobian: Jacobian
    basis: Array
    errors: SpatialErrors | None
    rho: float
    std_err: float

    @classmethod
    def fit(
        cls, y: Array, x: Array, jacobian: Jacobian, errors: SpatialErrors | None = None
    ) -> "LinearNull":
        """`errors` gives their form, if they are spatial. `x` may be collinear."""
        basis, start = orthonormal(x), None
        if errors:
            start = GaussianLikelihood(y, basis, "y", jacobian, errors).fit([])
            errors = errors.at(start.error)
            basis = orthonormal(errors.whiten(basis))
        null = cls(y, jacobian, basis, errors, 0, 0)
        parabola = Parabola.from_residuals(
            null.partial(jacobian.matrix @ y), null.partial(y)
        )
        rho, curve = fit_rho(parabola, len(y), jacobian.rough_curve())
        return cls(
            y, jacobian, basis, errors, rho, parabola.std_err(rho, len(y), curve)
        )

    def partial(self, z: Array) -> Array:
        """What the other terms leave of `z`, whitened."""
        z = whiten(self.errors, z)
        return z - self.basis @ (self.basis.T @ z)

    def refit(self, y: Array) -> tuple[Array, Array, Array]:
        """Wy, what the other terms leave of it, and the residuals, for columns of y."""
        wy = self.jacobian.matrix @ y
        left, right = self.partial(y), self.partial(wy)
        curve = self.jacobian.accurate_curve(self.rho, self.std_err)
        rho = Parabola.from_residuals(right, left).best(len(y), curve, self.rho)
        return wy, right, left - rho * right

    @property
    def innovations(self) -> Array:
        """The residuals of the observed y."""
        return self.partial(self.y - self.rho * (self.jacobian.matrix @ self.y))

    def process(self) -> Process:
        """What draws y under this null."""
        w, e = self.jacobian, self.innovations
        u = self.errors.colour(e) if self.errors else e
        trend = self.y - self.rho * (w.matrix @ self.y) - u
        return Process(w.matrix, w.name, LinearLag(self.rho), trend, self.errors)

    def test(
        self, statistic: Callable[[Array], Array], how: Draws
    ) -> tuple[float, float]:
        """The observed statistic, and its upper tail among draws from this null."""
        check_choice("errors", how.errors, ["wild", "resample"])
        n = len(self.y)
        # Residuals are smaller than errors.
        e = self.innovations * np.sqrt(n / (n - self.basis.shape[1] - 1))
        bootstrap = Bootstrap(
            self.process().outcome, e, statistic, how.errors == "wild"
        )
        observed = float(statistic(self.y[:, None])[0])
        draws = bootstrap.run(how.reps, how.seed, how.n_jobs, "bootstrap")
        return observed, upper_tail(observed, draws)
