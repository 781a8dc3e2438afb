"""The warnings and notes that any model's estimate gets, whatever its estimator."""

from spatialnl import checks
from spatialnl.base.estimate import Estimate
from spatialnl.base.protocols import (
    Model,
)
from spatialnl.base.settings import Settings
from spatialnl.checks.persistence import stability_problems
from spatialnl.design.cautions import absorbed_weights, many_dummies
from spatialnl.design.panel.typed_lags import typed_time_lags
from spatialnl.design.sample import Sample
from spatialnl.diagnostics.leftover import barely_told_apart
from spatialnl.diagnostics.sign import turned_by_errors
from spatialnl.exceptions import (
    AlignmentWarning,
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    SpatialWarning,
    StabilityWarning,
)
from spatialnl.parts.structure import Structure
from spatialnl.utils.types import Array

#: After one of these, a fit is known not to be valid.
_IRREGULAR = BoundaryWarning, ConvergenceWarning, StabilityWarning


def add_to(estimate: Estimate, model: Model) -> None:
    """In the order in which the summary shows them."""
    fitted = model.structure(model.endog, estimate)
    errors, lagged = fitted.process.errors, bool(fitted.lag_terms.current.terms)
    regressors, sample = model.regressors, model.sample
    if lagged:
        _on_the_lag(estimate, model)
    if (lagged or errors) and estimate.llf is not None:
        estimate.problems += many_dummies(regressors)
    if sample.fixed_effects:
        _on_the_correction(estimate, model)
    if errors and lagged and not errors.moving_average:
        _on_lag_and_errors(estimate, model, fitted)
    if errors and not (lagged and errors.w is sample.w):
        name = model.param_names[-1]
        estimate.problems += absorbed_weights(regressors, errors.w, name)
    if model.timeline:
        estimate.problems += stability_problems(fitted)
    estimate.problems += typed_time_lags(regressors, sample, model.endog)
    estimate.problems += checks.run(_answer(estimate, model, fitted))


def edited_weights(model: Model) -> list[SpatialWarning]:
    """A warning for each of its copies of W that was changed, as if to refit."""
    problems: list[SpatialWarning] = []
    for name in ("w", "w_error"):
        own = getattr(model.sample, name)
        if name in vars(model) and (getattr(model, name) != own).nnz:
            message = (
                f"model.{name} was edited, but it is a copy, and this fit has the "
                "weights that the model was built with. Build a new model with "
                f"{name}=model.{name}."
            )
            problems.append(AlignmentWarning(message))
    return problems


def _answer(estimate: Estimate, model: Model, fitted: Structure) -> checks.Answer:
    """The fit as the checks see it."""
    how = Settings.of(estimate.options)
    has_rich_lag = len(fitted.lag_terms.current.index) > 1
    by_likelihood = estimate.llf is not None or model.timeline is not None
    return checks.Answer(
        model.endog_names,
        model.endog[model.sample.counted],
        is_regular=not any(isinstance(p, _IRREGULAR) for p in estimate.problems),
        structure=fitted,
        names=model.param_names,
        is_sandwich=how.sandwich,
        groupings=_groupings(how, model.sample),
        starts_from_sar=has_rich_lag and by_likelihood,
    )


def _groupings(how: Settings, sample: Sample) -> dict[str, Array]:
    """Each row's clusters, or under Driscoll-Kraay its period."""
    given = how.cov_kwds or {}
    if "maxlags" in given and sample.cells:
        return {"periods": sample.cells.period}
    if "groups" not in given:
        return {}
    names = given["names"]
    if len(set(names)) < len(names):
        names = ["the first grouping", "the second grouping"]
    pairs = zip(names, given["groups"].T, strict=True)
    return {f"clusters of {name}": codes for name, codes in pairs}


def _on_the_lag(estimate: Estimate, model: Model) -> None:
    sample = model.sample
    weights = {f"rho_{name}": w.matrix for name, w in sample.extra_weights.items()}
    for name, w in ({"the lag": sample.w} | weights).items():
        estimate.problems += absorbed_weights(model.regressors, w, name)


def _on_lag_and_errors(estimate: Estimate, model: Model, fitted: Structure) -> None:
    doubt = barely_told_apart(fitted)
    if doubt and model.options.get("spatial_errors"):
        estimate.problems.append(IdentificationWarning(doubt))
    elif doubt:
        estimate.notes.append(doubt)
    if turned := turned_by_errors(fitted):
        estimate.problems.append(IdentificationWarning(turned))


def _on_the_correction(estimate: Estimate, model: Model) -> None:
    if not estimate.is_spatial_likelihood:
        return
    gls = model.gls(Settings.of(estimate.options))
    if not gls.corrected:
        estimate.notes.append(
            "The effects are fitted as dummies, without the bias correction, so "
            "the error variance and the standard errors are too small: the incidental "
            "parameters problem."
        )
    elif gls.traces.probes:
        estimate.notes.append(
            f"The correction for the effects rests on {gls.traces.probes} fixed probes."
        )
