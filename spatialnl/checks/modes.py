"""The estimates against the likelihood's other modes."""

import numpy as np
from scipy import stats

from spatialnl.checks.answer import Answer
from spatialnl.estimation.gaussian import GaussianLikelihood, Optimum
from spatialnl.estimation.gaussian_covariance import GaussianCovariance
from spatialnl.exceptions import IdentificationWarning, SpatialWarning
from spatialnl.utils.types import Array

#: That of the likelihood-ratio region, and of the intervals that it is set against.
_LEVEL = 0.95


def second_mode(
    at: Optimum, cov: Array, name: str, whose: str = "The likelihood"
) -> list[SpatialWarning]:
    """A warning if the data allow a mode that the reported intervals exclude.

    A mode is allowed if it lies in the likelihood-ratio region of the spatial
    parameters. `cov` ends with those, of which `name` is the errors'.
    """
    names = ["rho", name] if at.lag_curve else [name]
    own = np.array([at.rho, at.error])[-len(names) :]
    variances = np.abs(np.diag(cov)[-len(names) :])
    half_widths = stats.norm.isf((1 - _LEVEL) / 2) * np.sqrt(variances)

    def describe(values: Array) -> str:
        pairs = zip(names, values, strict=True)
        return " and ".join(f"{label} = {value:.2f}" for label, value in pairs)

    for mode in at.other_modes:
        other = np.array([mode.rho, mode.error])[-len(names) :]
        is_allowed = 2 * mode.drop < stats.chi2.ppf(_LEVEL, len(names))
        if is_allowed and (np.abs(other - own) > half_widths).any():
            message = (
                f"{whose} has a second mode, at {describe(other)}. Its log is only "
                f"{mode.drop:.2f} below that at {describe(own)}, so the data do not "
                "choose between them, and standard errors and impacts describe one "
                "alone. Compare the fits with only a lag and with only spatial errors, "
                "or give the errors their own w_error."
            )
            return [IdentificationWarning(message)]
    return []


def second_mode_of_start(answer: Answer) -> list[SpatialWarning]:
    """The same for the fit with one rho, from which a richer lag's search set out.

    That search is local, and so never sees the other mode.
    """
    s = answer.structure
    if not (s and answer.starts_from_sar and answer.is_regular and s.process.errors):
        return []
    x = s.trend.regressors.matrix
    linear = GaussianLikelihood(s.y, x, answer.response, s.process.jacobian, s.gls)
    if not linear.has_rival_peaks() or not (at := linear.fit([])).other_modes:
        return []
    cov = GaussianCovariance(linear, at).information()
    return second_mode(at, cov, "lambda", "With one rho, the likelihood")
