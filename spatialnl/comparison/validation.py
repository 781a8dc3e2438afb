"""Held-out error of several fits side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from spatialnl.base.formula_model import FormulaModel
from spatialnl.comparison.comparable import (
    MEASURE,
    AnyFit,
    differ_in,
    is_latent,
    root_weights,
    shared_rows,
)
from spatialnl.comparison.scales import LeftHandSide, original_scale
from spatialnl.comparison.smearing import errors_in_y
from spatialnl.comparison.table import headings
from spatialnl.design.effects.sweep import indicators
from spatialnl.diagnostics.ols import is_ols
from spatialnl.exceptions import EquilibriumError, InputError, silenced
from spatialnl.inputs.labels import read_labels
from spatialnl.inputs.points import coordinates
from spatialnl.utils.arguments import check_count
from spatialnl.utils.linalg import regress
from spatialnl.utils.parallel import generator, parallel_map
from spatialnl.utils.status import watched
from spatialnl.utils.types import Array, Seed, Values


@watched
def cross_validate(
    *results: Any,
    folds: int | Values = 5,
    seed: Seed = None,
    spatial: bool = False,
    names: Sequence[str] | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Refit each model without each fold, and predict that fold by ``"blup"``.

    It needs no likelihood, so it is the one footing on which all fits compare.

    Fits of one response are scored on its scale. Where the formulas transform it in
    different ways, as ``y`` and ``np.log(y)`` do, all are scored on the scale of y
    itself, and predictions are carried back by Duan's smearing with the other folds'
    errors. Responses made of several columns, such as ``I(y / pop)`` and
    ``np.log(y / pop)``, are scored on the first fit's scale.

    Parameters
    ----------
    *results
        Our results or statsmodels' OLS, fitted on the same rows to one response, or to
        strictly monotone transformations of it. Where time lags cost some fits their
        first periods, the rows that all have count.
    folds : int or array_like
        How many; or a label for each row of the fits.
    seed : int or Generator, optional
        For the random folds.
    spatial : bool
        Whether the folds are compact regions, by the geometry or else by W. Random
        folds ask how well gaps are filled; regions, how well a model travels.
    names : sequence of str, optional
        The rows' labels. By default the names of the models.
    n_jobs : int, optional
        Workers, as in joblib. The answer does not depend on it.

    Returns
    -------
    DataFrame
        A row for each fit: ``rmse`` with its ``std_err``; ``relative``, that over the
        first fit's, with its paired ``relative_std_err``; and ``warned``, the number of
        refits that had a warning. ``attrs["scale"]`` names what the errors are in.
        If all the fits are of a binary, censored or count response, the first columns
        are ``log_score``, the mean log probability or density of the held-out rows,
        where higher is better; and ``gain``, that less the first fit's. Each has its
        standard error.

    Examples
    --------
    >>> sem = snl.SEM.from_formula("CRIME ~ INC + HOVAL", *columbus).fit()
    >>> list(snl.cross_validate(sar, sem))
    ['rmse', 'std_err', 'relative', 'relative_std_err', 'warned']
    >>> logged = snl.SAR.from_formula("np.log(CRIME) ~ INC + HOVAL", *columbus).fit()
    >>> snl.cross_validate(logged, sar).attrs["scale"]
    'CRIME'
    """
    _check_fits(results)
    names = headings(results, names)
    places, shared = shared_rows(results)
    n = len(shared)
    own_rows = [at[shared] for at in places]
    scale = _common_scale(results, own_rows)
    whole = [f for f in results if not is_ols(f) and len(f.model.endog) == n]
    labels = _assign(folds, n, spatial, whole, seed)
    tests = [(labels == fold) & shared for fold in range(labels.max() + 1)]
    for fit, at in zip(results, places, strict=True):
        if not is_ols(fit):
            tests = [
                _predictable(_own(test, at, fit), fit)[at] & shared for test in tests
            ]
    tests = [test for test in tests if test.any()]
    if len(tests) < 2:
        raise InputError("Under two folds have a row that can be predicted. Use more.")
    tasks = [
        _Fold(fit, name, _own(test, at, fit))
        for fit, name, at in zip(results, names, places, strict=True)
        for test in tests
    ]
    done = parallel_map(_Fold.run, tasks, n_jobs, "cross-validation")
    errors = np.concatenate([one.errors for one in done]).reshape(len(results), -1)
    fold = np.repeat(np.arange(len(tests)), [test.sum() for test in tests])
    if scale:
        held = np.concatenate([np.flatnonzero(test[shared]) for test in tests])
        for j, (fit, rows) in enumerate(zip(results, own_rows, strict=True)):
            z = np.asarray(fit.model.endog, float)[rows]
            spread = 1 / root_weights(fit)[rows]
            errors[j] = errors_in_y(z, scale.values, spread, held, fold, errors[j])
    squares = errors**2
    rmse = np.sqrt(squares.mean(axis=1))
    shares = squares / squares.mean(axis=1, keepdims=True) / 2
    regions = fold if spatial or np.ndim(folds) else None
    table = {
        "rmse": rmse,
        "std_err": rmse * _std_err(shares, regions),
        "relative": rmse / rmse[0],
        "relative_std_err": rmse / rmse[0] * _std_err(shares - shares[0], regions),
        "warned": np.reshape([one.warned for one in done], (len(results), -1)).sum(1),
    }
    if all(map(is_latent, results)) and not differ_in(results, MEASURE):
        scores = np.concatenate([one.log_scores for one in done]).reshape(errors.shape)
        table = _log_score_columns(scores, regions) | table
    frame = pd.DataFrame(table, names)
    frame.attrs["scale"] = scale.name if scale else str(results[0].model.endog_names)
    return frame


