"""The best linear predictors of the units' random effects.

With D the units' dummies, F the whitening, and phi the effects' variance over that of
the innovations, they are

    a = phi S^-1 D'F'F u,    S = I + phi D'F'FD.
"""

import numpy as np

from spatialnl.jacobian.core.blocks import BlockJacobian
from spatialnl.jacobian.exact.eigen import EigenJacobian
from spatialnl.parts.dummies import WhitenedDummies
from spatialnl.parts.gls import GLSTransform
from spatialnl.utils.types import Array


def predicted_effects(gls: GLSTransform, ratio: float, u: Array) -> tuple[Array, float]:
    """a for a vector or columns u, where phi is `ratio`; and log det S."""
    assert gls.effects is not None
    sweep, e = gls.effects.sweep, gls.whitening(u)
    if not gls.errors:
        variances = 1 + ratio * sweep.dummies.power(2).sum(axis=0)
        found = ratio * ((sweep.dummies.T @ e).T / variances).T
        return found, float(np.log(variances).sum())
    right = ratio * (gls.effects.own_design.T @ gls.whitening(e, transpose=True))
    if by_modes := _solve_by_modes(gls, ratio, right):
        return by_modes
    whitened = WhitenedDummies.of(sweep, gls.errors.w)
    return whitened.solve_shrunk(gls.errors.coefficient, ratio, right)


def _solve_by_modes(
    gls: GLSTransform, ratio: float, right: Array
) -> tuple[Array, float] | None:
    """S^-1 `right` and log det S, if W's eigenvectors are known and are those of S.

    They are where T periods have the same symmetric W and no case weights, since S is
    then I + phi T (I - lambda W)^2. A row-standardised W does not commute with W'.
    """
    assert gls.errors and gls.effects
    whole = gls.errors.jacobian
    if gls.root is not None or not isinstance(whole, BlockJacobian):
        return None
    period, rows = whole.parts[0]
    if rows.size < gls.n or not (isinstance(period, EigenJacobian) and period.modes):
        return None
    values, vectors, left_vectors = period.modes
    if vectors is not left_vectors:
        return None
    units = gls.effects.sweep.codes[0][rows[0]]
    diagonal = 1 + ratio * len(rows) * (1 - gls.errors.coefficient * values) ** 2
    found = np.empty_like(right)
    found[units] = vectors @ (right[units].T @ vectors / diagonal).T
    return found, float(np.log(diagonal).sum())
