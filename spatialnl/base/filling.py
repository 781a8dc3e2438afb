"""Fit a panel in which some units' y is unobserved, with those units kept in W.

Such a row has no equation in the fit, but its y is in its neighbours' lags. It is
filled with the value that the fitted model expects, given its regressors, its effects
and its neighbours. Fit and fill alternate until they settle.

What the fill misses is the row's own innovation, which is independent of every error
that the fit counts. It reaches a neighbour's error times rho w, and that neighbour's Wy
only by a second link. So the bias is of the order of rho^2 times the share unobserved,
where dropping the row leaves a bias of the order of rho.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from spatialnl.base.protocols import (
    Model,
    Results,
)
from spatialnl.base.remarks import edited_weights
from spatialnl.design.imputation import predicted
from spatialnl.design.sample import Sample
from spatialnl.exceptions import ConvergenceWarning, silenced, warn
from spatialnl.parts.process import Process
from spatialnl.parts.structure import Structure
from spatialnl.postestimation.prediction import complete
from spatialnl.utils.parallel import progress
from spatialnl.utils.types import Array

#: The fill has settled when it moves by this share of the errors' spread.
_TOLERANCE = 1e-3
_MOST_ROUNDS = 30


def _usual_process(s: Structure) -> tuple[Process, Array]:
    """With idle rows at their usual effects; and whose equation is then known."""
    assert s.sample.effects is not None and s.effects is not None
    levels, known = s.sample.effects.usual_levels(s.effects)
    if s.sample.start:
        known = known & ~s.sample.start.entrants
    return replace(s.process, trend=s.trend.value() + levels), known


def expected_response(s: Structure) -> Array:
    """For the unobserved rows: the y that leave the idle rows the least innovations.

    In a dynamic model those rows include the next period's. A row keeps the value that
    it has if it lacks a last period, or if its unit was seen but has no effect in the
    fit.
    """
    sample, cells = s.sample, s.sample.cells
    assert cells is not None and sample.unobserved is not None
    process, known = _usual_process(s)
    ever_seen = np.bincount(cells.unit, ~sample.unobserved)[cells.unit] > 0
    equations = ~sample.counted & (known | ~ever_seen)
    if sample.start:
        equations &= ~sample.start.entrants
    unknown = sample.unobserved & equations
    y = np.where(unknown, np.nan, s.y)
    if unknown.any():
        y = complete(process, y, equations.astype(float))
    return y[sample.unobserved]


def fit_until_settled(model: Model, fit: Callable[[Any], Results]) -> Results:
    """The results that `fit` gives, on a copy of the model whose fill suits them."""
    sample, first = model.sample, model
    with silenced():
        for _ in progress(range(_MOST_ROUNDS), _MOST_ROUNDS, "filling"):
            results = fit(model)
            s = results.structure
            filled = expected_response(s)
            change = np.sqrt(np.mean((filled - s.y[sample.unobserved]) ** 2))
            spread = s.disturbances[sample.counted].std()
            if not _TOLERANCE * spread < change < 1e6 * spread:
                break
            model = type(model)(sample.with_filled(filled), **model.options)
            model.start_near(results.estimate.params)
    estimate = results.estimate
    if results.model is not first:
        estimate.problems += edited_weights(first)
    if not change <= _TOLERANCE * spread:
        message = (
            "The values filled in for the unobserved y did not settle. Too much is "
            "unobserved, or the lag is near its bound: leave out the emptiest units."
        )
        estimate.problems.append(ConvergenceWarning(message))
    for problem in estimate.problems:
        warn(problem)
    return type(results)(results.model, estimate)


def hiding(sample: Sample, y: Array, test: Array) -> Sample:
    """As if the rows in a mask were unobserved. Their first fill ignores their y."""
    assert sample.cells is not None
    hidden = test if sample.unobserved is None else test | sample.unobserved
    cells = sample.cells
    guess = predicted(np.where(hidden, np.nan, y), cells.unit, cells.period, sample.w)
    return replace(
        sample,
        idle=sample.idle_without(test),
        unobserved=hidden,
        filled=guess[hidden],
        bases={},
    )


def held_out(results: Results, test: Array) -> tuple[Array, bool]:
    """The BLUP of the rows in a mask by a refit without them; whether that warned."""
    whole, rows = results.model, np.arange(len(test))
    model = type(whole)(hiding(whole.sample, whole.endog, test), **whole.options)

    def refit(model: Model) -> Results:
        estimate = model.estimate_like(results.estimate, rows)
        return type(results)(model, estimate)

    fitted = fit_until_settled(model, refit)
    s = fitted.structure
    process, known = _usual_process(s)
    unknown = test | (s.sample.unobserved & known)
    weights = (whole.sample.counted | unknown).astype(float)
    y = complete(
        process, np.where(unknown, np.nan, s.y), s.gls.whitening.weigh(weights)
    )
    return y[test], bool(fitted.estimate.problems)
