"""The mean prediction against the mean of y."""

import numpy as np

from spatialnl.checks.answer import Answer
from spatialnl.exceptions import EquilibriumError, IdentificationWarning, SpatialWarning
from spatialnl.parts.structure import Structure
from spatialnl.utils.types import Array

#: A gap of fewer standard errors of y's mean than this may be chance.
_CHANCE = 4
#: A mean count is far off if it is more than this many times too large or too small.
_COUNT_RATIO = 2
#: A mean that moves by less than this share of y's deviation in a step would need a
#: spatial multiplier over 50 to move by a whole deviation.
_STILL = 0.02


def mean_prediction(answer: Answer) -> list[SpatialWarning]:
    """A warning if the predictions from the regressors miss the level of y.

    They do if the two means differ by more than y's standard deviation, or for counts
    by a factor of two, and by more than chance. Under case weights these moments are
    weighted, since such a fit answers for the weighted mean alone.
    """
    if not answer.is_regular:
        return []
    y, predicted, shares = answer.y, answer.predicted, _row_shares(answer)
    if predicted is None and answer.structure:
        predicted = _reduced_form(answer.structure, shares)
    if predicted is None:
        return []
    found, mean = shares @ predicted, shares @ y
    deviation = np.sqrt(shares @ (y - mean) ** 2)
    gap = abs(found - mean)
    is_far = gap > deviation
    if answer.is_count:
        is_far |= not mean / _COUNT_RATIO <= found <= mean * _COUNT_RATIO
    if not is_far or gap < _CHANCE * deviation * np.sqrt(shares @ shares):
        return []
    cause = (
        "A normal latent variable does not suit these counts, as when many zeros lie "
        "among large ones. Model the zeros apart, with SpatialProbit, or fit SAR to a "
        "transformed count."
        if answer.is_count
        else "Look for a missing intercept or trend, or a lag near its bound."
    )
    kind = "weighted mean" if np.ptp(shares) else "mean"
    message = (
        f"The {kind} prediction of {answer.response} is {found:.4g}, but its {kind} "
        f"in the data is {mean:.4g}. Predictions and impacts are not reliable. "
        f"{cause}"
    )
    return [IdentificationWarning(message)]


def _row_shares(answer: Answer) -> Array:
    """Each counted row's share of the case weights; equal shares without those."""
    sample = answer.structure.sample if answer.structure else None
    if sample is None or sample.root is None:
        return np.full(len(answer.y), 1 / len(answer.y))
    case_weights = sample.root[sample.counted] ** 2
    return case_weights / case_weights.sum()


def _reduced_form(s: Structure, shares: Array) -> Array | None:
    """The y that solves y = lag(y) + trend, at the counted rows.

    Iteration from the data leads there. If its first two steps leave the mean where it
    was, the second stands in, which spares an ordinary fit the solve. None if there
    is no stable solution, of which the estimator warns.
    """
    # A mask would copy each column that it picks from.
    counted = slice(None) if s.sample.counted.all() else s.sample.counted
    trend = s.process.trend
    first = s.y - s.disturbances
    if s.lag_terms.aggregated:
        # Its equilibrium at zero error is not its mean, and predict() says by how much.
        return first[counted]
    second = s.lag_terms.value(first) + trend
    steps = np.diff([shares @ values[counted] for values in (s.y, first, second)])
    if not s.lag_terms.terms or np.abs(steps).max() < _STILL * s.y[counted].std():
        return second[counted]
    try:
        return s.process.equilibrium(trend, second)[counted]
    except EquilibriumError:
        return None
