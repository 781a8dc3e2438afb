"""The sites for fixed parameters, and the mixing that speeds any such iteration."""

from dataclasses import dataclass

import numpy as np

from spatialnl.latent.likelihood import Likelihood, Sites, Sweep
from spatialnl.utils.types import Array

#: The steps that Anderson's method remembers.
_MEMORY = 8
_MOST_SWEEPS = 300
#: A `Sweep.gap` at which the log-likelihood has all its printed digits.
SETTLED = 1e-7


class Anderson:
    """For x -> x + f(x): the mixture of the last steps whose f would be least.

    See Walker and Ni, "Anderson acceleration for fixed-point iterations".
    """

    def __init__(self) -> None:
        self._images: list[Array] = []
        self._steps: list[Array] = []

    def forget(self) -> None:
        """Start again, as when the map has changed."""
        self._images, self._steps = [], []

    def next(self, x: Array, step: Array) -> Array:
        """Where to go from `x`, at which f is `step`."""
        if self._steps and step @ step > 4 * self._steps[-1] @ self._steps[-1]:
            self.forget()
        self._images = [*self._images[-_MEMORY:], x + step]
        self._steps = [*self._steps[-_MEMORY:], step]
        changes = np.diff(self._steps, axis=0)
        gram = changes @ changes.T
        gram += np.diag(1e-8 * np.diag(gram) + 1e-300)
        weights = np.linalg.solve(gram, changes @ step)
        return x + step - weights @ np.diff(self._images, axis=0)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Sites as one vector with no unit, on the scales of the sweep `at`."""

    at: Sweep

    def of(self, sites: Sites) -> Array:
        """The vector."""
        rows, scale = self.at.likelihood.sited, self.at.site_scale
        tau = sites.tau[rows]
        centred = sites.nu[rows] - tau * self.at.m[rows]
        return np.append(tau / scale, centred / np.sqrt(scale))

    def sites(self, vector: Array) -> Sites:
        """The reverse, with any negative precision raised to zero."""
        rows, scale = self.at.likelihood.sited, self.at.site_scale
        (first, second), found = np.split(vector, 2), np.zeros((2, len(self.at.m)))
        tau = np.maximum(first, 0) * scale
        found[:, rows] = tau, second * np.sqrt(scale) + tau * self.at.m[rows]
        return Sites(*found)


def damping(sweep: Sweep) -> float:
    """The share of the way that all sites can move at once without overshooting."""
    field = sweep.likelihood.field
    if not field.is_spatial:
        return 1.0
    return 0.8 if abs(sweep.rho) < 0.9 * field.curve.unit else 0.5


def settle(
    likelihood: Likelihood, theta: Array, sites: Sites, tolerance: float = SETTLED
) -> Sweep:
    """The first sweep from `sites` with a gap within `tolerance`, or else the last."""
    sweep, mixing = Sweep(likelihood, theta, sites), Anderson()
    scales, share = Coordinates(sweep), damping(sweep)
    least, since = np.inf, 0
    for _ in range(_MOST_SWEEPS):
        least, since = (sweep.gap, 0) if sweep.gap < least / 2 else (least, since + 1)
        # Rounding sets a floor to the gap, which very large counts can raise.
        if sweep.gap <= tolerance or (since > 5 and sweep.gap < 1e-5):
            break
        if sweep.gap > 0.1:
            # Far from the answer the map is not linear, and mixing would mislead.
            sites, scales = sites.toward(sweep.matched, share), Coordinates(sweep)
            mixing.forget()
        else:
            here = scales.of(sites)
            step = share * (scales.of(sweep.matched) - here)
            sites = scales.sites(mixing.next(here, step))
        before, sweep = sweep, Sweep(likelihood, theta, sites)
        if sweep.gap > before.gap > 0.1:
            share = max(share / 2, 0.1)
    return sweep
