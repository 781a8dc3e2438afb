"""The model with a linear lag that the tests of linearity fit, draw from and refit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spatialnl.diagnostics.bootstrap import Bootstrap, upper_tail
from spatialnl.estimation.concentrated import Parabola, fit_rho, gaussian_loglike
from spatialnl.estimation.gaussian import GaussianLikelihood
from spatialnl.jacobian import Jacobian
from spatialnl.parts.errors import SpatialErrors, whiten
from spatialnl.parts.lags import LinearLag
from spatialnl.parts.process import Process
from spatialnl.parts.structure import Structure
from spatialnl.utils.arguments import check_choice
from spatialnl.utils.linalg import columns, orthonormal
from spatialnl.utils.types import Array, Seed
from spatialnl.weights.matched import is_island


def other_terms(s: Structure, islands: bool = True) -> Array:
    """The constant, the tangents of a fit's g, and a level for any islands."""
    alone = is_island(s.process.w)
    return columns(
        np.ones(len(s.y)),
        s.trend.tangent()[0],
        *[alone] * bool(islands and alone.any()),
    )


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
        basis = orthonormal(x)
        if errors:
            errors = errors.at(
                GaussianLikelihood(y, basis, "y", jacobian, errors).fit([]).error
            )
            basis = orthonormal(errors.whiten(basis))
        return cls(y, jacobian, basis, errors, 0, 0).like(y)

    def like(self, y: Array) -> "LinearNull":
        """The fit to another response, with the errors' parameter held."""
        n, wy = len(y), self.jacobian.matrix @ y
        parabola = Parabola.from_residuals(self.partial(wy), self.partial(y))
        rho, curve = fit_rho(parabola, n, self.jacobian.rough_curve())
        return replace(self, y=y, rho=rho, std_err=parabola.std_err(rho, n, curve))

    def loglike(self) -> float:
        """At the fit."""
        w = self.jacobian
        process = Process(w.matrix, w.name, LinearLag(self.rho), self.y, self.errors)
        return gaussian_loglike(self.innovations) + process.logdet(self.y)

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