def _log_score_columns(scores: Array, regions: Array | None) -> dict[str, Array]:
    gains = scores - scores[0]
    return {
        "log_score": scores.mean(axis=1),
        "log_score_std_err": _std_err(scores, regions),
        "gain": gains.mean(axis=1),
        "gain_std_err": _std_err(gains, regions),
    }


def _check_fits(results: Sequence[Any]) -> None:
    if not results or not all(
        is_ols(r) or isinstance(getattr(r, "model", None), FormulaModel)
        for r in results
    ):
        raise InputError("Pass fitted results, ours or those of statsmodels' OLS.")


def _common_scale(results: Sequence[AnyFit], rows: list[Array]) -> LeftHandSide | None:
    """What to carry the predictions back to, or None if the responses are the same."""
    pairs = list(zip(results, rows, strict=True))
    first, *others = (fit.model.endog[at] for fit, at in pairs)
    if all(np.array_equal(first, other) for other in others):
        return None
    if any(map(is_latent, results)):
        raise InputError(
            "A fit of a binary, censored or count response compares only with fits of "
            "the very same response. Give all the formulas one left-hand side."
        )
    return original_scale([LeftHandSide.of(fit, at) for fit, at in pairs])


def _own(test: Array, places: Array, fit: AnyFit) -> Array:
    """The same fold, as a mask over the rows of `fit`."""
    own = np.zeros(len(fit.model.endog), bool)
    own[places[test & (places >= 0)]] = True
    return own


def _assign(
    folds: int | Values, n: int, spatial: bool, fits: list[AnyFit], seed: Seed
) -> Array:
    """Each row's fold, counted from 0."""
    if np.ndim(folds):
        if (
            isinstance(folds, pd.Series)
            and fits
            and not folds.index.equals(fits[0].model.index)
        ):
            folds = folds.reindex(fits[0].model.index)
        labels = read_labels(folds, "folds", sort=False).warn_if_in_doubt().codes
        if len(labels) != n or labels.min() < 0:
            raise InputError(f"folds must give a label to each of the {n} rows used.")
        return labels
    count = check_count("folds", folds, 2)
    if count > n:
        raise InputError(f"folds={count} is more than the {n} rows.")
    order = _by_region(fits, count) if spatial else generator(seed).permutation(n)
    return np.argsort(order) * count // n


def _by_region(fits: list[AnyFit], count: int) -> Array:
    """An order of the rows in which each of `count` equal runs is compact."""
    for fit in fits:
        if fit.model.sample.geometry is not None:
            xy = np.nan_to_num(coordinates(fit.model.sample.geometry)[0])
            return _bisect(xy, np.arange(len(xy)), count)
    for fit in fits:
        if fit.model.sample.weights:
            if not (cells := fit.model.sample.cells):
                return csgraph.reverse_cuthill_mckee(fit.model.sample.w)
            members = indicators(cells.unit)
            order = csgraph.reverse_cuthill_mckee(
                (members.T @ fit.model.sample.w @ members).tocsr()
            )
            return np.argsort(np.argsort(order)[cells.unit], kind="stable")
    raise InputError("Spatial folds need geometry or a W. Pass labels as folds=.")


def _bisect(xy: Array, rows: Array, count: int) -> Array:
    if count == 1:
        return rows
    rows = rows[np.argsort(xy[rows, xy[rows].std(axis=0).argmax()], kind="stable")]
    half = count // 2
    cut = -(-len(rows) * half // count)
    return np.append(
        _bisect(xy, rows[:cut], half), _bisect(xy, rows[cut:], count - half)
    )


def _predictable(test: Array, fit: AnyFit) -> Array:
    """The fold, less the rows whose levels would be unknown without them."""
    sample = fit.model.sample
    test = test & sample.counted
    for factor in sample.factors:
        if factor.levels:
            test = test & np.isin(factor.fitted, factor.fitted[~test])
    if effects := sample.fixed_effects:
        rest = effects.among(np.flatnonzero(~sample.idle_without(test)))
        test = test & rest.determines(sample.frame)
    return test


class _HeldOut(NamedTuple):
    """The errors of prediction, whether the refit warned, and any log scores."""

    errors: Array
    warned: bool
    log_scores: Array = np.empty(0)


@dataclass(frozen=True, eq=False)
class _Fold:
    fit: AnyFit
    name: str
    test: Array

    def run(self) -> _HeldOut:
        """Refit without the fold, and predict it."""
        model, test = self.fit.model, self.test
        if is_ols(self.fit):
            beta = regress(model.exog[~test], model.endog[~test])
            return _HeldOut(model.endog[test] - model.exog[test] @ beta, False)
        try:
            with silenced():
                predicted, *rest = self.fit._held_out(test)  # noqa: SLF001 (a hook for this)
        except (InputError, EquilibriumError) as error:
            raise InputError(
                f"{self.name} cannot be refitted without one of the folds: "
                f"{error} More folds leave out less."
            ) from error
        return _HeldOut(model.endog[test] - predicted, *rest)


def _std_err(values: Array, regions: Array | None) -> Array:
    """Of each row's mean. Regions count as clusters, where that says more."""
    n, centred = values.shape[1], values - values.mean(axis=1, keepdims=True)
    variance = np.sum(centred**2, axis=1) / (n * (n - 1))
    if regions is not None:
        sums = np.array([np.bincount(regions, row) for row in centred])
        clustered = np.sum(sums**2, axis=1) / n**2 / (1 - 1 / sums.shape[1])
        variance = np.maximum(variance, clustered)
    return np.sqrt(variance)
