"""The likelihood ratio test, and whether one fit is nested in another."""

from typing import Any

import numpy as np

from spatialnl.base.protocols import (
    has_structure,
)
from spatialnl.comparison import comparable
from spatialnl.comparison.comparable import (
    Comparable,
    check_kinds,
    is_latent,
    require_same,
)
from spatialnl.diagnostics.hypothesis import HypothesisTest, chi_square_test
from spatialnl.diagnostics.ols import is_ols
from spatialnl.exceptions import AccuracyWarning, InputError, warn
from spatialnl.utils.linalg import orthonormal
from spatialnl.utils.status import watched
from spatialnl.utils.types import Array, Sparse


def parameter_count(fit: Comparable) -> float:
    """Parameters, the variance included; statsmodels' own AIC leaves it out."""
    return fit.model.rank + 1 if is_ols(fit) else fit.estimate.size


@watched
def lr_test(first: Any, second: Any) -> HypothesisTest:
    """The likelihood ratio test between two nested fits, given in either order.

    The smaller may be statsmodels' OLS. SEM against SDM is the test of a common
    factor. Fits that are not nested, or that count different rows, are refused.

    Examples
    --------
    >>> sdm = snl.SDM.from_formula("CRIME ~ INC + HOVAL", *columbus).fit()
    >>> round(snl.lr_test(sar, sdm).statistic, 3)
    2.304
    """
    check_kinds([first, second])
    small, large = sorted([first, second], key=parameter_count)
    for fit in (small, large):
        if not is_ols(fit):
            _check_likelihood(fit)
    fits = small, large
    require_same(fits, comparable.ROWS, comparable.ROW_ORDER, comparable.NEIGHBOURS)
    _check_families(small, large)
    require_same(fits, comparable.CASE_WEIGHTS, comparable.EFFECTS, comparable.SWEPT)
    df, statistic = (
        parameter_count(large) - parameter_count(small),
        2 * (large.llf - small.llf),
    )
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


def _check_likelihood(fit: Comparable) -> None:
    if not fit.estimate.is_plain_maximum or fit.model.options.get("neurons"):
        raise InputError(
            f"The ratio is not chi-square for {type(fit.model).__name__} fitted by "
            f"{fit.estimate.method}. Use its own tests, such as term_tests()."
        )


def _check_families(small: Any, large: Any) -> None:
    if not (is_latent(small) or is_latent(large)):
        return
    a, b = small.model, large.model
    if not (is_latent(small) and is_latent(large) and a.family == b.family):
        raise InputError(
            f"{type(a).__name__} and {type(b).__name__} see the response in different "
            "ways, so neither is a special case of the other. Give both one class and "
            "the same limits, with lag=False for no spatial term; or cross_validate()."
        )
    if not np.array_equal(a.size, b.size):
        raise InputError(f"The fits differ in their {a.size_name}. Give both the same.")


def _spans(basis: Array, x: Array) -> bool:
    left = np.linalg.norm(x - basis @ (basis.T @ x), axis=0)
    return bool(np.all(left <= 1e-7 * np.linalg.norm(x, axis=0)))


def _dependence(fit: Comparable) -> dict[str, Sparse]:
    """The weights behind each spatial parameter."""
    if is_ols(fit):
        return {}
    if not has_structure(fit):
        return dict.fromkeys(
            fit.params.index[fit.model.exog.shape[1] :], fit.model.sample.w
        )
    errors = fit.structure.process.errors
    terms, names = fit.structure.lag_terms.terms, fit.model.param_names
    found = {names[term.index[0]]: term.operator for term in terms}
    if term := fit.structure.lag_terms.aggregated:
        # kappa takes the name of its form, as a soft maximum is no case of CES.
        form = fit.model.options["aggregate"]
        own = [f"{form} {n}" if n == "kappa" else n for n in term.aggregate.names]
        found |= dict.fromkeys(own, term.operator)
    if errors:
        found["theta" if errors.moving_average else "lambda"] = errors.w
    return found


def _modifiers(fit: Comparable) -> Array:
    """The columns that its rho varies with."""
    rho_by = fit.model.rho_by if has_structure(fit) else None
    return rho_by.matrix if rho_by else np.ones((len(fit.model.endog), 1))


def _nested(small: Comparable, large: Comparable) -> bool:
    inner, outer = _dependence(small), _dependence(large)
    x, left = small.model.exog, large.model.exog
    dists = [getattr(fit, "dist", "normal") for fit in (small, large)]
    if [*inner] == ["lambda"] and "lambda" not in outer:
        # Multiplied out, spatial errors are a lag with Durbin terms.
        inner, effects = {"rho": inner["lambda"]}, small.model.sample.effects
        if effects and (effects.random or not effects.closed_under(inner["rho"])):
            return False
        varying = np.ptp(x, axis=0) > 0
        x = np.hstack([x, inner["rho"] @ x[:, varying]])
    shared = all(
        name in outer and not (w != outer[name]).nnz for name, w in inner.items()
    )
    if shared and "rho" not in inner and any(n.endswith(" kappa") for n in outer):
        raise InputError(
            "Without a lag kappa is not identified, so the ratio has no chi-square "
            "distribution. Test the lag with the mean, or with quantiles."
        )
    if shared:
        shared = _spans(orthonormal(_modifiers(large)), _modifiers(small))
    if has_structure(large) and large.model.sample.fixed_effects:
        x, left = map(large.structure.gls.with_errors(None), (x, left))
    return shared and dists[0] == dists[1] and _spans(orthonormal(left), x)
