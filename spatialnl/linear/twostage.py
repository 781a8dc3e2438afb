"""Spatial two-stage least squares (Kelejian and Prucha's instruments)."""

from dataclasses import dataclass

import numpy as np

from spatialnl.base.estimate import Estimate
from spatialnl.estimation import covariance
from spatialnl.estimation.dependence import Dependence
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
    y: Array,
    x: Array,
    wy: Array,
    first: FirstStage,
    groups: list[Array],
    swept: int,
    dependence: Dependence | None,
) -> Estimate:
    """Regress y on X and the first stage's fit to Wy. All are free of `swept` effects.

    `groups` are the columns of ``s()`` terms.
    """
    z, n = columns(x, wy - first.resid), len(y) - swept
    r = triangle(z, y)
    chosen = _smoothness(r, z, y, first.resid, groups, n)
    r = penalize(r, chosen.penalty)
    params = solve_upper(r[:-1, :-1], r[:-1, -1])
    e = y - x @ params[:-1] - params[-1] * wy
    bread = covariance.inverse_from_root(r[:-1, :-1])
    scale = e @ e / (n - len(params) + np.diag(bread) @ chosen.penalty)
    cov = scale * bread
    if dependence:
        prior = np.diag(scale * chosen.penalty)
        cov = covariance.sandwich(bread, dependence.rows(z, e), dependence, prior)
    estimate = Estimate(
        params,
        cov,
        scale,
        "2SLS",
        options={},
        size=len(params) + swept + 1,
        problems=first.problems(),
        details=TwoStageDetails(first.record()),
    )
    estimate.record_dependence(dependence)
    if groups:
        estimate.record_smoothing(
            scale * bread, chosen.penalty / scale, chosen.converged
        )
    return estimate


def _smoothness(
    r: Array, z: Array, y: Array, control: Array, groups: list[Array], n: int
) -> Smoothness:
    """By REML, once the lag's unexplained part has left y, so that only e is noise."""
    k = z.shape[1]
    if groups:
        r = triangle(z, y - r[-2, -1] / r[-2, -2] * control)
    df = n - k + sum(map(len, groups))
    return choose_smoothness(r, k, groups, unknown_scale(df))
