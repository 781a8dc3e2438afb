"""The results of GWR: local coefficients, prediction at new places, and maps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.base.estimate import Estimate
from spatialnl.base.protocols import AnyModel
from spatialnl.design.new_data.rows import (
    clean_new,
    columns_used,
    fitted_rows,
    read_new,
)
from spatialnl.diagnostics.hypothesis import HypothesisTest
from spatialnl.diagnostics.moran import bootstrap_moran
from spatialnl.exceptions import AlignmentWarning, InputError, warn
from spatialnl.gwr.local import quadratic_forms
from spatialnl.inputs.points import coordinates, geometry_of, latitude_first
from spatialnl.postestimation.simulation import draw
from spatialnl.report.tables import Summary, Table
from spatialnl.results import summary
from spatialnl.results.base import FormulaResults
from spatialnl.results.intervals import change_table, half_width, prediction_intervals
from spatialnl.utils.arguments import check_between, check_choice, examples
from spatialnl.utils.types import (
    Align,
    Array,
    Axes,
    Figure,
    FrameLike,
    Seed,
    Values,
    WeightsLike,
)
from spatialnl.weights.align import Seen
from spatialnl.weights.matched import match_weights

#: The columns under which a sample keeps its coordinates.
COORDINATES = ("first coordinate", "second coordinate")
#: The regressors and coefficients at some places, the latter's covariances, and labels.
_LocalFits = tuple[Array, Array, Callable[[], Array], pd.Index]


def locate(
    data: pd.DataFrame, coords: Any, labelled: bool, crs: Any = None
) -> tuple[pd.DataFrame, Any]:
    """The coordinates of the rows and their CRS; geometry is brought to `crs`."""
    if coords is None:
        if (coords := geometry_of(data)) is None:
            raise InputError("GWR needs places: pass a GeoDataFrame, or coords=.")
    elif isinstance(coords, list | tuple) and coords and isinstance(coords[0], str):
        for name in coords:
            check_choice("A name in coords", name, data.columns)
        coords = data[list(coords)]
    if labelled and hasattr(coords, "iloc") and not coords.index.equals(data.index):
        if not (coords.index.is_unique and data.index.isin(coords.index).all()):
            raise InputError("coords has another index than the data. Reindex it.")
        coords = coords.loc[data.index]
    shapes = geometry_of(coords)
    own = None if shapes is None else shapes.crs
    xy = coordinates(shapes.to_crs(crs) if crs and own else coords)[0]
    if len(xy) != len(data):
        raise InputError(f"coords has {len(xy)} rows but the data has {len(data)}.")
    named = shapes is None and isinstance(coords, pd.DataFrame)
    return pd.DataFrame(xy, data.index, coords.columns if named else None), own


def refuse_singular(singular: Array, index: pd.Index, bandwidth: float) -> None:
    """Name the places whose local design has no full rank."""
    if singular.any():
        raise InputError(
            f"The local design is singular at {singular.sum()} places (index "
            f"{examples(index[singular])}) with a bandwidth of {bandwidth:g}: too few "
            "distinct points are in reach, or a regressor is constant there. Widen the "
            "bandwidth, use an adaptive or Gaussian kernel, or remove that regressor."
        )


@dataclass(frozen=True, eq=False)
class LocalDetails:
    """What a fit of local regressions keeps."""

    bandwidth: float
    local_rsquared: Array
    cv: float


class GWRResults(FormulaResults):
    """The results of :class:`GWR`.

    Attributes
    ----------
    params, bse, tvalues, pvalues : DataFrame
        A row for each unit. The p-values are not adjusted for their number.
    bandwidth : int or float
    aicc, cv : float
        The corrected AIC, and the mean squared leave-one-out error.
    effective_params : float
        The trace of the hat matrix.
    local_rsquared, resid, fittedvalues : Series

    Examples
    --------
    >>> list(gwr.bse)
    ['Intercept', 'INC', 'HOVAL']
    """

    def __init__(self, model: AnyModel, estimate: Estimate) -> None:
        params = pd.DataFrame(
            estimate.params, model.index, model.param_names, copy=True
        )
        super().__init__(model, estimate, params)
        self.use_t = True
        self.bandwidth, self.cv = estimate.details.bandwidth, estimate.details.cv
        self.effective_params = float(estimate.size - 1)
        penalty = 2 * self.nobs * estimate.size / (self.nobs - estimate.size - 1)
        self.aicc = float(penalty - 2 * self.llf)
        values = estimate.details.local_rsquared
        self.local_rsquared = pd.Series(values, model.index, name="local R2", copy=True)

    @property
    def bse(self) -> pd.DataFrame:
        """The local standard errors."""
        errors = np.sqrt(np.einsum("nii->ni", self.estimate.cov))
        return pd.DataFrame(errors, self.params.index, self.params.columns)

    @cached_property
    def resid(self) -> pd.Series:  # type: ignore[override]
        """y less each unit's own local fit."""
        fitted = np.einsum("ni,ni->n", self.model.exog, self.estimate.params)
        return pd.Series(self.model.endog - fitted, self.model.index, name="resid")

    def cov_params(self) -> Array:
        """The local covariances, of shape (units, columns, columns).

        Examples
        --------
        >>> gwr.cov_params().shape
        (49, 3, 3)
        """
        return self.estimate.cov.copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Local intervals, under the headings ``lower`` and ``upper``.

        Examples
        --------
        >>> gwr.conf_int()["lower"].shape
        (49, 3)
        """
        half = half_width(self, alpha, self.bse)
        return pd.concat(
            {"lower": self.params - half, "upper": self.params + half}, axis=1
        )

    def _no_single_vector(self, *args: Any, **kwargs: Any) -> Any:
        """Does not apply: GWR has no single vector of coefficients, nor spillover."""
        raise InputError(
            "GWR has coefficients for each unit and no spillover. Read params, bse and "
            "pvalues, or use counterfactual()."
        )

    t_test = wald_test = f_test = impacts = _no_single_vector
    delta_method = common_factor_test = _no_single_vector
    t_test_pairwise = wald_test_terms = summary2 = _no_single_vector

    def summary(
        self, alpha: float = 0.05, *, yname: str | None = None, title: str | None = None
    ) -> Summary:
        """The spread of each local coefficient, and the share that is significant.

        Examples
        --------
        >>> print(gwr.summary())  # doctest: +SKIP
        """
        o, name = self.model.options, type(self.model).__name__
        facts, tables, level = self._about_bandwidths(alpha)
        facts = {"Kernel": o["kernel"]} | facts | {"AICc": f"{self.aicc:.3f}"}
        facts["Effective parameters"] = f"{self.effective_params:.2f}"
        table = self.params.quantile([0, 0.25, 0.5, 0.75, 1]).T
        table.columns = ["min", "25%", "median", "75%", "max"]
        table["signif."] = self.significant(alpha).mean().map("{:.0%}".format)
        notes = summary.notes(self) + [
            f"signif.: the share of units with {level}, {alpha:g} adjusted for the "
            "effective number of tests."
        ]
        if None in np.ravel(o["bandwidth"]):
            chosen = "bandwidths were" if np.ndim(o["bandwidth"]) else "bandwidth was"
            notes.append(
                f"The {chosen} chosen by {o['criterion'].replace('aic', 'AIC')}."
            )
        notes.append(summary.version_note(self))
        tables = [summary.head(self, facts, yname), *tables, Table.of_frame(table)]
        return Summary(
            title or f"{name} Regression Results", tables, notes, self.warnings
        )

    @property
    def _unit(self) -> str | None:
        """That of a bandwidth."""
        return (
            "neighbours" if self.model.options["adaptive"] else self.model.distance_unit
        )

    def _about_bandwidths(
        self, alpha: float
    ) -> tuple[dict[str, object], list[Table], str]:
        """For the summary: facts, tables, and the rule for significance."""
        text = f"{self.bandwidth:.6g} {self._unit or ''}".strip()
        return {"Bandwidth": text}, [], f"p < {self.adjusted_alpha(alpha).iloc[0]:.2g}"

    def adjusted_alpha(self, alpha: float = 0.05) -> pd.Series:
        """For each coefficient, `alpha` over the effective number of its local tests.

        See da Silva and Fotheringham, "The multiple testing issue in geographically
        weighted regression". The number of tests is the effective number of parameters
        for each column: from tr(S), or with ``df_method="gwr4"`` 2 tr(S) - tr(S'S).

        Examples
        --------
        >>> bool((gwr.adjusted_alpha() < 0.05).all())
        True
        """
        # By either df_method, the error variance is e'e over n less that number.
        parameters = self.nobs - self.resid @ self.resid / self.scale
        tests = parameters / self.params.shape[1]
        return pd.Series(
            check_between("alpha", alpha, 0, 1) / tests, self.params.columns
        )

    def significant(self, alpha: float = 0.05) -> pd.DataFrame:
        """Which local t tests reject at :meth:`adjusted_alpha`.

        Examples
        --------
        >>> shown = gwr.params.where(gwr.significant())
        """
        return self.pvalues < self.adjusted_alpha(alpha)

    def _design(
        self, exog: Values, same_units: bool
    ) -> tuple[Array, pd.DataFrame, Array]:
        sample, regressors = self.model.sample, self.model.regressors
        names = columns_used(regressors.designs)
        data, labelled = read_new(sample, exog, names)
        rows = (
            fitted_rows(sample, data, labelled) if same_units else np.arange(len(data))
        )
        return (
            regressors.evaluate(clean_new(sample, data, names, rows), None),
            data,
            rows,
        )

    def predict(
        self, exog: Values = None, coords: Any = None, *, transform: bool = True
    ) -> pd.Series:
        """Predict at any places, with local fits to the observed data there.

        Parameters
        ----------
        exog : DataFrame or array, optional
        coords : optional
            As for the model. By default the geometry or the named columns of `exog`,
            if the fit used those; if not, `exog` must be for the units of the fit.
        transform : True
            `exog` holds data, never a design matrix.

        Examples
        --------
        >>> new = {"INC": [10, 20], "HOVAL": [30, 40]}
        >>> gwr.predict(new, coords=[[30, 30], [40, 35]]).shape
        (2,)
        """
        x, beta, _, index = self._local_fits(exog, coords, transform)
        return pd.Series(np.sum(x * beta, axis=1), index, name="fitted")

    def get_prediction(
        self, exog: Values = None, coords: Any = None, *, transform: bool = True
    ) -> Any:
        """:meth:`predict`, with statsmodels' intervals. They leave out smoothing bias.

        Examples
        --------
        >>> gwr.get_prediction().summary_frame().shape
        (49, 6)
        """
        x, beta, cov, index = self._local_fits(exog, coords, transform)
        variance = quadratic_forms(x, cov())
        return prediction_intervals(
            self, np.sum(x * beta, axis=1), variance, self.scale, index
        )

    def _local_fits(self, exog: Values, coords: Any, transform: bool) -> _LocalFits:
        if not (transform or exog is None or self.model.sample.from_arrays):
            raise InputError(
                "A design matrix has no places. Pass the data, with transform=True."
            )
        if exog is None:
            if coords is not None:
                raise InputError("Pass the regressors at those places as exog.")
            estimate, model = self.estimate, self.model
            return model.exog, estimate.params, lambda: estimate.cov, model.index
        place = self.model.sample.bases["place"]
        coords = place["columns"] if coords is None else coords
        if coords is None and not (place["geometry"] and geometry_of(exog) is not None):
            return self._at_fitted_units(exog, 0.0)
        x, data, _ = self._design(exog, False)
        xy, crs = locate(data, coords, hasattr(exog, "iloc"), place["crs"])
        shaped = coords is None or geometry_of(coords) is not None
        if shaped and bool(crs) != bool(place["crs"]):
            bare = "the places of the fit" if crs else "the new places"
            message = (
                f"Only one side has a CRS: {bare} have none, so the coordinates are "
                "taken to be in the same units. Give both their CRS with set_crs(), "
                "or pass plain numbers as coords=."
            )
            warn(AlignmentWarning(message))
        if {latitude_first(xy), place.get("latitude_first")} == {True, False}:
            xy = xy.iloc[:, ::-1]
        return x, *self._at_places(self.model.points(xy).xyz, data.index), data.index

    def _at_places(
        self, places: Array, index: pd.Index
    ) -> tuple[Array, Callable[[], Array]]:
        """The coefficients there, and a function for their covariances."""
        local = self.model.local
        fit = local.fit(places, self.bandwidth)
        refuse_singular(fit.singular, index, self.bandwidth)

        def cov() -> Array:
            variances = local.variances(places, fit, self.bandwidth)
            return self.scale * local.outward @ variances @ local.outward.T

        return fit.beta @ local.outward.T, cov

    def _held_out(self, test: Array) -> tuple[Array, bool]:
        sample, options = self.model.sample, self.model.options
        refit = type(self.model)(sample.without(test)[0], **options).fit()
        new = sample.frame[test]
        predicted = refit.predict(new, coords=new[list(COORDINATES)].to_numpy())
        return predicted.to_numpy(), bool(refit.estimate.problems)

    def _at_fitted_units(self, exog: Values, less: Any) -> _LocalFits:
        x, data, rows = self._design(exog, True)
        order, estimate = np.argsort(rows), self.estimate
        labels = data.index[rows[order]]
        return (
            (x - less)[order],
            estimate.params[order],
            lambda: estimate.cov[order],
            labels,
        )

    def counterfactual(self, new_data: FrameLike, *, alpha: float | None = None) -> Any:
        """The change in each unit's y if the data were `new_data`. None spills over.

        With `alpha`, a DataFrame of ``change``, ``std_err``, ``lower`` and ``upper``.

        Examples
        --------
        >>> float(gwr.counterfactual(columbus.data).abs().max())
        0.0
        """
        x, beta, cov, index = self._at_fitted_units(new_data, self.model.exog)
        change = np.sum(x * beta, axis=1)
        if alpha is None:
            return pd.Series(change, index, name="change")
        variance = quadratic_forms(x, cov())
        return change_table(self, change, variance, alpha).set_axis(index)

    def _outcome(self, errors: Array) -> Array:
        return (errors.T + self.fittedvalues.to_numpy()).T

    def _residuals_of(self, responses: Array) -> Array:
        """Those of refits at the same bandwidth."""
        return responses - self.model.local.smooth(self.bandwidth, responses)

    def _simulate(self, scale: float | None, *rest: Any) -> Any:
        scale = self.scale if scale is None else scale
        return draw(self._outcome, self.model.index, scale, *rest)

    def moran_test(
        self,
        w: WeightsLike = None,
        *,
        alternative: str = "greater",
        reps: int = 199,
        seed: Seed = None,
        n_jobs: int | None = None,
        align: Align = "auto",
        transform: str | None = None,
    ) -> HypothesisTest:
        """Moran's test of the residuals under `w`, bootstrapped at this bandwidth.

        Examples
        --------
        >>> gwr.moran_test(columbus.w).pvalue < 1
        True
        """
        sample = self.model.sample
        rows = pd.DataFrame(index=sample.labels_given)
        if sample.geometry is not None:
            at = np.full(len(rows), -1)
            at[sample.kept] = np.arange(len(sample.kept))
            rows["geometry"] = sample.geometry.take(at, allow_fill=True)
        matrix = match_weights(
            w, rows, align, transform, sample.kept, seen=Seen.INDEX
        ).matrix
        e, settings = self.resid.to_numpy(), (alternative, reps, seed, n_jobs)
        return bootstrap_moran(e, matrix, self._outcome, self._residuals_of, *settings)

    def plot_map(
        self,
        values: Any = "resid",
        ax: Axes = None,
        *,
        geometry: Any = None,
        period: Any = None,
        center: float | str = 0,
    ) -> Figure:
        """Map a coefficient by its name, the residuals, or any Series.

        Examples
        --------
        >>> figure = gwr.plot_map("INC")
        """
        import geopandas

        if isinstance(values, str) and values != "resid":
            check_choice("values", values, ["resid", *self.params.columns])
            values = self.params[values].rename(f"local coefficient of {values}")
        if geometry is None and self.model.sample.geometry is None:
            xy = self.model.east_first(self.model.sample.frame[list(COORDINATES)])
            points = geopandas.points_from_xy(*xy.to_numpy().T)
            geometry = geopandas.GeoSeries(points, self.model.index)
        return super().plot_map(
            values, ax, geometry=geometry, period=period, center=center
        )
