"""Several fits side by side."""

import inspect
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.base.protocols import (
    has_structure,
)
from spatialnl.comparison import comparable, glm
from spatialnl.comparison.comparable import (
    AnyFit,
    Comparable,
    check_kinds,
    differ_in,
    is_latent,
    is_statsmodels,
)
from spatialnl.comparison.likelihood_ratio import parameter_count
from spatialnl.comparison.rows import (
    MEAN_SLOPE,
    Entries,
    Style,
    coefficients,
    estimate_rows,
    impacts_of_kind,
    plain,
    specification_rows,
    without_bases,
)
from spatialnl.diagnostics.moran import moran_i
from spatialnl.diagnostics.ols import read_ols
from spatialnl.exceptions import (
    AccuracyWarning,
    DroppedWarning,
    EquilibriumError,
    InputError,
    warn,
)
from spatialnl.postestimation.impacts import KINDS
from spatialnl.report.tables import Summary, Table
from spatialnl.utils.arguments import check_between, check_choice, check_count, examples
from spatialnl.utils.status import watched
from spatialnl.utils.types import Align, WeightsLike

_SPATIAL = ("rho", "kappa", "tau", "eta", "lambda", "theta", MEAN_SLOPE)
_DECIMALS = {"Log-likelihood": 2, "AIC": 2, "BIC": 2, "N": 0, "Moran's I": 4}


class Comparison(Summary):
    """The table that :func:`compare` makes.

    It prints as text, renders in a notebook, and has ``as_text()``, ``as_html()``,
    ``as_latex()``, ``as_csv()`` and ``to_frame()``.

    Examples
    --------
    >>> snl.compare(sar).as_latex().startswith("\\\\begin{center}")
    True
    """

    def __init__(self, frame: pd.DataFrame, table: Table, notes: list[str]) -> None:
        super().__init__("Model Comparison", [table], notes)
        self._frame = frame

    def to_frame(self) -> pd.DataFrame:
        """The numbers, a column for each model. Rows ending in " (se)" are errors.

        It has every coefficient, shown or not, and any impacts as "x (direct)".
        """
        return self._frame.copy()


def _moran(
    fit: Comparable, spatial: list[Comparable], w: WeightsLike, align: Align
) -> float:
    if is_latent(fit) or glm.is_glm(fit):
        return np.nan
    if has_structure(fit):
        return moran_i(fit.structure.standardized, fit.model.sample.w)
    if w is not None:
        ols = read_ols(fit, w, align, None)
        return moran_i(ols.resid, ols.w)
    for other in spatial:
        if np.array_equal(other.model.endog, fit.model.endog):
            return moran_i(np.asarray(fit.resid), other.model.sample.w)
    return np.nan


def headings(results: Sequence[AnyFit], names: Sequence[str] | None) -> Sequence[str]:
    """The user's names for the fits, or else those of their models."""
    if names is None:
        kinds = [type(fit.model).__name__ for fit in results]
        return [
            k if kinds.count(k) == 1 else f"{k} ({i})" for i, k in enumerate(kinds, 1)
        ]
    if len(set(names)) != len(results):
        raise InputError(f"names must be {len(results)} different headings.")
    return names


