"""Impacts at every posterior draw, without a solve for each."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev

from spatialnl.parts.lags import LinearLag
from spatialnl.parts.structure import Structure
from spatialnl.parts.terms import LagTerms
from spatialnl.parts.trends import Response
from spatialnl.postestimation.intervals import by_kind
from spatialnl.postestimation.multiplier import (
    ImpactValues,
    OneTermMultiplier,
    logdet_curve,
)
from spatialnl.utils.parallel import progress
from spatialnl.utils.types import Array

#: The draws behind an interval for each unit, and the units that are sorted at once.
MAX_UNIT_DRAWS, BLOCK_ROWS = 2000, 500


def rho_nodes(structure: Structure) -> tuple[Array, Array]:
    """A few values of rho, and the weights that interpolate them to each draw.

    The weights have the shape (draws, nodes). The nodes are Chebyshev's on the scale
    -log(1 - rho), on which the multiplier has no pole.
    """
    assert structure.draws is not None
    rhos = structure.draws[:, structure.lag.index[0]]
    bound = structure.process.jacobian.spectrum.upper_bound
    # Without a bound there is no pole, and any point well past the draws serves.
    radius = 1 / (
        bound if bound < np.inf else rhos.max() + 2 * np.ptp(rhos) + np.abs(rhos).max()
    )
    t = -np.log1p(-radius * rhos)
    middle, half = (t.max() + t.min()) / 2, np.ptp(t) / 2
    nodes = chebyshev.chebpts1(4 if half < 0.05 else 8 if half < 0.5 else 16)
    at_draws = chebyshev.chebvander((t - middle) / half, len(nodes) - 1)
    weights = at_draws @ np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))
    return -np.expm1(-middle - half * nodes) / radius, weights


def _spread(draws: Array, alpha: float) -> list[Array]:
    """Each row's deviation, two-sided tail probability, lower and upper quantile."""
    tail = np.minimum((draws <= 0).mean(axis=1), (draws >= 0).mean(axis=1))
    ends = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=1)
    return [draws.std(axis=1, ddof=1), np.minimum(2 * tail, 1), *ends]


@dataclass(frozen=True, eq=False)
class DrawnImpacts:
    """Rows of impacts at each draw: ``direct @ factors`` and ``total @ factors``."""

    #: Of shapes (rows, m), (rows, m) and (m, draws).
    direct: Array
    total: Array
    factors: Array

    def combined(self, combine: Callable[[Array], Array]) -> DrawnImpacts:
        """Return other rows, which are the linear function `combine` of these."""
        return replace(self, direct=combine(self.direct), total=combine(self.total))

    def first_draws(self) -> DrawnImpacts:
        """Return them at as many draws as the intervals of single units use."""
        return replace(self, factors=self.factors[:, :MAX_UNIT_DRAWS])

    def statistics(self, values: ImpactValues, alpha: float) -> list[list[Array]]:
        """Return for each kind its estimate in `values`, and its draws' `_spread`."""
        blocks = []
        for first in range(0, len(self.direct), BLOCK_ROWS):
            rows = slice(first, first + BLOCK_ROWS)
            direct, total = (x[rows] @ self.factors for x in (self.direct, self.total))
            blocks.append([_spread(x, alpha) for x in (direct, total - direct, total)])
        pairs = zip(by_kind(values), np.concatenate(blocks, 2), strict=True)
        return [[estimate, *spread] for (estimate, _), spread in pairs]


class PosteriorImpacts:
    """Impacts are linear in the coefficients and smooth in rho, so they are found
    at the `rho_nodes` and interpolated.
    """

    def __init__(self, structure: Structure) -> None:
        assert structure.draws is not None
        self.draws = structure.draws
        nodes, self._weights = rho_nodes(structure)
        lag = structure.lag_terms
        curve = logdet_curve(lag, structure.y, structure.cov)
        self._multipliers = [
            OneTermMultiplier(
                LagTerms.of(lag.w, LinearLag(rho), lag.backend), structure.y, curve
            )
            for rho in nodes
        ]

    def __call__(self, response: Response, averaged: bool) -> DrawnImpacts:
        """Return the impacts at all the draws: each unit's, or their mean."""
        effects = [
            m.average(response) if averaged else m.individual(response)
            for m in progress(self._multipliers, len(self._multipliers), "impacts")
        ]
        direct = np.hstack([e.direct_gradient for e in effects])
        total = np.hstack([e.total_gradient for e in effects])
        products = self._weights[:, :, None] * self.draws[:, None, response.index]
        return DrawnImpacts(direct, total, products.reshape(len(products), -1).T)
