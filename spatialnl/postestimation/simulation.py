"""Draw y from a fitted model, or from a lag and a trend of the user's."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.exceptions import InputError
from spatialnl.parts.densities import make_density
from spatialnl.parts.lags import CallableLag, LagFunction, LinearLag
from spatialnl.parts.process import Process
from spatialnl.parts.structure import Structure
from spatialnl.parts.terms import LagTerms
from spatialnl.utils.arguments import check_between, check_count
from spatialnl.utils.parallel import generator
from spatialnl.utils.status import watched
from spatialnl.utils.types import Align, Array, Seed, WeightsLike
from spatialnl.weights.align import Seen
from spatialnl.weights.intake import read_weights
from spatialnl.weights.matched import match_weights


@watched
def simulate(
    model: Any,
    w: WeightsLike = None,
    trend: Any = None,
    *,
    scale: float | None = None,
    dist: str | None = None,
    df: float | None = None,
    errors: Any = None,
    size: int | None = None,
    seed: Seed = None,
    align: Align = "auto",
    transform: str | None = None,
) -> pd.Series | pd.DataFrame:
    """Draw y from y = f(Wy) + trend + error.

    Parameters
    ----------
    model : results, float or callable
        A fitted model, which brings its own W, trend and errors; or rho; or a
        function f that maps a vector Wy to a vector.
    w : W, Graph, sparse matrix or array
        The weights, unless `model` is fitted.
    trend : array_like, optional
        g(X), such as ``X @ beta``. Zero by default. A Series is matched to `w`.
    scale : float, optional
        The variance of the errors: the fitted one, or 1.
    dist : {"normal", "t", "laplace"}, optional
        Their density: the fitted one, or normal. "t" needs `df`.
    df : float, optional
    errors : array_like, optional
        Errors to use as they are, of shape (n,) or (n, draws).
    size : int, optional
        How many draws. With None, one, as a Series.
    seed : int or Generator, optional
        The same seed, or none, gives the same draws.
    align, transform
        As for the models.

    Returns
    -------
    Series or DataFrame

    Raises
    ------
    EquilibriumError
        If a draw has no stable equilibrium.

    Examples
    --------
    >>> snl.simulate(sar, size=100, seed=1).shape
    (49, 100)
    >>> y = snl.simulate(np.tanh, columbus.w, trend=columbus.data.INC, seed=1)
    """
    if hasattr(model, "structure"):
        if w is not None or trend is not None:
            raise InputError("A fitted model brings its own w and trend; pass neither.")
        process, index = model.structure.process, model.structure.index
        scale = model.scale if scale is None else scale
        outcome = model.structure.outcome if errors is None else process.outcome
        if hasattr(errors, "iloc") and errors.index.equals(model.resid.index):
            errors = _with_idle_rows(errors, model.structure)
        if dist is None:
            dist, df = model.dist, df or model.df
    elif hasattr(model, "_simulate"):
        # The hook of latent and GWR results. Users call this function for it.
        return model._simulate(scale, dist, df, errors, size, seed)  # noqa: SLF001
    else:
        process, index = _process(model, w, trend, align, transform)
        outcome = process.outcome
    return draw(outcome, index, scale, dist, df, errors, size, seed)


def draw(
    outcome: Any,
    index: pd.Index,
    scale: float | None,
    dist: str | None,
    df: float | None,
    errors: Any,
    size: int | None,
    seed: Seed,
) -> pd.Series | pd.DataFrame:
    """Pass drawn or given errors through `outcome`, and label the result."""
    if errors is None:
        if dist == "t" and df is None:
            raise InputError('dist="t" needs df=, above 2.')
        shape = (
            (len(index),) if size is None else (check_count("size", size), len(index))
        )
        spread = np.sqrt(check_between("scale", 1 if scale is None else scale, 0))
        errors = (
            spread * make_density(dist or "normal", df).sample(generator(seed), shape).T
        )
    y = outcome(_numbers("errors", errors, index))
    return pd.Series(y, index, name="y") if y.ndim == 1 else pd.DataFrame(y, index)


def _with_idle_rows(errors: pd.Series | pd.DataFrame, s: Structure) -> Array:
    """Rows that are only neighbours keep their own: zero, but for spatial errors."""
    whole = np.multiply.outer(s.innovations, np.ones(errors.shape[1:]))
    whole[s.sample.counted] = errors
    return whole


def _numbers(name: str, values: Any, index: pd.Index) -> Array:
    if hasattr(values, "iloc") and not values.index.equals(index):
        raise InputError(f"{name} has another index than the units. Reindex it.")
    values = np.array(values, dtype=float)
    if values.ndim not in (1, 2) or len(values) != len(index):
        raise InputError(f"{name} must have {len(index)} rows; got {values.shape}.")
    if not np.isfinite(values).all():
        raise InputError(f"{name} has missing or infinite values. Fill them.")
    return values


def _process(
    model: Any, w: WeightsLike, trend: Any, align: Align, transform: str | None
) -> tuple[Process, pd.Index]:
    lag: LagFunction
    if isinstance(model, Real):
        lag = LinearLag(check_between("rho", model, -np.inf))
    elif callable(model):
        lag = CallableLag(model)
    else:
        raise InputError(
            "model must be fitted results, rho or a function of Wy; got a "
            f"{type(model).__name__}."
        )
    if isinstance(trend, pd.Series):
        index = trend.index
    else:
        w, align = read_weights(w), "position"
        index = pd.RangeIndex(w.matrix.shape[0]) if w.ids is None else w.ids
    rows = pd.DataFrame(index=index)
    weights = match_weights(w, rows, align, transform, seen=Seen.INDEX)
    if weights.units_given != len(index):
        raise InputError(f"trend must cover all {weights.units_given} units of w.")
    trend = np.full(len(index), trend or 0.0) if not np.ndim(trend) else trend
    values = _numbers("trend", trend, index).reshape(len(index))
    return Process(LagTerms.of(weights.matrix, lag), values), index
