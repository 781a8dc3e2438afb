"""PSARANN: a linear lag with a neural network in the trend."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from spatialnl.base.estimate import Estimate
from spatialnl.base.model import SpatialModel
from spatialnl.base.optimizer import takes_optimizer_arguments
from spatialnl.base.settings import Settings
from spatialnl.design.regressors import Regressors, right_hand_side
from spatialnl.diagnostics.hypothesis import HypothesisTest
from spatialnl.estimation.concentrated import check_identified
from spatialnl.exceptions import (
    ConvergenceWarning,
    warn,
)
from spatialnl.jacobian import get_jacobian
from spatialnl.nonlinear.psarann import inference
from spatialnl.nonlinear.psarann import search as fitting
from spatialnl.nonlinear.psarann.estimator import MAXITER, STARTS, NetworkEstimator
from spatialnl.nonlinear.psarann.hidden import (
    hidden_inputs,
    neuron_names,
    require_varying,
)
from spatialnl.nonlinear.psarann.likelihood import NetworkLikelihood
from spatialnl.nonlinear.psarann.network import NetworkTrend
from spatialnl.nonlinear.psarann.prior import Prior
from spatialnl.nonlinear.psarann.results import NetworkDetails, PSARANNResults
from spatialnl.nonlinear.psarann.score import neuron_test
from spatialnl.nonlinear.psarann.selection import best_fit
from spatialnl.parts.densities import make_density
from spatialnl.parts.trends import LinearTrend
from spatialnl.utils.arguments import (
    check_between,
    check_choice,
    check_count,
)
from spatialnl.utils.linalg import r_factor
from spatialnl.utils.types import (
    Array,
    Options,
    Seed,
    Terms,
    Values,
    WeightsLike,
)


class PSARANN(SpatialModel):
    """y = rho W y + X b + sum of lambda F(z'gamma) + e (Wang and Andrews).

    F is the logistic function. Columns need no scaling, and estimates are on the
    scale of the data. The other arguments are those of :class:`SAR`.

    Parameters
    ----------
    neurons : int
        0 gives a linear SAR with the chosen density.
    hidden : str or list of str, optional
        The neurons' inputs, as a right-hand side: ``"x1 + x2"`` has a bias, and
        ``"0 + x1 + x2"`` has none. By default the regressors, with a bias, and the
        arguments of any ``s()`` term.
    dist : {"normal", "t", "laplace"}
    df : float, optional
        The t's degrees of freedom, above 2. None estimates them.
    scale : float, optional
        The variance of the errors. None estimates it.
    decay : "auto" or float
        The precision of a normal prior on the neurons' standardised weights. 0 is the
        paper's estimator. "auto" keeps that where it has a regular maximum, and
        elsewhere chooses a prior from the data.

    References
    ----------
    The estimator is adapted from this, as the manual's page of methods says:

    - Wang and Andrews (2019), "Partially specified spatial autoregressive model with
      artificial neural network".

    Examples
    --------
    >>> data, w = snl.datasets.load_boston()
    >>> res = snl.PSARANN.from_formula("CMEDV ~ RM + LSTAT", data, w, hidden="RM").fit()
    >>> list(res.params.index[3:])
    ['rho', 'neuron1.weight', 'neuron1.Intercept', 'neuron1.RM']
    """

    results_class = PSARANNResults
    details_class = NetworkDetails
    format_1_options = {"decay": 0}

    def __init__(
        self,
        endog: Values,
        exog: Values = None,
        w: WeightsLike = None,
        *,
        neurons: int = 1,
        hidden: Any = None,
        dist: str = "normal",
        df: float | None = None,
        scale: float | None = None,
        decay: float | str = "auto",
        durbin: Terms = False,
        **shared: Any,
    ) -> None:
        make_density(dist, df)
        neurons = check_count("neurons", neurons, 0)
        if isinstance(decay, str):
            check_choice("decay", decay, ["auto"])
        elif decay != 0:
            decay = check_between("decay", decay, 0)
        scale = None if scale is None else check_between("scale", scale, 0)
        hidden = None if hidden is None else right_hand_side("hidden", hidden)
        sample, options = self._read(endog, exog, w, shared, durbin, hidden)
        regressors = Regressors(sample, options["durbin"])
        self.hidden = hidden_inputs(sample, hidden)
        if neurons:
            require_varying(self.hidden)
        names = neuron_names(self.hidden, neurons)
        options |= {"neurons": neurons, "hidden": hidden, "dist": dist, "df": df}
        options |= {"scale": scale, "decay": decay}
        super().__init__(sample, regressors, ["rho", *names], options)

    @takes_optimizer_arguments
    def fit(
        self,
        starts: int = STARTS,
        seed: Seed = None,
        *,
        cov_type: str = "nonrobust",
        cov_kwds: Options | None = None,
        bias_correction: bool = True,
        logdet: str = "auto",
        maxiter: int = MAXITER,
        n_jobs: int | None = None,
        start_params: Values = None,
        disp: bool = False,
    ) -> PSARANNResults:
        """Estimate by maximum likelihood, keeping the best of several starts.

        Parameters
        ----------
        starts : int
            The summary says how many of them reached the best optimum.
        seed : int or Generator, optional
        cov_type : {"nonrobust", "robust", "cluster"}
            The expected information; or a sandwich that does not trust the density
            and allows for the correlation of neighbours' scores.
        cov_kwds, bias_correction
            As for :meth:`SAR.fit`.
        logdet : {"auto", "eigen", "sparse", "approx"}
        maxiter : int
            The most Newton steps in any one descent.
        n_jobs : int, optional
            Workers for the starts. The answer does not depend on it.
        start_params : array_like, optional
            One start of your own, in place of the seeded ones. Under
            ``decay="auto"``, the usual search follows if its optimum is not regular.

        Examples
        --------
        >>> model = snl.PSARANN.from_formula("CMEDV ~ RM + LSTAT", *boston)
        >>> res = model.fit(starts=20, seed=1, cov_type="robust")
        """
        if start_params is not None:
            start_params = self._read_params(start_params, "start_params")
        settings = (
            starts,
            seed,
            cov_type,
            logdet,
            maxiter,
            n_jobs,
            start_params,
            cov_kwds,
            bias_correction,
        )
        return self._finish(self._estimate(self.endog, *settings))

    def select_neurons(
        self,
        candidates: Iterable[int] = (0, 1, 2, 3),
        criterion: str = "bic",
        **fit: Any,
    ) -> PSARANNResults:
        """Fit each number of neurons; return the converged fit of least AIC or BIC.

        Its `selection` compares them all. `fit` holds arguments for :meth:`fit`.

        Examples
        --------
        >>> model = snl.PSARANN.from_formula("CMEDV ~ RM + LSTAT", *boston)
        >>> model.select_neurons([0, 1], criterion="aic").neurons
        1
        """
        check_choice("criterion", criterion, ["aic", "bic"])
        counts = list(candidates)

        def select(model: PSARANN) -> PSARANNResults:
            best = best_fit(model._fit_neurons, counts, criterion, fit)
            return best.model._finish(best.estimate)  # noqa: SLF001 (a sibling)

        return self._fit_with(select)

    def _fit_neurons(self, count: int, settings: Options) -> PSARANNResults:
        """The fit with so many neurons, whose warnings are not yet raised."""
        options: Options = self.options | {"neurons": count}
        model = type(self)(self.sample, **options)
        estimate = model._estimate(self.endog, **settings)  # noqa: SLF001 (a sibling)
        return model.results_class(model, estimate)

    def _problem(
        self, y: Array, how: Settings
    ) -> tuple[fitting.NetworkScaling, NetworkLikelihood]:
        gls = self.gls(how)
        r = r_factor(*map(gls.with_errors(None), (self.exog, self.sample.w @ y, y)))
        check_identified(r, self.endog_names, True)
        scaling = fitting.NetworkScaling(r, self.exog, self.hidden.matrix, gls.root)
        dist, scale, df = (self.options[name] for name in ("dist", "scale", "df"))
        jacobian = get_jacobian(self.sample.w, how.logdet)
        return scaling, fitting.build_likelihood(
            scaling, y, jacobian, dist, scale, df, gls
        )

    def _outward(self, scaling: fitting.NetworkScaling) -> Array:
        return scaling.to_user(self.options["neurons"], bool(self.error_name))

    def _estimate(
        self,
        y: Array,
        starts: int = STARTS,
        seed: Seed = None,
        cov_type: str = "nonrobust",
        logdet: str = "auto",
        maxiter: int = MAXITER,
        n_jobs: int | None = None,
        start: Array | None = None,
        cov_kwds: Options | None = None,
        bias_correction: bool = True,
    ) -> Estimate:
        how = Settings(
            **self._settings(None, cov_type, cov_kwds, logdet, bias_correction)
        )
        starts, maxiter = check_count("starts", starts), check_count("maxiter", maxiter)
        scaling, likelihood = self._problem(y, how)
        gls = likelihood.gls
        dependence = self._likelihood_dependence(how, gls) if how.sandwich else None
        estimator = NetworkEstimator(
            scaling,
            likelihood,
            self.regressors.penalties(),
            starts,
            seed,
            maxiter,
            n_jobs,
        )
        theta = (
            None if start is None else np.linalg.solve(self._outward(scaling), start)
        )
        fit = estimator.fit(self.options["neurons"], self.options["decay"], theta)
        theta, likelihood, size = fit.theta, fit.likelihood, len(fit.theta) - 2
        cov, regular = inference.covariance(fit, dependence)
        outward, penalised = self._outward(scaling), likelihood.precision(theta).any()
        df = getattr(likelihood.density(theta), "df", None)
        estimate = Estimate(
            outward @ theta[:-2],
            outward @ cov[:size, :size] @ outward.T,
            self.options["scale"] or scaling.unit**2 * np.exp(2 * theta[-2]),
            "penalised ML" if penalised else "ML",
            vars(how).copy(),
            likelihood.constant(theta, scaling.unit) - likelihood.misfit(theta),
            size + gls.annihilator.rank + int(likelihood.estimated.sum()),
            problems=list(fit.problems),
            details=NetworkDetails(df, theta[-2:], decay=fit.prior.decay),
        )
        for position, curve in likelihood.spatial(theta):
            estimate.record(self.param_names[position], position, curve)
        estimate.record_dependence(dependence)
        if penalised:
            inference.record_prior(estimate, fit, scaling)
        if self.options["neurons"] and start is None:
            starters = f"{fit.agreed} of {starts} starts"
            source = starters if fit.agreed else "Exchanging neurons one at a time"
            estimate.notes.append(f"{source} reached this optimum.")
        estimated_df = df if self.options["df"] is None else None
        inference.add_problems(estimate, fit.converged, regular, estimated_df)
        return estimate

    def reestimate(self, y: Array, first: Estimate) -> Estimate:
        scaling, likelihood = self._problem(y, Settings.of(first.options))
        outward = self._outward(scaling)
        if first.smoothing and first.smoothing.penalty is not None:
            on_b = (
                first.smoothing.penalty[: likelihood.k] * scaling.unit**2 / first.scale
            )
            prior = Prior(
                scaling.x_map, self.regressors.penalties(), on_b, first.details.decay
            )
            likelihood = prior.applied(likelihood)
        tail = [np.log(first.scale / scaling.unit**2) / 2, first.details.tail[1]]
        theta = np.append(np.linalg.solve(outward, first.params), tail)
        params = outward @ fitting.polish(likelihood, theta, 30)[0].x[:-2]
        return Estimate(
            params, first.cov, first.scale, "ML", first.options, backends=first.backends
        )

    def _profile(self, params: Any) -> tuple[float, Array, Array]:
        """The log-likelihood and its derivatives on the user's scale."""
        scaling, likelihood = self._problem(self.endog, Settings())
        inward = np.linalg.inv(self._outward(scaling))
        value, gradient, hessian = likelihood.profile(
            inward @ self._read_params(params), scaling.unit
        )
        return -value, -gradient @ inward, -inward.T @ hessian @ inward

    def loglike(self, params: Any) -> float:
        """The log-likelihood, with the variance and df at their best unless fixed."""
        return float(self._profile(params)[0])

    def score(self, params: Any) -> Array:
        """The analytic gradient of `loglike`."""
        return self._profile(params)[1]

    def hessian(self, params: Any) -> Array:
        """The analytic Hessian of `loglike`; for Laplace errors, its expectation."""
        return self._profile(params)[2]

    def neuron_score_test(
        self, options: Options, groups: Array | None
    ) -> HypothesisTest:
        """The results' ``neuron_test()``, under a fit's `options` and clusters."""
        require_varying(self.hidden)
        scaling, likelihood = self._problem(self.endog, Settings.of(options))
        null = NetworkEstimator(scaling, likelihood, self.regressors.penalties()).linear
        if not null.converged:
            warn(ConvergenceWarning("The linear fit behind the test did not converge."))
        return neuron_test(null.likelihood, null.theta, scaling.bias, groups)

    def _trend(self, estimate: Estimate) -> LinearTrend:
        if not self.options["neurons"]:
            return super()._trend(estimate)
        return NetworkTrend(
            self.regressors, self.hidden, estimate.params, self.options["neurons"]
        )
