"""Spatial two-stage least squares (Kelejian and Prucha's instruments)."""

from dataclasses import dataclass

import numpy as np

from spatialnl.base.estimate import Estimate
from spatialnl.estimation import covariance
from spatialnl.estimation.instruments import FirstStage
from spatialnl.estimation.smoothness import (
    Smoothness,
    choose_smoothness,
    penalize,
    unknown_scale,
)
from spatialnl.utils.linalg import columns, solve_upper, triangle
from spatialnl.utils.types import Array


@dataclass(frozen=True)
class TwoStageDetails:
    """What a fit by two-stage least squares keeps."""

    first_stage: dict[str, float]


def two_stage(
    y: Array, x: Array, wy: Array, first: FirstStage, groups: list[Array], robust: bool
) -> Estimate:
    """Regress y on X and the first stage's fit to Wy. The sandwich is HC0.

    `groups` are the columns of ``s()`` terms.
    """
    z, n = columns(x, wy - first.resid), len(y)
    r = triangle(z, y)
    chosen = _smoothness(r, z, y, first.resid, groups)
    r = penalize(r, chosen.penalty)
    params = solve_upper(r[:-1, :-1], r[:-1, -1])
    e = y - x @ params[:-1] - params[-1] * wy
    bread = covariance.inverse_from_root(r[:-1, :-1])
    scale = e @ e / (n - len(params) + np.diag(bread) @ chosen.penalty)
    cov = scale * bread
    if robust:
        cov = covariance.sandwich(
            bread, z * e[:, None], np.diag(scale * chosen.penalty)
        )
    estimate = Estimate(
        params,
        cov,
        scale,
        "2SLS",
        options={},
        size=len(params) + 1,
        problems=first.problems(),
        details=TwoStageDetails(first.record()),
    )
    if groups:
        estimate.record_smoothing(
            scale * bread, chosen.penalty / scale, chosen.converged
        )
    return estimate


def _smoothness(
    r: Array, z: Array, y: Array, control: Array, groups: list[Array]
) -> Smoothness:
    """By REML, once the lag's unexplained part has left y, so that only e is noise."""
    k = z.shape[1]
    if groups:
        r = triangle(z, y - r[-2, -1] / r[-2, -2] * control)
    df = len(y) - k + sum(map(len, groups))
    return choose_smoothness(r, k, groups, unknown_scale(df))
