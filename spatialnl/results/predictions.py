"""Predictions of y, their intervals, and counterfactuals."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import PredictionResults

from spatialnl.base import filling
from spatialnl.base.protocols import Results
from spatialnl.parts.structure import Structure
from spatialnl.postestimation import prediction
from spatialnl.postestimation.credible import posterior_prediction, solved_draws
from spatialnl.postestimation.targets import (
    read_changed,
    read_target,
    with_case_weights,
)
from spatialnl.postestimation.uncertainty import with_variance
from spatialnl.results.intervals import changes_with_mean, prediction_intervals
from spatialnl.utils.types import Align, Array, FrameLike, Values, WeightsLike


def predict(
    self: Results,
    exog: Values = None,
    w: WeightsLike = None,
    kind: str = "reduced",
    *,
    w_error: WeightsLike = None,
    w_extra: Mapping[str, WeightsLike] | None = None,
    align: Align = None,
    transform: bool = True,
) -> pd.Series:
    """Predict y, for the units of the fit or for others.

    Parameters
    ----------
    exog : DataFrame or array, optional
        New values. Without `w` they must be for the units of the fit, unless
        the prediction does not involve W. In a panel they may be any whole periods.
    w : W, Graph, sparse matrix or array, optional
        Weights for the rows of `exog`. For "blup", weights for the observed
        and the new units together.
    kind : {"reduced", "trend", "signal", "blup"}
        The reduced form, which is the equilibrium at zero error; g(X) alone; the
        fit given the neighbours' observed y; or the best prediction of new units
        among the observed ones. For "blup", `exog` holds either the new units alone
        (last in `w`, if it has no ids) or all of them.
    w_error, w_extra : optional
        New weights for the errors, and for further lags, if the fit had any.
    align : str, optional
        How to match `w` to `exog`, as for the models.
    transform : bool
        As in statsmodels: False takes `exog` as the columns of ``model.exog``.

    Returns
    -------
    Series
        With the index of `exog`.

    Examples
    --------
    >>> sar.predict(kind="signal").round(6).equals(sar.fittedvalues.round(6))
    True
    """
    s = self.structure
    target = read_target(s, exog, w, kind, w_error, align, transform, w_extra=w_extra)
    return pd.Series(prediction.predict(s, target), target.index, name=kind)


def get_prediction(
    self: Results,
    exog: Values = None,
    w: WeightsLike = None,
    kind: str = "reduced",
    *,
    w_error: WeightsLike = None,
    w_extra: Mapping[str, WeightsLike] | None = None,
    align: Align = None,
    transform: bool = True,
    weights: Values = None,
) -> PredictionResults:
    """:meth:`predict`, with intervals for its mean and for a new observation.

    The first allow for the uncertainty in all the parameters, by the delta method.
    The second add normal innovations, as they reach each unit. Those have one
    variance, unless there are case weights: those in `exog`, or else `weights`, as
    in statsmodels. After ``fit("mcmc")`` both are quantiles of the draws.

    Returns
    -------
    statsmodels PredictionResults
        ``summary_frame(alpha)`` has the columns that it has for OLS.

    Examples
    --------
    >>> sar.get_prediction().summary_frame().shape
    (49, 6)
    """
    s = self.structure
    target = read_target(
        s, exog, w, kind, w_error, align, transform, noisy=True, w_extra=w_extra
    )
    if weights is not None:
        target = with_case_weights(s, target, weights)
    size = self.nobs - self.df_resid
    if from_draws := posterior_prediction(self, target, size):
        return from_draws
    mean, variance = with_variance(self, prediction.nearby(s, target))
    variance += prediction.effects_variance(s, target, size)
    noise = prediction.spread(s, target, size)
    return prediction_intervals(self, mean, variance, noise, target.index)


def counterfactual(
    self: Results,
    new_data: FrameLike,
    *,
    errors: str = "observed",
    alpha: float | None = None,
) -> Any:
    """The equilibrium change in y if the data were `new_data`.

    Parameters
    ----------
    new_data : DataFrame
        The units of the fit, with some values changed.
    errors : {"observed", "zero"}
        Whether each unit keeps its estimated error. It matters only for a
        nonlinear lag; "zero" gives the difference of two ``predict`` calls.
    alpha : float, optional
        Ask for intervals that cover 1 - alpha, by the delta method or from any
        posterior draws.

    Returns
    -------
    Series or DataFrame
        With `alpha`: ``change``, ``std_err``, ``lower`` and ``upper``. The same
        four for the mean over the units are in ``attrs["mean"]``.

    Examples
    --------
    >>> richer = columbus.data.copy()
    >>> richer.loc[10, "INC"] *= 2
    >>> int(sar.counterfactual(richer).idxmin())
    10
    """
    target = read_changed(self.structure, new_data)
    find = partial(prediction.counterfactual, target=target, errors=errors)
    if alpha is None:
        return pd.Series(find(self.structure), target.index, name="change")

    def with_mean(s: Structure) -> Array:
        return np.append(change := find(s), change.mean())

    change, variance = with_variance(self, with_mean)
    drawn = solved_draws(self, with_mean, change)
    return changes_with_mean(self, change, variance, alpha, target.index, drawn)


def held_out(self: Results, test: Array) -> tuple[Array, bool]:
    """Predictions for the rows in a mask, and whether the refit warned."""
    whole = self.model.sample
    if whole.start or whole.layout.fill or whole.idle is not None:
        return filling.held_out(self, test)
    sample, rows = whole.without(test)
    model = type(self.model)(sample, **self.model.options)
    estimate = model.estimate_like(self.estimate, rows)
    refit = model.structure(model.endog, estimate)
    return prediction.held_out(refit, self.structure, test), bool(estimate.problems)
