"""Hausman's test between fixed and random effects."""

from typing import Any

import numpy as np

from spatialnl.base.settings import Settings
from spatialnl.diagnostics.hypothesis import HypothesisTest, chi_square_test
from spatialnl.exceptions import AccuracyWarning, InputError, warn


def hausman_test(fixed: Any, random: Any) -> HypothesisTest:
    """Hausman's test that the units' effects are unrelated to the regressors.

    A small p-value says that the random-effects fit is biased. It compares the
    coefficients that both fits have, with both covariances at one error variance, in
    the directions in which fixed effects are the less precise.

    Parameters
    ----------
    fixed, random : results
        One model on the same rows, with ``effects="unit"`` or ``"both"``, and with
        ``effects="random"``. Either order will do.

    Examples
    --------
    >>> data, w = snl.datasets.load_st_louis()
    >>> fits = [snl.SAR.from_formula("homicide_rate ~ deprivation", data, w,
    ...                              panel=("county", "period"), effects=effects).fit()
    ...         for effects in ("unit", "random")]
    >>> snl.hausman_test(*fits).pvalue < 0.05
    True
    """
    fixed, random = _in_order(fixed, random)
    names = [n for n in fixed.model.regressors.names if n in random.params.index]
    gap = (fixed.params - random.params)[names].to_numpy()
    loose, tight = (
        fit.cov_params().loc[names, names].to_numpy() for fit in (fixed, random)
    )
    if not names:
        raise InputError("The fits share no regressor that changes within a unit.")
    if any(Settings.of(fit.estimate.options).sandwich for fit in (fixed, random)):
        raise InputError(
            "Hausman's test needs the random-effects fit to be efficient, so both fits "
            'must have cov_type="nonrobust". For a robust version, add each unit\'s '
            "means of the regressors to a clustered fit, and wald_test() them."
        )
    whiten = np.linalg.inv(np.linalg.cholesky(loose * random.scale / fixed.scale))
    gains, axes = np.linalg.eigh(np.eye(len(names)) - whiten @ tight @ whiten.T)
    # Where random effects gain under a hundredth, the difference is mostly noise.
    used = gains > 0.01
    if not used.any():
        message = "Random effects are no more precise here, so keep the fixed ones."
        warn(AccuracyWarning(message))
    statistic = np.sum((axes.T @ whiten @ gap)[used] ** 2 / gains[used])
    null = "effects that are unrelated to the regressors"
    return chi_square_test("Hausman's test", null, "H", statistic, max(used.sum(), 1))


def _in_order(*fits: Any) -> tuple[Any, Any]:
    kinds = [
        fit.model.sample.layout.effects if hasattr(fit, "structure") else None
        for fit in fits
    ]
    if kinds[0] == "random":
        fits, kinds = fits[::-1], kinds[::-1]
    if kinds[0] not in ("unit", "both") or kinds[1] != "random":
        raise InputError(
            'Pass two fits of a panel: one with effects="unit", and one with '
            f'effects="random". These have {kinds[0]!r} and {kinds[1]!r}.'
        )
    fixed, random = fits
    spatial = [{"rho", "lambda"} & {*fit.params.index} for fit in fits]
    same = np.array_equal(np.sort(fixed.model.endog), np.sort(random.model.endog))
    terms = set(fixed.model.regressors.names) <= set(random.params.index)
    extra = set(random.params.index) - set(fixed.model.regressors.own.names)
    if not (same and terms) or spatial[0] != spatial[1]:
        raise InputError(
            "The fits differ in their rows, terms or spatial parts. Fit one model to "
            "one frame, and change only effects=."
        )
    if kinds[0] == "both" and not extra - spatial[1] - set(fixed.params.index):
        raise InputError(
            "The fixed fit has time effects, so the random one needs them too. Add "
            f"C({fixed.model.sample.layout.panel[1]}) to its formula."
        )
    if not Settings.of(fixed.estimate.options).bias_correction:
        message = "The fixed fit lacks the bias correction, so the test may mislead."
        warn(AccuracyWarning(message))
    return fixed, random
