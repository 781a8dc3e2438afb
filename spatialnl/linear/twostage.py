"""Spatial two-stage least squares (Kelejian and Prucha's instruments)."""

from dataclasses import dataclass

import numpy as np

from spatialnl.base.estimate import Estimate
from spatialnl.estimation.information import covariance
from spatialnl.estimation.instruments import FirstStage
from spatialnl.utils.linalg import columns, solve_upper, triangle
from spatialnl.utils.types import Array


@dataclass(frozen=True)
class TwoStageDetails:
    """What a fit by two-stage least squares keeps."""

    first_stage: dict[str, float]


def two_stage(
    y: Array, x: Array, wy: Array, first: FirstStage, robust: bool
) -> Estimate:
    """Regress y on X and the first stage's fit to Wy. The sandwich is HC0."""
    z = columns(x, wy - first.resid)
    r = triangle(z, y)
    params = solve_upper(r[:-1, :-1], r[:-1, -1])
    e = y - x @ params[:-1] - params[-1] * wy
    scale = e @ e / (len(y) - len(params))
    bread = covariance(r[:-1, :-1], np.empty((0, 0)))
    influence = (z * e[:, None]) @ bread
    return Estimate(
        params,
        influence.T @ influence if robust else scale * bread,
        scale,
        "2SLS",
        options={},
        size=len(params) + 1,
        problems=first.problems(),
        details=TwoStageDetails(first.record()),
    )
