"""Several fits side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.comparison.likelihood_ratio import (
    check_kinds,
    effects_of,
    is_latent,
    parameter_count,
    same_measure,
    swept_categories,
)
from spatialnl.diagnostics.moran import moran_i
from spatialnl.diagnostics.ols import is_ols, read_ols
from spatialnl.exceptions import AccuracyWarning, InputError, warn
from spatialnl.report.tables import Summary, Table, number
from spatialnl.utils.types import Align, WeightsLike

_SPATIAL = ("rho", "tau", "eta", "lambda", "theta")


class Comparison(Summary):
    """The table that :func:`compare` makes.

    It prints as text, renders in a notebook, and has ``as_text()``, ``as_html()``,
    ``as_latex()`` and ``to_frame()``.

    Examples
    --------
    >>> snl.compare(sar).as_latex().startswith("\\\\begin{center}")
    True
    """

    def __init__(self, frame: pd.DataFrame, table: Table, notes: list[str]) -> None:
        super().__init__("Model Comparison", [table], notes)
        self._frame = frame

    def to_frame(self) -> pd.DataFrame:
        """The numbers, a column for each model. Rows ending in " (se)" are errors."""
        return self._frame.copy()


def _same_response(a: Any, b: Any) -> bool:
    y, other = np.sort(a.model.endog), np.sort(b.model.endog)
    return len(y) == len(other) and np.allclose(y, other, 1e-12, 0, equal_nan=True)


def _moran(fit: Any, spatial: list[Any], w: WeightsLike, align: Align) -> float:
    if is_latent(fit):
        return np.nan
    if not is_ols(fit):
        return moran_i(fit.structure.standardized, fit.model.sample.w)
    if w is not None:
        ols = read_ols(fit, w, align, None)
        return moran_i(ols.resid, ols.w)
    for other in spatial:
        if np.array_equal(other.model.endog, fit.model.endog):
            return moran_i(np.asarray(fit.resid), other.model.sample.w)
    return np.nan


def headings(results: Sequence[Any], names: Sequence[str] | None) -> Sequence[str]:
    """The user's names for the fits, or else those of their models."""
    if names is None:
        kinds = [type(fit.model).__name__ for fit in results]
        return [
            k if kinds.count(k) == 1 else f"{k} ({i})" for i, k in enumerate(kinds, 1)
        ]
    if len(set(names)) != len(results):
        raise InputError(f"names must be {len(results)} different headings.")
    return names


def compare(
    *results: Any,
    names: Sequence[str] | None = None,
    w: WeightsLike = None,
    align: Align = "auto",
) -> Comparison:
    """Set fits side by side, with AIC on one footing and the residuals' Moran's I.

    Parameters
    ----------
    *results
        Our results, or those of statsmodels' OLS.
    names : sequence of str, optional
        The headings. By default the names of the models.
    w : optional
        Weights for the OLS fits' Moran's I. By default they borrow those of a
        spatial fit to the same rows.
    align
        How to match `w`, as for the models.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> ols = smf.ols("CRIME ~ INC + HOVAL", columbus.data).fit()
    >>> snl.compare(ols, sar).to_frame().loc["AIC"].round(2).to_dict()
    {'OLS': 382.75, 'SAR': 376.34}
    """
    if not results:
        raise InputError("Pass the fitted results to compare.")
    check_kinds(results)
    names = headings(results, names)
    notes = [
        "Standard errors in parentheses. * p < 0.05, ** p < 0.01, *** p < 0.001.",
        "AIC and BIC count any estimated error variance, that of OLS included.",
    ]
    if not all(_same_response(results[0], fit) for fit in results):
        notes.append(
            "The fits differ in their rows or response, so AICs do not compare."
        )
        warn(AccuracyWarning(notes[-1]))
    elif not same_measure(results):
        notes.append(
            "Some likelihoods are densities where others are probabilities, so AICs do "
            "not compare. Use cross_validate()."
        )
        warn(AccuracyWarning(notes[-1]))
    elif len({swept_categories(fit) for fit in results if hasattr(fit, "llf")}) > 1:
        notes.append(
            "Each likelihood is of what its own fixed effects leave, so AICs do not "
            "compare. Refit with bias_correction=False for that, or cross_validate()."
        )
    spatial = [fit for fit in results if not is_ols(fit)]
    labels = list(dict.fromkeys(n for fit in results for n in fit.model.exog_names))
    labels.sort(key=lambda name: name in _SPATIAL or name[:4] in ("rho:", "rho_"))
    values, texts = {}, {}
    for name, fit in zip(names, results, strict=True):
        values[name], texts[name] = _column(fit, labels, _moran(fit, spatial, w, align))
        notes += [f"{name}: {problem}" for problem in getattr(fit, "warnings", [])]
    frame = pd.DataFrame(values)
    stubs = [stub for label in labels for stub in (label, "")]
    stubs += frame.index[len(stubs) :].tolist()
    rows = [list(row) for row in zip(stubs, *texts.values(), strict=True)]
    if {*(effects := [effects_of(fit) for fit in results])} != {"none"}:
        rows.append(["Effects", *(f"{text}   " for text in effects)])
    return Comparison(frame, Table(["", *names], rows), notes)


def _column(fit: Any, labels: list[str], moran: float) -> tuple[pd.Series, list[str]]:
    parts = np.column_stack([fit.params, fit.bse, fit.pvalues])
    known = dict(zip(fit.model.exog_names, parts, strict=True))
    values: dict[str, float] = {}
    texts = []
    for label in labels:
        estimate, error, pvalue = known.get(label, [np.nan] * 3)
        values |= {label: estimate, f"{label} (se)": error}
        stars = "*" * sum(pvalue < level for level in (0.05, 0.01, 0.001))
        shown = [f"{number(estimate)}{stars:3}", f"({number(error)})  "]
        texts += shown if label in known else ["", ""]
    llf = getattr(fit, "llf", np.nan)
    totals = {
        "Log-likelihood": (llf, 2),
        "AIC": (2 * parameter_count(fit) - 2 * llf, 2),
        "BIC": (np.log(fit.nobs) * parameter_count(fit) - 2 * llf, 2),
        "N": (fit.nobs, 0),
        "Moran's I": (moran, 4),
    }
    for label, (value, decimals) in totals.items():
        values[f"{label} (fit)" if label in labels else label] = value
        texts.append("" if np.isnan(value) else f"{value:.{decimals}f}   ")
    return pd.Series(values), texts
