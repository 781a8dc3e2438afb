"""NonlinearSAR: a penalised spline in Wy, by the exact likelihood."""

import numpy as np

from spatialnl.base.estimate import Estimate, Smoothing
from spatialnl.base.model import SpatialModel, as_sample
from spatialnl.design.regressors import Regressors, read_durbin
from spatialnl.estimation.concentrated import check_identified
from spatialnl.exceptions import ConvergenceWarning, StabilityWarning
from spatialnl.jacobian import get_jacobian
from spatialnl.jacobian.choice import exact_jacobian
from spatialnl.nonlinear.nonlinear_sar.likelihood import (
    SplineLagLikelihood,
    slope_basis,
)
from spatialnl.nonlinear.nonlinear_sar.results import NonlinearResults, SplineLagDetails
from spatialnl.parts.lags import SplineLag
from spatialnl.utils.arguments import check_choice, check_count, is_robust
from spatialnl.utils.linalg import constant_combination, triangle
from spatialnl.utils.types import Align, Array, Terms, Values, WeightsLike

#: The exact back end serves while a linear fit on it would take less than this.
_EXACT_SECONDS = 20


class NonlinearSAR(SpatialModel):
    """y = f(Wy) + g(X) + e with f a penalised spline, by the exact likelihood.

    The Jacobian is det(I - diag(f'(Wy)) W), so no instruments are needed. The
    smoothness is chosen from the data, and f is kept where the equilibrium is unique
    and stable. Terms are as for :class:`SplineSAR`, and the other arguments are those
    of :class:`SAR`.

    Parameters
    ----------
    k : int, optional
        The most coefficients that f may have: 10, or fewer for few rows. They are
        the B-spline weights of its slope, named ``lag.slope1`` and so on.

    Examples
    --------
    >>> data, w = snl.datasets.load_boston()
    >>> res = snl.NonlinearSAR.from_formula("CMEDV ~ RM + s(LSTAT)", data, w=w).fit()
    >>> list(res.lag_function())
    ['fit', 'slope', 'lower', 'upper', 'slope_lower', 'slope_upper']
    """

    results_class = NonlinearResults
    details_class = SplineLagDetails
    smooths = True

    def __init__(
        self,
        endog: Values,
        exog: Values = None,
        w: WeightsLike = None,
        *,
        k: int | None = None,
        durbin: Terms = False,
        align: Align = "auto",
        missing: str = "drop",
        transform: str | None = None,
    ) -> None:
        durbin = read_durbin(durbin)
        sample = as_sample(endog, exog, {"w": w}, [durbin], align, missing, transform)
        regressors = Regressors(sample, durbin)
        assert sample.weights is not None
        y = sample.response().fitted.ravel().astype(float)
        wy = sample.weights.matrix @ y
        check_identified(
            triangle(regressors.matrix, wy, y), sample.response().name, True
        )
        k = int(np.clip(len(y) // 10, 3, 10)) if k is None else check_count("k", k, 3)
        self._centred = constant_combination(regressors.matrix) is not None
        if "lag" not in sample.bases:
            sample.bases["lag"] = slope_basis(wy, k, self._centred)
        names = [f"lag.slope{j + 1}" for j in range(sample.bases["lag"][1].shape[1])]
        super().__init__(sample, regressors, names, {"k": k, "durbin": durbin})

    def fit(
        self,
        method: str = "ml",
        *,
        cov_type: str = "nonrobust",
        logdet: str = "auto",
        maxiter: int = 100,
    ) -> NonlinearResults:
        """Estimate by penalised maximum likelihood.

        Parameters
        ----------
        method : {"ml"}
        cov_type : {"nonrobust", "robust"}
            From the observed information and the penalty; "robust" allows errors of
            unequal variance.
        logdet : {"auto", "eigen", "sparse", "approx"}
            Each step needs the diagonal of an inverse, so "auto" stays with the
            exact back end for longer than the linear models do.
        maxiter : int
            The most Newton steps.

        Examples
        --------
        >>> res = snl.NonlinearSAR.from_formula("CRIME ~ INC + HOVAL", *columbus).fit()
        """
        check_choice("method", method, ["ml"])
        return self._finish(
            self._estimate(
                self.endog, cov_type, logdet, check_count("maxiter", maxiter)
            )
        )

    def _spline(self, weights: Array) -> SplineLag:
        knots, basis = self.sample.bases["lag"]
        return SplineLag(
            knots, basis, weights, self.exog.shape[1] + np.arange(basis.shape[1])
        )

    def _lag(self, estimate: Estimate) -> SplineLag:
        return self._spline(estimate.params[self.exog.shape[1] :])

    def _estimate(self, y: Array, cov_type: str, logdet: str, maxiter: int) -> Estimate:
        jacobian = get_jacobian(self.w, logdet)
        if logdet == "auto" and jacobian.name == "approx":
            jacobian = exact_jacobian(self.w, _EXACT_SECONDS) or jacobian
        lag, groups = self._spline(np.empty(0)), self.regressors.penalties()
        likelihood = SplineLagLikelihood(y, self.exog, lag, jacobian, groups)
        found = likelihood.maximise(maxiter, is_robust(cov_type))
        edf, spent = found.freedom
        estimate = Estimate(
            found.params,
            found.cov,
            found.scale,
            "penalised ML",
            {"cov_type": cov_type, "logdet": logdet, "maxiter": maxiter},
            found.llf,
            edf.sum() + 1,
            {"w": jacobian.name},
            smoothing=Smoothing(edf, spent),
            details=SplineLagDetails(lag.index, bool(found.bound.any()), self._centred),
        )
        if found.bound.any():
            middles = np.convolve(lag.knots[2:-2], [0.5, 0.5], "valid")[found.bound]
            message = (
                f"The stability constraint binds: the slope of f is held within "
                f"{likelihood.limit:.4g} of zero near Wy = "
                f"{', '.join(f'{m:.4g}' for m in middles)}. The data would have it "
                "steeper, so bands there are not reliable. A trend may be missing."
            )
            estimate.problems.append(StabilityWarning(message))
        if not found.converged:
            message = (
                "The optimiser stopped before it converged. Raise maxiter, or lower k."
            )
            estimate.problems.append(ConvergenceWarning(message))
        return estimate
