"""Several fits side by side, and the likelihood ratio test between two."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.base.estimate import Estimate
from spatialnl.diagnostics.moran import moran_i
from spatialnl.diagnostics.ols import is_ols, read_ols
from spatialnl.diagnostics.outcome import HypothesisTest, chi_square_test
from spatialnl.exceptions import AccuracyWarning, InputError, warn
from spatialnl.report.tables import Summary, Table, number
from spatialnl.utils.linalg import orthonormal
from spatialnl.utils.types import Align, Array, WeightsLike

_SPATIAL = ("rho", "lambda", "theta")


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


def _check_kinds(results: Sequence[Any]) -> None:
    for fit in results:
        ours = isinstance(getattr(fit, "estimate", None), Estimate)
        if not (is_ols(fit) or (ours and np.ndim(fit.params) == 1)):
            kind = type(getattr(fit, "model", fit)).__name__
            raise InputError(
                "Only fitted models with one set of coefficients, ours or statsmodels' "
                f"OLS, can be compared; got a {kind}."
            )


def _size(fit: Any) -> float:
    """Parameters, the variance included; statsmodels' own AIC leaves it out."""
    return fit.model.rank + 1 if is_ols(fit) else fit.estimate.size


def _same_response(a: Any, b: Any) -> bool:
    y, other = np.sort(a.model.endog), np.sort(b.model.endog)
    return len(y) == len(other) and np.allclose(y, other, rtol=1e-12, atol=0)


def _swept(fit: Any) -> frozenset[Any]:
    """The categories whose effects the likelihood is free of."""
    if is_ols(fit) or not fit.structure.noise.corrects or fit.estimate.variance_ratio:
        return frozenset()
    return frozenset(fit.model.sample.layout.categories)


def _effects_of(fit: Any) -> str:
    given = {} if is_ols(fit) else fit.model.sample.layout.arguments()
    return ", ".join(filter(None, map(given.get, ["effects", "absorb"]))) or "none"


def _moran(fit: Any, spatial: list[Any], w: WeightsLike, align: Align) -> float:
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
    _check_kinds(results)
    names = headings(results, names)
    notes = [
        "Standard errors in parentheses. * p < 0.05, ** p < 0.01, *** p < 0.001.",
        "AIC and BIC count the error variance in every model, OLS included.",
    ]
    if not all(_same_response(results[0], fit) for fit in results):
        notes.append(
            "The fits differ in their rows or response, so AICs do not compare."
        )
        warn(AccuracyWarning(notes[-1]))
    elif len({_swept(fit) for fit in results if hasattr(fit, "llf")}) > 1:
        notes.append(
            "Each likelihood is of what its own fixed effects leave, so AICs do not "
            "compare. Refit with bias_correction=False for that, or cross_validate()."
        )
    spatial = [fit for fit in results if not is_ols(fit)]
    labels = list(dict.fromkeys(n for fit in results for n in fit.model.exog_names))
    labels.sort(key=lambda name: name in _SPATIAL)
    values, texts = {}, {}
    for name, fit in zip(names, results, strict=True):
        values[name], texts[name] = _column(fit, labels, _moran(fit, spatial, w, align))
        notes += [f"{name}: {problem}" for problem in getattr(fit, "warnings", [])]
    frame = pd.DataFrame(values)
    stubs = [stub for label in labels for stub in (label, "")]
    stubs += frame.index[len(stubs) :].tolist()
    rows = [list(row) for row in zip(stubs, *texts.values(), strict=True)]
    if {*(effects := [_effects_of(fit) for fit in results])} != {"none"}:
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
        "AIC": (2 * _size(fit) - 2 * llf, 2),
        "BIC": (np.log(fit.nobs) * _size(fit) - 2 * llf, 2),
        "N": (fit.nobs, 0),
        "Moran's I": (moran, 4),
    }
    for label, (value, decimals) in totals.items():
        values[label + " (fit)" * (label in labels)] = value
        texts.append("" if np.isnan(value) else f"{value:.{decimals}f}   ")
    return pd.Series(values), texts


