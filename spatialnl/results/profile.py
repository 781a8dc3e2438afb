"""Which fits have a profile likelihood; its intervals, and the summary's note on it."""

import pandas as pd
from scipy import stats

from spatialnl import thresholds
from spatialnl.base.protocols import Results, Tabulated
from spatialnl.base.settings import Settings
from spatialnl.estimation.equations.static.profile import LagProfile
from spatialnl.estimation.profile import ConfidenceSet, Profile
from spatialnl.estimators.concentrated import ConcentratedEstimator
from spatialnl.estimators.model import LikelihoodModel
from spatialnl.estimators.static import StaticEstimator
from spatialnl.exceptions import (
    BoundaryWarning,
    IdentificationWarning,
    InputError,
    warn,
)
from spatialnl.utils.arguments import check_between

#: Beyond this |z| the likelihood ratio rejects too, unless the fit warned of a second
#: mode. So the summary need not refit without the parameter.
_CLEAR_Z = 6.0
#: Nor does it on this many rows, if each step of that search needs solves.
_SLOW_SEARCH_ROWS = 500
#: Two p-values on either side of the level disagree if one is this many times the
#: other.
_APART = 2.0


def _spatial_names(results: Tabulated) -> list[str]:
    return results.model.param_names[results.model.exog.shape[1] :]


def _profile_of(results: Tabulated) -> Profile | LagProfile | str:
    """Return the fit's profile likelihood, or else why it has none and what to do."""
    model, estimate = results.model, results.estimate
    if estimate.is_posterior:
        return "a posterior fit has credible intervals, which conf_int() gives"
    if estimate.llf is None:
        return f"a fit by {estimate.method} has no likelihood. Use conf_int()"
    if not _spatial_names(results):
        return "they are for rho, lambda and theta, and this fit has none of those"
    how, estimator = Settings.of(estimate.options), None
    if how.sandwich:
        return (
            "the likelihood ratio assumes independent errors of one variance, which "
            f'cov_type="{how.cov_type}" does not. Use conf_int(), or refit without it'
        )
    if isinstance(model, LikelihoodModel):
        estimator = model.estimator(how)
    has_aggregate = "aggregate" in model.options
    if not (has_aggregate or isinstance(estimator, ConcentratedEstimator)):
        return (
            "they are for the linear family and SplineSAR, with at most one rho or an "
            "aggregate. Use conf_int(), or spatialnl.lr_test() against a smaller fit"
        )
    if estimate.smoothing:
        return (
            "the ratio is not chi-square under the penalty of an s() term. Use "
            "conf_int(), or a basis such as bs()"
        )
    if model.sample.unobserved is not None:
        return "the likelihood takes the filled values of y as data. Use conf_int()"
    if "approx" in estimate.backends.values() and len(_spatial_names(results)) > 1:
        return (
            "with two spatial parameters the noise of an approximate log-determinant "
            'would move them. Refit with logdet="sparse"'
        )
    if isinstance(estimator, StaticEstimator):
        data = estimator.setup.data(model.endog)
        return LagProfile(data, estimate.params, estimate.cov, estimate.llf)
    assert isinstance(estimator, ConcentratedEstimator)
    setup = estimator.setup
    return Profile(model.endog, setup.x, setup.y_name, estimator.jacobian, setup.gls)


def profile_intervals(results: Tabulated, alpha: float) -> pd.DataFrame:
    """See ``results.conf_int``."""
    check_between("alpha", alpha, 0, 1)
    if isinstance(profile := _profile_of(results), str):
        raise InputError(f"This fit has no profile intervals: {profile}.")
    pieces = {}
    for name, found in _confidence_sets(results, profile, alpha).items():
        _warn_of_shape(name, found)
        pieces[name] = found.pieces
    spans = [(parts[0][0], parts[-1][1]) for parts in pieces.values()]
    table = pd.DataFrame(spans, list(pieces))
    table.attrs["pieces"] = pieces
    return table


def _confidence_sets(
    results: Tabulated, profile: Profile | LagProfile, alpha: float
) -> dict[str, ConfidenceSet]:
    """Return that of each spatial parameter; or of each of an aggregate's."""
    names = _spatial_names(results)
    if isinstance(profile, LagProfile):
        own = enumerate(names[: profile.data.form.f_size])
        return {name: profile.confidence_set(j, alpha) for j, name in own}
    if profile.is_unbounded:
        raise InputError(
            "This fit has no profile intervals: its likelihood rises without end to a "
            "bound of theta. Fit SAC or SAR."
        )
    return {n: profile.confidence_set(n, results.bse[n], alpha) for n in names}


def _warn_of_shape(name: str, found: ConfidenceSet) -> None:
    if len(found.pieces) > 1:
        listed = " and ".join(f"[{low:.3g}, {high:.3g}]" for low, high in found.pieces)
        message = (
            f"The likelihood allows {name} in {listed}, but not between them. The "
            'interval spans the pieces, which are in its attrs["pieces"].'
        )
        warn(IdentificationWarning(message))
    if found.open_at:
        listed = " and ".join(f"{bound:.3g}" for bound in found.open_at)
        message = (
            f"The profile interval of {name} is open at {listed}: it ends there "
            "because the range does, and the data set no limit."
        )
        warn(BoundaryWarning(message))


def likelihood_ratio_notes(results: Results, alpha: float) -> list[str]:
    """Return a note for each spatial parameter on which z and the ratio disagree."""
    names = [name for name in _spatial_names(results) if _is_doubtful(results, name)]
    if not names or "approx" in results.estimate.backends.values():
        return []
    if not (
        isinstance(profile := _profile_of(results), Profile) and _is_quick(profile)
    ):
        return []
    notes = []
    for name in names:
        ratio = 2 * (results.llf - profile.without(name).maximum())
        by_wald, by_ratio = results.pvalues[name], stats.chi2.sf(ratio, 1)
        low, high = sorted([by_wald, by_ratio])
        if low <= alpha < high and high > _APART * low:
            notes.append(
                f"The tests of {name} = 0 disagree: p = {by_wald:.3g} by its z, but "
                f"{by_ratio:.3g} by the likelihood ratio. The standard error describes "
                'this likelihood poorly, so report conf_int(method="profile").'
            )
    return notes


def _is_doubtful(results: Results, name: str) -> bool:
    """Whether it is a spatial parameter whose test the ratio might reverse."""
    if name not in ("rho", "lambda", "theta"):
        return False
    warned = {type(problem) for problem in results.estimate.problems}
    is_clear = abs(results.tvalues[name]) > _CLEAR_Z
    if BoundaryWarning in warned:
        return False
    return not is_clear or IdentificationWarning in warned


def _is_quick(profile: Profile) -> bool:
    """Whether a summary can refit without each spatial parameter, unnoticed."""
    gls, errors = profile.gls, profile.gls.errors
    if profile.is_random:
        return gls.n < _SLOW_SEARCH_ROWS
    if not (profile.lag and errors):
        # What is left is least squares.
        return True
    if errors.moving_average or not gls.annihilator.is_constant:
        return gls.n < _SLOW_SEARCH_ROWS
    return gls.n < thresholds.COARSE_GRID_ROWS
