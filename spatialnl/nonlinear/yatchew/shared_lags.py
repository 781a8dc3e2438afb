"""Neighbours whose lags are all but equal, as in large groups, mislead the smoother.

Each one's error is in the other's lag. For a wave b in f, that adds the sum of
b'_i b'_j W_ij W_ji s^4 to the variance of its score, which the smoother takes for a
bend. The terms cancel unless the two lags fall on the same side of the wave.
"""

import numpy as np

from spatialnl.exceptions import AccuracyWarning, SpatialWarning
from spatialnl.utils.types import Array, Sparse

_LINKS = 20_000
#: Beyond this, simulated 95% bands for the slope cover under 90%.
_MOST = 2.5


def variance_inflation(w: Sparse, wy: Array, variance: float) -> float:
    """About that addition for the worst wave, over the variance that is allowed for."""
    links = np.arange(w.nnz)
    if w.nnz > _LINKS:
        links = np.random.default_rng(0).integers(w.nnz, size=_LINKS)
    focal, other = np.searchsorted(w.indptr, links, "right") - 1, w.indices[links]
    mutual = w.data[links] * w[other, focal]
    gaps = mutual @ (wy[focal] - wy[other]) ** 2
    mass = mutual.mean() * w.nnz / len(wy)
    return float(variance * mass * mutual.sum()) / max(float(gaps), 1e-300)


def shared_lag_problems(w: Sparse, wy: Array, variance: float) -> list[SpatialWarning]:
    """A warning, if the bands cannot be trusted."""
    message = (
        "Neighbours have almost the same Wy, as in large groups whose members are all "
        "linked. The smoother then takes noise for bends, and the bands of f are too "
        "narrow. NonlinearSAR allows for this."
    )
    return (
        [AccuracyWarning(message)]
        if variance_inflation(w, wy, variance) > _MOST
        else []
    )