@watched
def compare(
    *results: Any,
    names: Sequence[str] | None = None,
    w: WeightsLike = None,
    align: Align = "auto",
    impacts: bool | Mapping[str, Any] = False,
    rows: Sequence[str] | Mapping[str, str] | None = None,
    basis: bool = False,
    decimals: int | None = None,
    stars: Sequence[float] = (0.05, 0.01, 0.001),
) -> Comparison:
    """Set fits side by side, with AIC on one footing and the residuals' Moran's I.

    Parameters
    ----------
    *results
        Our results, or those of statsmodels' OLS, Probit, Logit, Poisson or GLM.
    names : sequence of str, optional
        The headings. By default the names of the models.
    w : optional
        Weights for the OLS fits' Moran's I. By default they borrow those of a
        spatial fit to the same rows.
    align
        How to match `w`, as for the models.
    impacts : bool or dict
        Whether to add the average direct, indirect and total impacts. A dict holds
        arguments for each fit's ``impacts()``, such as ``{"horizon": "long"}``.
    rows : list or dict, optional
        The coefficients and variables to show, in order. A dict also renames them.
    basis : bool
        Whether to list the coefficients of penalised and long spline bases. By default
        a spline has one row, with its effective degrees of freedom and its test.
    decimals : int, optional
        Of the estimates and errors. By default four, or more for a small number.
    stars : sequence of float
        Up to three levels of significance, each of which earns a star.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> ols = smf.ols("CRIME ~ INC + HOVAL", columbus.data).fit()
    >>> snl.compare(ols, sar).to_frame().loc["AIC"].round(2).to_dict()
    {'OLS': 382.75, 'SAR': 376.34}
    """
    if not results:
        raise InputError("Pass the fitted results to compare.")
    check_kinds(results, takes_glm=True)
    names, style = headings(results, names), _read_style(decimals, stars)
    options = _read_impacts(impacts)
    every = [coefficients(fit) for fit in results]
    shown = every if basis else [without_bases(fit) for fit in results]
    by_kind = {} if options is None else _impact_panels(results, names, options)
    panels = {"": shown} | by_kind
    chosen = _read_rows(rows, [c for columns in panels.values() for c in columns])
    _warn_of_hidden_impacts(chosen, _labels(by_kind.get("total", [])))
    spatial = [fit for fit in results if not is_statsmodels(fit)]
    totals = pd.DataFrame([_totals(f, _moran(f, spatial, w, align)) for f in results])

    blocks = []
    for kind, columns in panels.items():
        labels = chosen or {label: label for label in _labels(columns)}
        block = estimate_rows(columns, labels, style)
        if kind and block:
            heading = [f"{kind.capitalize()} impacts", *[""] * len(results)]
            block = [heading, *([f"  {label}", *cells] for label, *cells in block)]
        blocks.append(block)
    blocks.append(_total_rows(totals) + specification_rows(results))
    rules = np.cumsum([len(block) for block in blocks[:-1]]).tolist()
    table = Table(["", *names], sum(blocks, []), tuple(rules), starred=True)

    notes = [style.legend(), *_likelihood_notes(results), *_spline_notes(shown)]
    if options is not None:
        notes.append(_impacts_note(spatial, options.get("horizon", 0)))
    notes += _glm_notes(results, names, has_impacts=options is not None)
    for name, fit in zip(names, results, strict=True):
        notes += [f"{name}: {problem}" for problem in getattr(fit, "warnings", [])]
    frame = _numbers({"": every} | by_kind, totals).set_axis(names, axis=1)
    return Comparison(frame, table, notes)


def _read_style(decimals: int | None, stars: Sequence[float]) -> Style:
    if np.ndim(stars) != 1 or len(stars) > 3:
        raise InputError("stars must list up to three levels, as in (0.1, 0.05, 0.01).")
    levels = sorted((check_between("stars", p, 0, 1) for p in stars), reverse=True)
    return Style(
        None if decimals is None else check_count("decimals", decimals, 0), levels
    )


def _read_impacts(impacts: Any) -> Mapping[str, Any] | None:
    """The arguments for each fit's ``impacts()``, or None if none are wanted."""
    if isinstance(impacts, Mapping):
        return impacts
    check_choice("impacts, if it is not a dict,", impacts, [False, True])
    return {} if impacts else None


def _impact_panels(
    results: Sequence[Comparable], names: Sequence[str], options: Mapping[str, Any]
) -> dict[str, list[Entries]]:
    tables = [
        None if is_statsmodels(fit) else _impacts_frame(fit, name, options)
        for name, fit in zip(names, results, strict=True)
    ]
    return {kind: [impacts_of_kind(table, kind) for table in tables] for kind in KINDS}


def _impacts_frame(
    fit: Comparable, name: str, options: Mapping[str, Any]
) -> pd.DataFrame:
    """One fit's average impacts. A static fit has the same at every horizon."""
    taken = inspect.signature(fit.impacts).parameters
    if "horizon" not in taken and not fit.model.sample.layout.lags:
        options = {k: v for k, v in options.items() if k != "horizon"}
    if unknown := [k for k in options if k not in taken]:
        raise InputError(
            f"In {name!r}: impacts() has no argument {examples(unknown)}. It takes "
            f"{examples(taken)}."
        )
    try:
        return fit.impacts(**options).summary_frame()
    except EquilibriumError as error:
        raise EquilibriumError(f"In {name!r}: {error}") from None


def _warn_of_hidden_impacts(chosen: Collection[str], variables: Sequence[str]) -> None:
    """A term such as np.log(x) has its impacts under x, which `rows` may not list."""
    terms = [t for t in chosen if t not in variables and not t.startswith("rho")]
    hidden = [
        v
        for v in variables
        if v not in chosen
        and any(re.search(rf"(?<![\w.]){re.escape(v)}(?![\w.])", t) for t in terms)
    ]
    if hidden:
        message = (
            f"rows= leaves out the impacts of {examples(hidden)}, which are listed by "
            "variable and not by term. Add those names to rows; or, for the impacts of "
            'the terms themselves, such as elasticities, pass impacts={"by": "column"}.'
        )
        warn(DroppedWarning(message))


