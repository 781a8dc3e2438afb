"""Spatial two-stage least squares (Kelejian and Prucha's instruments)."""

from dataclasses import dataclass

import numpy as np

from spatialnl.base.estimate import Estimate
from spatialnl.estimation.dependence import Dependence
from spatialnl.estimation.instruments import FirstStage
from spatialnl.estimation.smoothness import (
    Smoothness,
    choose_smoothness,
    penalize,
    unknown_scale,
)
from spatialnl.parts.gls import GLSTransform
from spatialnl.utils.linalg import columns, invert_information, r_factor, solve_upper
from spatialnl.utils.types import Array


@dataclass(frozen=True)
class TwoStageDetails:
    """What a fit by two-stage least squares keeps."""

    first_stage: dict[str, float]


@dataclass(frozen=True, eq=False)
class Staged:
    """y and the regressors, any lag last, as `gls` leaves them."""

    y: Array
    z: Array
    #: Which columns of `z` have a first stage.
    instrumented: Array
    first: FirstStage
    gls: GLSTransform

    @property
    def fitted(self) -> Array:
        """`z` with the first stage's fits."""
        fitted = self.z.copy()
        fitted[:, self.instrumented] -= self.first.resid
        return fitted


def two_stage(
    staged: Staged, groups: list[Array], dependence: Dependence | None, spend: bool
) -> Estimate:
    """`groups` are the columns of ``s()`` terms.

    With `spend`, the variance loses a degree of freedom for each coefficient.
    """
    y, fitted, swept = staged.y, staged.fitted, staged.gls.annihilator.rank
    r = r_factor(fitted, y)
    chosen = _smoothness(r, staged, groups)
    r = penalize(r, chosen.penalty)
    params = solve_upper(r[:-1, :-1], r[:-1, -1])
    e = y - staged.z @ params
    bread = invert_information(root=r[:-1, :-1])[0]
    spent = len(params) - np.diag(bread) @ chosen.penalty
    scale = e @ e / (len(y) - swept - spend * spent)
    cov, first, k = scale * bread, staged.first, len(params)
    if dependence:
        # Both stages share one pass over the pairs of rows, which is the costly part.
        influence = dependence.rows(fitted, e) @ bread
        joint = dependence.outer_product(
            columns(influence, first.score_rows(dependence))
        )
        first = first.under(dependence, joint[k:, k:])
        cov = dependence.positive(joint[:k, :k], influence)
        cov = cov + bread @ np.diag(scale * chosen.penalty) @ bread
    estimate = Estimate(
        params,
        cov,
        scale,
        "2SLS" if spend else "GMM",
        options={},
        size=len(params) + swept + 1,
        problems=first.problems(),
        details=TwoStageDetails(first.record()),
    )
    if groups:
        estimate.record_smoothing(
            scale * bread, chosen.penalty / scale, chosen.converged
        )
    return estimate


def _smoothness(r: Array, staged: Staged, groups: list[Array]) -> Smoothness:
    """By REML, once the controls have left y, so that only e is noise."""
    k = len(r) - 1
    if groups:
        slopes = solve_upper(r[:k, :k], r[:k, k])[staged.instrumented]
        r = r_factor(staged.fitted, staged.y - staged.first.resid @ slopes)
    df = len(staged.y) - staged.gls.annihilator.rank - k + sum(map(len, groups))
    return choose_smoothness(r, k, groups, unknown_scale(df))
