"""Carry out a plan: build its model on the rows and weights of a fit, and fit it."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.base.calls import Call, Placeholder
from spatialnl.base.protocols import Model, Results
from spatialnl.base.storage import MODELS
from spatialnl.design.effects.layout import with_columns
from spatialnl.design.formula.frames import take_or_missing
from spatialnl.design.formula.source import Source
from spatialnl.design.sample import Sample
from spatialnl.diagnostics.sign import MeanLag, turned_sign
from spatialnl.exceptions import (
    AccuracyWarning,
    InputError,
    SpatialWarning,
    silenced,
    warn,
)
from spatialnl.inputs.ids import counts_from
from spatialnl.specification.plans import Plan, plan_of
from spatialnl.specification.remedies import Remedies
from spatialnl.utils.arguments import examples
from spatialnl.utils.blas import short_products
from spatialnl.utils.stack import blocks_of
from spatialnl.utils.types import Array, Options, WeightsLike
from spatialnl.weights.intake import read_weights
from spatialnl.weights.matched import Weights


def refit(
    results: Results, plan: Plan, remedies: Remedies | None, w: WeightsLike = None
) -> Any:
    """The results of the plan's call, with any `w` in the place of the fit's.

    A user's subclass is refitted as itself. Where it cannot be, the refit is of our own
    class, and warns of that.
    """
    own, listed = type(results.model), MODELS[plan.call.model]
    if MODELS.get(own.__name__) is own:
        return _refit_as(listed, results, plan, remedies, w)
    cause = "which this remedy needs"
    if own.listed_as == plan.call.model:
        try:
            fit = _refit_as(own, results, plan, remedies, w)
        except TypeError as error:
            cause = f"since {own.__name__} does not take the refit's call ({error})"
        else:
            if unknown := _unrecorded_arguments(own, plan.call):
                _caution(
                    fit,
                    f"This refit has the default of {own.__name__}'s own "
                    f"{examples(unknown)}, since the fit keeps no record of the value "
                    "given. If you gave another, make this call yourself.",
                )
            return fit
    fit = _refit_as(listed, results, plan, remedies, w)
    _caution(
        fit,
        f"This refit is a plain {listed.__name__}, {cause}. It lacks whatever your "
        f"class {own.__name__} changes, so the fits may differ for that reason too.",
    )
    return fit


def add_warning(fit: Results, problem: SpatialWarning) -> None:
    """Raise a warning, and keep it with the results."""
    fit.estimate.problems.append(problem)
    fit.warnings.append(str(problem))
    warn(problem)


def _caution(fit: Results, message: str) -> None:
    add_warning(fit, AccuracyWarning(message))


def sign_warning(results: Results, mended: Results, cause: str) -> str | None:
    """If a clear lag has turned its sign, and the new fit has not said so itself."""
    before, after = (MeanLag.of(fit.structure) for fit in (results, mended))
    said = any("turns the lag's sign" in text for text in mended.warnings)
    if said or not before.is_reversed_by(after.estimate):
        return None
    return turned_sign(before.estimate, after.estimate, cause)


def _unrecorded_arguments(own: Any, call: Call) -> list[str]:
    """The arguments that a user's subclass adds to ours, and that `call` lacks."""
    listed: Any = MODELS[call.model]
    known = {*_named(listed), *_named(listed.fit), *call.arguments, *call.fit}
    # The first two of the constructor's are the data, under any name.
    return [n for n in [*_named(own)[2:], *_named(own.fit)[1:]] if n not in known]