def _labels(columns: Sequence[Entries]) -> list[str]:
    """Those of all the fits, with the spatial parameters last."""
    labels = dict.fromkeys(label for column in columns for label in column)
    return sorted(labels, key=lambda k: k in _SPATIAL or k[:4] in ("rho:", "rho_"))


def _read_rows(rows: Any, columns: Sequence[Entries]) -> dict[str, str]:
    """The label to show for each row that was asked for."""
    rows = [rows] if isinstance(rows, str) else () if rows is None else rows
    for label in rows:
        check_choice("Each of rows", label, _labels(columns))
    return {k: str(rows[k]) if isinstance(rows, Mapping) else k for k in rows}


def _totals(fit: Comparable, moran: float) -> dict[str, float]:
    if glm.is_glm(fit):
        llf, count = glm.log_likelihood(fit), glm.parameter_count(fit)
    else:
        llf, count = getattr(fit, "llf", np.nan), parameter_count(fit)
    return {
        "Log-likelihood": llf,
        "AIC": 2 * count - 2 * llf,
        "BIC": np.log(fit.nobs) * count - 2 * llf,
        "N": fit.nobs,
        "Moran's I": moran,
    }


def _total_rows(totals: pd.DataFrame) -> list[list[str]]:
    return [
        [label, *("" if np.isnan(v) else plain(f"{v:.{decimals}f}") for v in values)]
        for label, decimals in _DECIMALS.items()
        if (values := totals[label]).notna().any()
    ]


def _numbers(panels: Mapping[str, list[Entries]], totals: pd.DataFrame) -> pd.DataFrame:
    rows: dict[str, Any] = {}
    for kind, columns in panels.items():
        for label in _labels(columns):
            entries = [column.get(label, (np.nan,) * 3) for column in columns]
            name = f"{label} ({kind})" if kind else label
            rows[name], rows[f"{name} (se)"], _ = zip(*entries, strict=True)
    for label, values in totals.items():
        rows[f"{label} (fit)" if label in rows else label] = values.tolist()
    return pd.DataFrame(list(rows.values()), list(rows), dtype=float)


def _likelihood_notes(results: Sequence[Comparable]) -> list[str]:
    """What AIC counts; and why the fits' do not compare, if so."""
    notes = ["AIC and BIC count any estimated error variance, that of OLS included."]
    fits = [fit for fit in results if hasattr(fit, "llf")]
    if differ_in(fits, comparable.ROWS, comparable.NEIGHBOURS):
        notes.append(
            "The fits differ in their rows or response, so AICs do not compare."
        )
        warn(AccuracyWarning(notes[-1]))
    elif differ_in(fits, comparable.MEASURE):
        notes.append(
            "Some likelihoods are densities where others are probabilities, so AICs do "
            "not compare. Use cross_validate()."
        )
        warn(AccuracyWarning(notes[-1]))
    elif differ_in(fits, comparable.SWEPT):
        notes.append(
            "Each likelihood is of what its own fixed effects leave, so AICs do not "
            "compare. Refit with bias_correction=False for that, or cross_validate()."
        )
    return notes


def _glm_notes(
    results: Sequence[Any], names: Sequence[str], *, has_impacts: bool
) -> list[str]:
    """What keeps a GLM's column from being read beside the latent models'."""
    links = {fit.model.family.link for fit in results if is_latent(fit)}
    notes = []
    for name, fit in zip(names, results, strict=True):
        if not glm.is_glm(fit):
            continue
        if links - {link := glm.link_name(fit)}:
            notes.append(
                f"{name} has the {link} link, so its coefficients are on another scale."
            )
        if np.isnan(glm.log_likelihood(fit)):
            notes.append(f"{name} has weights or a quasi-likelihood, and so no AIC.")
        if has_impacts:
            notes.append(
                f"{name} has no impacts here. Call its get_margeff(), or fit one of "
                "our models with lag=False."
            )
    return notes


def _spline_notes(columns: Sequence[Entries]) -> list[str]:
    if all(error is not None for column in columns for _, error, _ in column.values()):
        return []
    return [
        "A spline has its effective degrees of freedom (edf), and the stars of its "
        "joint test."
    ]


def _impacts_note(fits: Sequence[Comparable], horizon: int | str) -> str:
    layouts = [fit.model.sample.layout for fit in fits]
    if not any(layout.dynamic or layout.lags for layout in layouts):
        when = ""
    elif horizon == "long":
        when = ", in the long run"
    else:
        when = f", at a horizon of {horizon}"
    return (
        f"Impacts are means over the rows{when}. Their stars agree with the intervals "
        "of impacts(), which may be skewed."
    )
