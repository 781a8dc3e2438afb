"""Conley errors for a statsmodels least-squares fit."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from statsmodels.regression.linear_model import WLS

from spatialnl.base.cov_kwds import read_cov_kwds
from spatialnl.base.settings import Settings
from spatialnl.design.effects.layout import read_layout
from spatialnl.diagnostics.ols import sample_of
from spatialnl.exceptions import InputError, warn
from spatialnl.parts.gls import GLSTransform
from spatialnl.utils.status import watched
from spatialnl.utils.types import Align, Values, WeightsLike


@watched
def conley(
    results: Any,
    cutoff: float | None = None,
    coords: Values = None,
    *,
    k: int | None = None,
    kernel: str | None = None,
    spherical: bool | None = None,
    panel: tuple[Hashable, Hashable] | None = None,
    lags: int | None = None,
    w: WeightsLike = None,
    align: Align = "auto",
) -> Any:
    """A statsmodels OLS or WLS fit with errors that allow for spatial correlation.

    Parameters
    ----------
    results : statsmodels results
        They are left as they are.
    cutoff, coords, k, kernel, spherical, lags
        As in the `cov_kwds` of :meth:`SAR.fit`. Names are columns of the fit's frame.
    panel : (str, str), optional
        The unit and the period of a long frame.
    w, align : optional
        Weights whose steps stand for distance, in place of `cutoff` or `k`.

    Returns
    -------
    statsmodels results
        With the new covariance in their summary, intervals and tests.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> ols = smf.ols("CRIME ~ INC + HOVAL", columbus.data).fit()
    >>> snl.conley(ols, cutoff=5).bse.round(3).tolist()
    [5.399, 0.467, 0.157]
    """
    if not isinstance(model := getattr(results, "model", None), WLS):
        raise InputError(
            "Pass the results of statsmodels' OLS or WLS. For our own models, call "
            'fit(cov_type="conley").'
        )
    if (w is None) == (cutoff is None and k is None):
        raise InputError("Give one of cutoff, k and w, to say how far errors reach.")
    given = {"cutoff": cutoff, "coords": coords, "k": k, "kernel": kernel}
    given |= {"spherical": spherical, "lags": lags}
    sample, order = sample_of(results, w, align, None, read_layout(panel, None, None))
    kept = read_cov_kwds(
        sample, "conley", {n: v for n, v in given.items() if v is not None}
    )
    dependence = Settings("auto", "conley", kept).dependence(
        sample, GLSTransform(len(order)), 0
    )
    fit = model.fit(cov_type="HC0", use_t=results.use_t)
    inner = getattr(fit, "_results", fit)
    rows = dependence.rows(model.pinv_wexog.T[order], np.asarray(inner.wresid)[order])
    inner.cov_params_default = dependence.meat(rows)
    inner.cov_type, inner.cov_kwds = "conley", {"description": dependence.notes[0]}
    for problem in dependence.problems:
        warn(problem)
    return fit