def _named(function: Any) -> list[str]:
    """Its parameters, without any ``*args`` and ``**kwargs``."""
    parameters = inspect.signature(function).parameters.values()
    return [
        p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def _refit_as(
    kind: Any, results: Results, plan: Plan, remedies: Remedies | None, w: WeightsLike
) -> Any:
    """The refit by the class `kind`, which is the plan's model or a subclass of it.

    The sample's own columns do, unless `w` must be matched to the data as they were
    given, or the fit has time lags or filled gaps.
    """
    old: Sample = results.model.sample
    whole = old.given is not None and bool(old.history or w is not None)
    if old.history and not whole:
        raise InputError(
            "This fit was saved by spatialnl 0.4 or earlier, without the rows that its "
            "time lags start from or the gaps that it filled. So it cannot be "
            "refitted: fit it to the data again first."
        )
    data, rows, chosen = _data(old, whole)
    extra, made = dict(old.extra_weights), []
    if remedies:
        given = data.columns
        data, chosen = _mended(data, rows, chosen, plan, remedies)
        made = list(data.columns.difference(given, sort=False))
        if "ring" in plan.uses and remedies.flaws.ring:
            extra["second"] = remedies.flaws.ring
    call = plan.call
    assert call.formula is not None
    before = plan_of(results).call.arguments
    arguments = _taken(call.arguments, before, kind, MODELS[call.model])
    if old.layout.weights is not None:
        arguments["weights"] = old.layout.weights
    if old.layout.size is not None:
        arguments[kind.size_name] = old.layout.size
    if (w is None and not whole) or (old.align == "position" and _has_ids(w)):
        # That the first W was in the order of the rows says nothing of one with ids.
        arguments |= {"align": "auto"} if "align" in arguments else {}
    if extra:
        arguments["w_extra"] = {name: _again(old, one) for name, one in extra.items()}
    if old.error_weights and "w_error" in call.arguments:
        arguments["w_error"] = _again(old, old.error_weights)
    as_arrays = old.from_arrays and call.formula == old.formula
    source = Source(call.formula, data, old.namespace | {"np": np}, chosen, as_arrays)
    assert old.weights is not None
    if w is None:
        # What this could warn of, the fit has warned of or the remedy means to do.
        with silenced():
            model = kind(source, w=_again(old, old.weights), **arguments)
    else:
        model = kind(source, w=w, **arguments)
    at = pd.Index(rows).get_indexer(model.sample.kept)
    _carry_over(old, model.sample, at, whole)
    method = [call.method] if call.method else []
    with short_products(len(at)):
        fit = model.fit(*method, **_fit_arguments(results, plan, model, at))
    fit.estimate.remedied = list(plan.remedied)
    fit.estimate.remedy_columns = [*results.estimate.remedy_columns, *made]
    return fit


def _has_ids(w: WeightsLike) -> bool:
    if isinstance(w, Mapping):
        return any(map(_has_ids, w.values()))
    ids = None if w is None else read_weights(w).ids
    return ids is not None and not counts_from(ids, 0)


def _data(old: Sample, whole: bool) -> tuple[pd.DataFrame, Array, Array | None]:
    """A frame, the sample's positions in it, and the mask of any subset."""
    if whole:
        assert old.given is not None
        return old.given, old.kept, old.chosen
    data = _with_gaps(old) if old.layout.latent else old.frame
    if old.keyed and old.align not in (*data.columns, *data.index.names):
        data = data.assign(**{str(old.align): old.labels_given[old.kept]})
    return data, np.arange(len(data)), None


def _with_gaps(old: Sample) -> pd.DataFrame:
    """A latent model's frame, without the stand-ins for its missing responses."""
    if old.unobserved is None:
        return old.frame
    response = old.response()
    others = {name for f in old.factors if f is not response for name in f.variables}
    others |= {old.layout.size, *old.layout.columns}
    at = np.where(old.unobserved, -1, np.arange(len(old.frame)))
    lacking = (name for name in response.variables if name not in others)
    return with_columns(
        old.frame, {k: take_or_missing(old.frame[k], at) for k in lacking}
    )


def _mended(
    data: pd.DataFrame,
    rows: Array,
    chosen: Array | None,
    plan: Plan,
    remedies: Remedies,
) -> tuple[pd.DataFrame, Array | None]:
    """With the columns that the plan uses, and without any outliers."""
    made: dict[str, pd.Series] = {}
    if "surface" in plan.uses:
        made |= dict(remedies.surface.items())
    if "degree" in plan.uses:
        made[str(remedies.degree.name)] = remedies.degree
    if "latent" in plan.uses:
        made[plan.latent] = remedies.latent
    place = pd.Index(rows).get_indexer(np.arange(len(data)))
    data = data.assign(**{k: np.append(v, np.nan)[place] for k, v in made.items()})
    if "outliers" in plan.uses:
        chosen = np.ones(len(data), bool) if chosen is None else chosen.copy()
        chosen[rows[remedies.outliers]] = False
    return data, chosen


def _taken(given: Options, before: Options, function: Any, ours: Any) -> Options:
    """The plain values to pass to `function`, which is `ours` or a user's override.

    An override that cannot take one of our arguments sets it itself. So it is asked for
    that one only where the value differs from the first fit's, which `before` has.
    """
    own, usual = (inspect.signature(f).parameters for f in (function, ours))
    takes_any = any(p.kind is p.VAR_KEYWORD for p in own.values())

    def is_passed(name: str, value: Any) -> bool:
        if name in own or name not in usual:
            return name in own
        return takes_any or repr(value) != repr(before.get(name))

    return {
        name: value
        for name, value in given.items()
        if not isinstance(value, Placeholder) and is_passed(name, value)
    }


def _again(old: Sample, weights: Weights) -> Weights | Mapping[Any, Weights]:
    """Matched weights as a model takes them: over the units, or for each period."""
    if not (cells := old.cells):
        return weights
    if weights.common:
        return weights.common
    return {
        cells.periods[cells.period[rows[0]]]: replace(
            weights,
            matrix=block.matrix,
            ids=cells.units[cells.unit[rows]],
            units_given=len(rows),
            new_islands=0,
        )
        for block in blocks_of(weights.matrix)
        for rows in block.rows
    }


def _carry_over(old: Sample, new: Sample, at: Array, whole: bool) -> None:
    """Give the new sample what the old knew of the user's data. `at` maps its rows."""
    if whole:
        rows = np.flatnonzero((at >= 0) & new.counted & old.counted[at])
        shared = [name for name in new.frame if name in old.frame]
        before, now = old.frame[shared].iloc[at[rows]], new.frame[shared].iloc[rows]
        if not np.array_equal(before.to_numpy(), now.to_numpy()):
            raise InputError(
                "The data have been changed since the fit. Fit them again."
            )
        new.abridged = old.abridged
        if old.abridged and old.geometry is not None and (at >= 0).all():
            new.geometry = old.geometry[at]
        return
    if new.history:
        _spread_given(new, old)
    else:
        new.given = None
    new.labels_given, new.kept, new.align = old.labels_given, old.kept[at], old.align
    new.geometry = None if old.geometry is None else old.geometry[at]
    new.dropped = " ".join(filter(None, [old.dropped, new.dropped])) or None


def _spread_given(new: Sample, old: Sample) -> None:
    """Put the rows that `new` was given, which are `old`'s own, among the user's."""
    assert new.given is not None
    at = pd.Index(old.kept).get_indexer(np.arange(len(old.labels_given)))
    if (at < 0).any():
        columns = {k: take_or_missing(v, at) for k, v in new.given.items()}
        new.given = pd.DataFrame(columns, old.labels_given)
        new.chosen = (at >= 0) if new.chosen is None else (at >= 0) & new.chosen[at]
    new.abridged = True


def _fit_arguments(results: Results, plan: Plan, model: Model, at: Array) -> Options:
    """With whatever has a value for each row cut to the rows `at`."""
    listed: Any = MODELS[plan.call.model]
    fit = _taken(plan.call.fit, plan_of(results).call.fit, type(model).fit, listed.fit)
    if isinstance(fit.get("instruments"), np.ndarray):
        fit["instruments"] = fit["instruments"][at]
    if "cov_kwds" in plan.call.fit:
        fit["cov_kwds"] = given = dict(results.cov_kwds)
        if "coords" in given:
            given["coords"] = given["coords"][at]
        if "groups" in given:
            kept = results.estimate.options["cov_kwds"]
            given["groups"] = pd.DataFrame(
                kept["groups"][at], model.index, kept["names"]
            )
    return fit