def lr_test(first: Any, second: Any) -> HypothesisTest:
    """The likelihood ratio test between two nested fits, given in either order.

    The smaller may be statsmodels' OLS. SEM against SDM is the test of a common
    factor. Fits that are not nested are refused.

    Examples
    --------
    >>> sdm = snl.SDM.from_formula("CRIME ~ INC + HOVAL", *columbus).fit()
    >>> round(snl.lr_test(sar, sdm).statistic, 3)
    2.304
    """
    _check_kinds([first, second])
    small, large = sorted([first, second], key=_size)
    for fit in (small, large):
        if not is_ols(fit):
            _check_likelihood(fit)
    if not np.array_equal(small.model.endog, large.model.endog):
        raise InputError(
            "The fits differ in their response, rows or row order. Fit both to the "
            "same frame, with the rows that either one lacks dropped first."
        )
    _check_layouts(small, large)
    df, statistic = _size(large) - _size(small), 2 * (large.llf - small.llf)
    if df < 1 or not _nested(small, large):
        raise InputError(
            "Neither model is a special case of the other, so the ratio has no "
            "chi-square distribution. Compare their AIC with compare()."
        )
    if any("approx" in (getattr(fit, "logdet", None) or "") for fit in (small, large)):
        message = (
            "An approximate log-determinant adds noise to the statistic (see the "
            'summaries). If the verdict is close, refit with logdet="sparse".'
        )
        warn(AccuracyWarning(message))
    null = f"the smaller model ({type(small.model).__name__})"
    return chi_square_test(
        "The likelihood ratio test", null, "LR", max(statistic, 0), df
    )


def _check_likelihood(fit: Any) -> None:
    if fit.estimate.method not in ("ML", "OLS") or fit.model.options.get("neurons"):
        raise InputError(
            f"The ratio is not chi-square for {type(fit.model).__name__} fitted by "
            f"{fit.estimate.method}. Use its own tests, such as term_tests()."
        )


def _check_layouts(small: Any, large: Any) -> None:
    roots = [None if is_ols(f) else f.model.sample.root for f in (small, large)]
    if not np.array_equal(*roots):  # type: ignore[arg-type]
        raise InputError("The fits differ in their case weights. Give both the same.")
    if _effects_of(small) != _effects_of(large) or _swept(small) != _swept(large):
        raise InputError(
            "The fits differ in their effects or bias correction, so the ratio has no "
            "chi-square distribution. Give both the same; to choose between fixed and "
            "random effects, use hausman_test()."
        )


def _spans(basis: Array, x: Array) -> bool:
    left = np.linalg.norm(x - basis @ (basis.T @ x), axis=0)
    return bool(np.all(left <= 1e-7 * np.linalg.norm(x, axis=0)))


def _dependence(fit: Any) -> dict[str, Any]:
    """The weights behind each spatial parameter."""
    if is_ols(fit):
        return {}
    errors = fit.structure.process.errors
    found = {"rho": fit.model.sample.w} if fit.structure.lag.index.size else {}
    if errors:
        found["theta" if errors.moving_average else "lambda"] = errors.w
    return found


def _nested(small: Any, large: Any) -> bool:
    inner, outer = _dependence(small), _dependence(large)
    x, left = small.model.exog, large.model.exog
    dists = [getattr(fit, "dist", "normal") for fit in (small, large)]
    if "lambda" in inner and "lambda" not in outer and "rho" not in inner:
        # Multiplied out, spatial errors are a lag with Durbin terms.
        inner, effects = {"rho": inner["lambda"]}, small.model.sample.effects
        if effects and (effects.random or not effects.closed_under(inner["rho"])):
            return False
        varying = np.ptp(x, axis=0) > 0
        x = np.hstack([x, inner["rho"] @ x[:, varying]])
    shared = all(
        name in outer and not (w != outer[name]).nnz for name, w in inner.items()
    )
    if not is_ols(large) and large.model.sample.fixed_effects:
        x, left = map(large.structure.noise.having(None), (x, left))
    return shared and dists[0] == dists[1] and _spans(orthonormal(left), x)
