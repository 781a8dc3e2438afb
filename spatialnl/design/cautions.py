"""What a model can be fitted on, but the user should hear about."""

import numpy as np

from spatialnl.design.regressors import Regressors
from spatialnl.exceptions import AccuracyWarning, IdentificationWarning, SpatialWarning
from spatialnl.utils.linalg import orthonormal, row_sums
from spatialnl.utils.types import Array, Sparse


def absorbed_weights(
    regressors: Regressors, w: Sparse, name: str
) -> list[SpatialWarning]:
    """A warning if dummies take up most of W, as a group's do of the group's links.

    What is left says that a unit above its group's mean has neighbours below it, which
    the likelihood reads as a large negative parameter.
    """
    x, n = regressors.matrix, w.shape[0]
    # `needed` is at least this, by Cauchy and Schwarz, which spares two passes over W.
    if 4 * x.shape[1] * int(np.diff(w.indptr).max()) < n:
        return []
    # A dot product this long would wake BLAS's threads, at a tenth of a small fit.
    whole = float(np.einsum("i,i", w.data, w.data))
    # One column takes up about the square of a row's sum at most.
    needed = 0.25 * whole / np.mean(row_sums(w) ** 2)
    if x.shape[1] < needed:
        return []
    dummies = _dummies(x)
    if dummies.sum() < max(needed, 1):
        return []
    basis = orthonormal(np.ones(n), x[:, dummies])
    shares = np.sum((w.T @ basis) ** 2, axis=0)
    if shares[1:].sum() < 0.55 * (whole - shares[0]):
        return []
    terms = list(dict.fromkeys(np.array(regressors.terms)[dummies].tolist()))
    terms.sort(key=regressors.terms.count, reverse=True)
    listed = ", ".join(terms if len(terms) <= 3 else [*terms[:3], "..."])
    message = (
        f"The dummies of {listed} mark the "
        f"same groups as W links, so they take up what W could explain, and {name} is "
        "biased far below its true value. Remove them, or use weights that cross the "
        "groups."
    )
    return [IdentificationWarning(message)]


def response_note(y: Array, name: str) -> list[str]:
    """A note for a response that may not be continuous."""
    if np.all((y == y.min()) | (y == y.max())):
        return [
            f"{name} is binary, so this is a linear probability model: "
            "predictions can leave their range, and the errors are heteroskedastic. "
            "SpatialProbit fits it as binary."
        ]
    if y.min() >= 0 and np.all(y == y.round()) and (y.min() == 0 or np.median(y) < 100):
        return [
            f"{name} looks like a count, but is modelled as continuous: predictions "
            "can be negative, and the variance may grow with the mean. SpatialPoisson "
            "and SpatialBinomial fit it as a count."
        ]
    return []


def many_dummies(regressors: Regressors) -> list[SpatialWarning]:
    """A warning if a likelihood must fit a dummy for every few rows."""
    x = regressors.matrix
    if x.shape[1] < max(20, len(x) / 8) or (count := _dummies(x).sum()) < len(x) / 8:
        return []
    message = (
        f"The model has {count} dummies for {len(x)} rows. That biases the likelihood "
        "(the incidental parameters problem): the error variance is about "
        f"{count / len(x):.0%} too small, and intervals too narrow. "
        "Sweep them out with absorb=, or with panel= if they mark units."
    )
    return [AccuracyWarning(message)]


def _dummies(x: Array) -> Array:
    return np.array([len(np.unique(column)) in (2, 3) for column in x.T], bool)
