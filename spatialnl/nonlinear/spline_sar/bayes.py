"""Independent draws from the posterior of a Gaussian SAR.

With the coefficients integrated out, the posterior of rho and the variance is known
up to a constant, so both are drawn from a fine grid and the coefficients given them.
There is no chain, and so no burn-in.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialnl.estimation.concentrated import Parabola
from spatialnl.exceptions import InputError
from spatialnl.jacobian import Curve
from spatialnl.utils.arguments import check_between, check_choice
from spatialnl.utils.linalg import solve_upper
from spatialnl.utils.types import Array

_CELLS = (400, 120)
#: The grid covers all whose log density is within this of the peak.
_DEPTH = 18


@dataclass(frozen=True)
class Priors:
    """Independent priors for ``SplineSAR.fit(method="mcmc")``; flat by default.

    Parameters
    ----------
    beta_mean, beta_variance : float, array_like or dict
        Normal priors for the coefficients: one value for all, one for each, or a
        dict by name. An infinite variance is a flat prior.
    scale_shape, scale_rate : float
        An inverse gamma prior for the error variance. Zeros give 1 / variance.
    rho_a, rho_b : float
        A beta prior for rho, stretched over its range. Ones make it uniform.

    Examples
    --------
    >>> priors = snl.Priors(beta_mean={"INC": -1}, beta_variance={"INC": 0.01})
    """

    beta_mean: Any = 0.0
    beta_variance: Any = np.inf
    scale_shape: float = 0.0
    scale_rate: float = 0.0
    rho_a: float = 1.0
    rho_b: float = 1.0

    def __post_init__(self) -> None:
        for name in ("rho_a", "rho_b", "scale_shape", "scale_rate"):
            if getattr(self, name) != 0 or name.startswith("rho"):
                check_between(name, getattr(self, name), 0)

    @property
    def shapes_rho(self) -> bool:
        """Whether the prior for rho is other than uniform."""
        return (self.rho_a, self.rho_b) != (1, 1)

    def for_coefficients(self, names: list[str]) -> tuple[Array, Array]:
        """The prior mean and precision of each coefficient."""
        mean = _for_each_name("beta_mean", self.beta_mean, names, 0.0)
        variance = _for_each_name("beta_variance", self.beta_variance, names, np.inf)
        if not (np.isfinite(mean).all() and (variance > 0).all()):
            raise InputError("beta_mean must be finite, and beta_variance positive.")
        return mean, 1 / variance


def _for_each_name(label: str, value: Any, names: list[str], default: float) -> Array:
    if hasattr(value, "keys"):
        for name in value.keys():  # noqa: SIM118
            check_choice(f"A name in {label}", name, names)
        value = [value.get(name, default) for name in names]
    if np.shape(value) not in ((), (len(names),)):
        raise InputError(f"{label} needs one value, or one for each of {names}.")
    return np.zeros(len(names)) + value


def read_priors(priors: Any) -> Priors:
    """From None, a `Priors`, or a dict of its arguments."""
    if isinstance(priors, Mapping):
        for name in priors:
            check_choice("A key of priors", name, Priors.__dataclass_fields__)
        return Priors(**priors)
    if priors is not None and not isinstance(priors, Priors):
        raise InputError(
            "priors must be a spatialnl.Priors, or a dict of its arguments."
        )
    return priors or Priors()


def sample_posterior(
    r: Array,
    n: int,
    curve: Curve,
    rho: float,
    priors: Priors,
    beta_prior: tuple[Array, Array],
    draws: int,
    rng: np.random.Generator,
) -> Array:
    """Rows of (coefficients, rho, variance). `r` is the R factor of [X, Wy, y]."""
    (mean, precision), k = beta_prior, len(r) - 2
    parabola = Parabola.from_r_factor(r)
    # In these coordinates both the likelihood and the prior are diagonal.
    inverse = solve_upper(r[:k, :k], np.eye(k))
    _, roots, rotation = np.linalg.svd(np.sqrt(precision)[:, None] * inverse)
    tightness = roots**2
    level, tilt = rotation @ (r[:k, -1] - r[:k, :k] @ mean), rotation @ r[:k, -2]

    def log_density(rhos: Array, logs: Array) -> Array:
        scale = np.exp(logs)
        precision_ratio = np.outer(tightness, scale)
        misfit = (level - np.outer(rhos, tilt)) ** 2 @ (
            tightness[:, None] / (1 + precision_ratio)
        )
        misfit += (parabola(rhos)[:, None] + 2 * priors.scale_rate) / scale
        misfit += (n - k + 2 * priors.scale_shape) * logs + np.log1p(
            precision_ratio
        ).sum(axis=0)
        own = curve(rhos)[0]
        if priors.shapes_rho and curve.upper < np.inf:
            spectrum = curve.jacobian.spectrum
            own = own + (priors.rho_a - 1) * np.log(rhos - spectrum.lower_bound)
            own = own + (priors.rho_b - 1) * np.log(spectrum.upper_bound - rhos)
        return own[:, None] - misfit / 2

    centre = np.array([rho, np.log(parabola(rho) / n)])
    reach = 7.5 * np.array([parabola.std_err(rho, n, curve), np.sqrt(2.5 / n)])
    edges, heights = _frame(log_density, centre - reach, centre + reach, curve)
    mass = np.cumsum(np.exp(heights - heights.max()))
    cells = np.unravel_index(
        np.searchsorted(mass, mass[-1] * rng.random(draws)), _CELLS
    )
    rhos, logs = (
        edge[cell] + (edge[1] - edge[0]) * rng.random(draws)
        for edge, cell in zip(edges, cells, strict=True)
    )
    scale = np.exp(logs)[:, None]
    shrink = 1 / (1 + scale * tightness)
    rotated = shrink * (level - np.outer(rhos, tilt))
    rotated += np.sqrt(scale * shrink) * rng.standard_normal((draws, k))
    return np.column_stack([mean + rotated @ (inverse @ rotation.T).T, rhos, scale])


def _frame(
    log_density: Callable[[Array, Array], Array], low: Array, high: Array, curve: Curve
) -> tuple[list[Array], Array]:
    """Move and scale a grid until the posterior fills it but does not spill over."""
    for _ in range(60):
        floor, ceiling = np.array([[curve.lower(low[0]), -700], [curve.upper, 700]])
        low, high = np.maximum(low, floor), np.minimum(high, ceiling)
        edges = [np.linspace(low[i], high[i], _CELLS[i] + 1) for i in range(2)]
        heights = log_density(*((edge[1:] + edge[:-1]) / 2 for edge in edges))
        inside = np.argwhere(heights > heights.max() - _DEPTH)
        first, last = inside.min(axis=0) / _CELLS, (inside.max(axis=0) + 1) / _CELLS
        spills = (first == 0) & (low > floor), (last == 1) & (high < ceiling)
        if not np.any(spills) and np.all(last - first > 0.5):
            return edges, heights
        width, margin = high - low, 0.1 * (last - first) + 0.01
        high = low + width * np.where(spills[1], 1.5, last + margin)
        low = low + width * np.where(spills[0], -0.5, first - margin)
    raise InputError("The priors are too far from the data to locate the posterior.")


def effective_sample_size(draws: Array) -> Array:
    """For each column, by Geyer's initial positive sequence."""
    size = len(draws)
    spectrum = np.fft.rfft((draws - draws.mean(axis=0)).T, 2 * size)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[:, : size - size % 2]
    pairs = (covariances[:, ::2] + covariances[:, 1::2]) / covariances[:, :1]
    time = 2 * np.sum(pairs * np.cumprod(pairs > 0, axis=1), axis=1) - 1
    return size / np.maximum(time, 0.5)
