"""Hausman's tests: the entry to both, and that between fixed and random effects."""

from typing import Any

import numpy as np

from spatialnl.base.protocols import (
    Results,
    has_structure,
)
from spatialnl.base.settings import Settings
from spatialnl.comparison import comparable
from spatialnl.comparison.agreement import agreement_test, is_instrumented
from spatialnl.comparison.comparable import require_same
from spatialnl.diagnostics.hypothesis import HypothesisTest, chi_square_test
from spatialnl.exceptions import AccuracyWarning, InputError, warn
from spatialnl.utils.arguments import check_count
from spatialnl.utils.status import watched
from spatialnl.utils.types import Seed


@watched
def hausman_test(
    fixed: Any,
    random: Any,
    *,
    reps: int = 99,
    seed: Seed = None,
    n_jobs: int | None = None,
) -> HypothesisTest:
    """Hausman's test that an efficient fit agrees with one that assumes less.

    For fixed against random effects, a small p-value says that the units' effects are
    related to the regressors, so that the random-effects fit is biased. It compares the
    coefficients that both fits have, with both covariances at one error variance, in
    the directions in which fixed effects are the less precise.

    For a likelihood against instruments, a small p-value says that the likelihood's lag
    is biased, as by errors that neighbours share, or else that both are. It compares
    the coefficients of a linear lag, jointly if there are several, and is robust or
    clustered if either fit is. For NonlinearSAR against YatchewSAR it compares the mean
    slope of f over the rows, by a wild bootstrap from the likelihood's fit. The test's
    ``estimate`` is the likelihood's value less the instruments'.

    Parameters
    ----------
    fixed, random : results
        One model on the same rows, in either order: with ``effects="unit"`` or
        ``"both"``, and with ``effects="random"``; or by ``"ml"``, and by ``"2sls"`` or
        ``"gmm"``; or as NonlinearSAR and as YatchewSAR.
    reps : int
        The draws of that bootstrap, each of which refits both models.
    seed : int or Generator, optional
        For those draws.
    n_jobs : int, optional
        Workers, as in joblib. The answer does not depend on it.

    Examples
    --------
    >>> data, w = snl.datasets.load_st_louis()
    >>> fits = [snl.SAR.from_formula("homicide_rate ~ deprivation", data, w,
    ...                              panel=("county", "period"), effects=effects).fit()
    ...         for effects in ("unit", "random")]
    >>> snl.hausman_test(*fits).pvalue < 0.05
    True
    >>> model = snl.SAR.from_formula("CRIME ~ INC + HOVAL", *columbus)
    >>> snl.hausman_test(model.fit("ml"), model.fit("2sls")).pvalue < 0.05
    False
    """
    reps = check_count("reps", reps, 2)
    if "random" not in (_effects(fixed), _effects(random)):
        if is_instrumented(random):
            return agreement_test(fixed, random, reps, seed, n_jobs)
        if is_instrumented(fixed):
            return agreement_test(random, fixed, reps, seed, n_jobs)
    return _effects_test(*_in_order(fixed, random))


def _effects(fit: object) -> str | None:
    return fit.model.sample.layout.effects if has_structure(fit) else None


def _effects_test(fixed: Results, random: Results) -> HypothesisTest:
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
    df = max(int(used.sum()), 1)
    return chi_square_test("Hausman's test", null, "H", statistic, df)


def _in_order(*fits: Results) -> tuple[Results, Results]:
    kinds = [_effects(fit) for fit in fits]
    if kinds[0] == "random":
        fits, kinds = fits[::-1], kinds[::-1]
    if kinds[0] not in ("unit", "both") or kinds[1] != "random":
        found = f" These have {kinds[0]!r} and {kinds[1]!r}." if any(kinds) else ""
        raise InputError(
            'Pass two fits of a panel: one with effects="unit", and one with '
            f'effects="random".{found} Or pass one model fitted by "ml", and by "2sls" '
            'or "gmm". To test SEM\'s specification, use lr_test() against SDM.'
        )
    fixed, random = fits
    require_same(
        fits, comparable.ROWS, comparable.W, comparable.CASE_WEIGHTS, comparable.COLUMNS
    )
    spatial = [{*fit.params.index[fit.model.exog.shape[1] :]} for fit in fits]
    terms = set(fixed.model.regressors.names) <= set(random.params.index)
    extra = set(random.params.index) - set(fixed.model.regressors.own.names)
    if not terms or spatial[0] != spatial[1]:
        raise InputError(
            "The fits differ in their terms or spatial parts. Fit one model to "
            "one frame, and change only effects=."
        )
    if kinds[0] == "both" and not extra - spatial[1] - set(fixed.params.index):
        assert fixed.model.sample.layout.panel is not None
        raise InputError(
            "The fixed fit has time effects, so the random one needs them too. Add "
            f"C({fixed.model.sample.layout.panel[1]}) to its formula."
        )
    if not Settings.of(fixed.estimate.options).bias_correction:
        message = "The fixed fit lacks the bias correction, so the test may mislead."
        warn(AccuracyWarning(message))
    return fixed, random
