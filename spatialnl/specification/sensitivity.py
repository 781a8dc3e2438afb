"""``sensitivity()``: the lag and the impacts under each remedy, and under other W."""

from collections.abc import Container, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from spatialnl.base.protocols import Results
from spatialnl.comparison.comparable import counted
from spatialnl.diagnostics.sign import MeanLag
from spatialnl.exceptions import (
    AccuracyWarning,
    EquilibriumError,
    IdentificationWarning,
    InputError,
    silenced,
    warn,
)
from spatialnl.graphics.forest import plot_forest
from spatialnl.graphics.slopes import plot_slopes
from spatialnl.parts import combinations
from spatialnl.postestimation.impacts import KINDS
from spatialnl.postestimation.slopes import Slopes
from spatialnl.report.conclusions import conclusions
from spatialnl.report.tables import Summary, Table, number
from spatialnl.specification.flaws import flaws_of
from spatialnl.specification.other_weights import (
    likelihoods,
    on_weights,
    read_named_weights,
)
from spatialnl.specification.plans import Plan, free_name
from spatialnl.specification.printout import FLAWS
from spatialnl.specification.refitting import refit, sign_warning
from spatialnl.specification.remedies import NoRemedy, Remedies
from spatialnl.specification.verdict import FIRST, TOGETHER
from spatialnl.utils.arguments import check_between, check_choice, examples
from spatialnl.utils.parallel import progress
from spatialnl.utils.types import Axes, Figure, Seed, WeightsLike

LAG = "rho"
#: The quantiles of Wy at which slopes are drawn. Beyond them a band flares.
_PLOTTED = np.linspace(0.025, 0.975, 96)


class Sensitivity:
    """A table of robustness checks: one fit beside other specifications.

    It is made by ``results.sensitivity()``.

    Attributes
    ----------
    fits : dict
        The results of each specification: "as fitted", the remedy for each
        misspecification that ``diagnose()`` names, "all" of those together, and each of
        the other weights. A latent fit has the other spatial term for its remedies.
    names : list of str
        The variables that have impacts in the first.
    incomparable : list of str
        The specifications whose response is on another scale.
    likelihoods : DataFrame
        ``llf`` and ``aic`` as fitted and under each of the other weights, by which to
        choose among those. It has the ones that compare: maxima of a likelihood, on
        the first fit's rows.

    Examples
    --------
    >>> found = sar.sensitivity({"second order": snl.second_order(columbus.w)})
    >>> list(found.fits)[-1]
    'second order'
    """

    #: The heading of the summary's table of `likelihoods`.
    _rivals_are = "Weights"

    def __init__(
        self,
        results: Results,
        weights: Mapping[str, WeightsLike] | None,
        alpha: float,
        seed: Seed,
        *,
        by: str = "variable",
        horizon: int | str = 0,
        **more: Any,
    ) -> None:
        """`by`, `horizon` and any `more` are the arguments of each ``impacts()``."""
        self.alpha = check_between("alpha", alpha, 0, 1)
        weights = read_named_weights(weights)
        self._options = {"by": by, "horizon": horizon} | more
        self.fits: dict[str, Any] = {FIRST: results}
        self.names = results.impacts(**self._options).names
        self.incomparable: list[str] = []
        self._notes: list[str] = []
        self._warnings: list[str] = []
        self._unfitted: list[str] = []
        # The user's own come first, so that a fault in one is told at once.
        others = {name: on_weights(results, name, w) for name, w in weights.items()}
        rivals = self._add_alternatives(results, seed, others)
        self.fits |= others
        self.likelihoods = likelihoods({FIRST: results} | rivals | others)
        #: The specifications that have impacts at the horizon.
        self._with_impacts = [FIRST, *filter(self._compares, list(self.fits)[1:])]
        self._collect_warnings()

    def _add_alternatives(
        self, results: Results, seed: Seed, others: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Fit the specifications that come before the `others`, which are on other W.

        Return those that compare with the first by likelihood. No remedy does.
        """
        if results.structure.lag_terms.current.terms:
            self._add_remedies(results, seed, taken=others)
        elif not others:
            raise InputError(
                f"{type(results.model).__name__} has no lag of y, so there are no "
                'remedies to try. List other weights, as in weights={"knn": w2}.'
            )
        return {}

    def _add_remedies(
        self, results: Results, seed: Seed, taken: Container[str]
    ) -> None:
        """Fit each remedy and all together, under names that are not `taken`."""
        remedies, plans = Remedies(results, flaws_of(results, seed)), dict[str, Plan]()
        for flaw in (row for row in FLAWS if row in remedies.wanted):
            try:
                plans[flaw] = remedies.apply(flaw)
            except NoRemedy as reason:
                self._warnings.append(
                    f"{flaw!r} is named, but has no remedy here. {reason}"
                )
        if len(plans) > 1:
            plans[TOGETHER], left_out = remedies.together(list(plans))
            for flaw, cause in left_out.items():
                self._notes.append(f"{TOGETHER!r} leaves out {flaw!r}. {cause}")
        if not remedies.wanted:
            self._notes.append("diagnose() names no misspecification.")
        for row, plan in progress(plans.items(), len(plans), "sensitivity"):
            name = free_name(row, taken)
            try:
                with silenced():
                    self.fits[name] = refit(results, plan, remedies)
            except (InputError, EquilibriumError) as error:
                self._unfitted.append(name)
                self._warnings.append(f"{name!r} could not be fitted. {error}")
            else:
                self._describe(name, plan, remedies)

    def _describe(self, name: str, plan: Plan, remedies: Remedies) -> None:
        """Note what keeps its figures from being read beside the first."""
        if remedies.rescales(plan):
            self.incomparable.append(name)
            self._notes.append(
                f"{name!r} has the response {plan.sides[0]}. Its impacts are on "
                "another scale, so their signs compare with the others', but not "
                "their sizes."
            )
        if "latent" in plan.uses:
            self._notes.append(
                f"{name!r} has the impacts on one draw of the uncensored y."
            )
        if "dynamic" in plan.needs and self._options["horizon"] == 0:
            self._notes.append(
                f"{name!r} is dynamic, and its impacts are the short run's."
            )
        if plan.call.model != remedies.start.call.model:
            lost = combinations.spell(plan.lost, combinations.SPELLING)
            without = f", without {lost}" if lost else ""
            self._notes.append(f"{name!r} is fitted by {plan.call.model}{without}.")

    def _compares(self, name: str) -> bool:
        """Whether it has impacts. It warns of lost variables, and notes other rows."""
        fit, first = self.fits[name], self.fits[FIRST]
        try:
            with silenced():
                kept = fit.impacts(**self._options).names
        except EquilibriumError as error:
            self._warnings.append(f"{name!r} has no impacts in the table. {error}")
            return False
        if lost := [variable for variable in self.names if variable not in kept]:
            self._warnings.append(
                f"{name!r} has no impacts of {examples(lost)}, as when its effects "
                "absorb a variable. So it neither supports nor refutes those findings."
            )
        if (rows := counted(fit).sum()) != (before := counted(first).sum()):
            self._notes.append(f"{name!r} is fitted on {rows:,} rows, not {before:,}.")
        return True

    def _collect_warnings(self) -> None:
        """Raise those that bear on the conclusions, and keep all for the summary."""
        first = self.fits[FIRST]
        for message in self._warnings:
            warn(AccuracyWarning(message))
        self._warnings[:0] = [f"{FIRST}: {text}" for text in first.estimate.faults]
        for name, fit in list(self.fits.items())[1:]:
            own = [text for text in fit.warnings if text not in first.warnings]
            if turned := self._turned_sign(fit):
                own.append(turned)
            for text in own:
                self._warnings.append(message := f"{name}: {text}")
                if "turns the lag's sign" in text:
                    warn(IdentificationWarning(message))
            if not fit.converged:
                warn(AccuracyWarning(f"{name!r} did not converge; see the summary."))

    def _turned_sign(self, fit: Results) -> str | None:
        """The warning, if `fit` reverses the first fit's lag."""
        return sign_warning(self.fits[FIRST], fit, "This specification")

    @cached_property
    def _impacts(self) -> pd.DataFrame:
        with silenced():
            frames = {
                name: self.fits[name]
                .impacts(alpha=self.alpha, **self._options)
                .summary_frame()
                for name in self._with_impacts
            }
        whole = pd.concat(frames).rename_axis(["specification", "variable", "impact"])
        return whole[whole.index.isin(self.names, "variable")]

    def summary_frame(self) -> pd.DataFrame:
        """The average impacts, by specification, variable and kind of impact.

        Examples
        --------
        >>> list(sar.sensitivity().summary_frame())
        ['estimate', 'std_err', 'pvalue', 'lower', 'upper']
        """
        return self._impacts.copy()

    def lag_frame(self) -> pd.DataFrame:
        """The lag of each specification that has one, with the same columns.

        It is rho; or the mean over the rows of all the slopes on this period's lags.

        Examples
        --------
        >>> round(float(sar.sensitivity().lag_frame().estimate["as fitted"]), 4)
        0.4039
        """
        z, rows = stats.norm.isf(self.alpha / 2), {}
        for name, fit in self.fits.items():
            if fit.structure.draws is not None:
                rho = fit.draws["rho"]
                tail = min((rho <= 0).mean(), (rho >= 0).mean())
                ends = fit.conf_int(self.alpha).loc["rho"]
                rows[name] = rho.mean(), rho.std(), 2 * tail, *ends
            elif fit.structure.lag_terms.current.terms:
                lag = MeanLag.of(fit.structure)
                value, spread = lag.estimate, lag.std_err
                rows[name] = (
                    value,
                    spread,
                    lag.pvalue,
                    value - z * spread,
                    value + z * spread,
                )
        table = pd.DataFrame.from_dict(rows, "index", columns=self._impacts.columns)
        return table.rename_axis("specification")

    def contrast_frame(self) -> pd.DataFrame:
        """``slope_contrasts()`` of each specification, with the same columns.

        Examples
        --------
        >>> sar.sensitivity().contrast_frame().index.names
        FrozenList(['specification', 'contrast'])
        """
        tables = {k: v.contrasts(alpha=self.alpha) for k, v in self._slopes().items()}
        return pd.concat(tables, names=["specification"])

    def _slopes(self) -> dict[str, Slopes]:
        """Those of each specification whose curve has a fit. It warns of others."""
        if not self.fits[FIRST].structure.lag_terms.current.terms:
            raise InputError("This model has no lag of y on W, and so no slope.")
        each = progress(self.fits.items(), len(self.fits), "curves")
        found = {name: _slopes_of(fit) for name, fit in each}
        if void := [name for name, slopes in found.items() if slopes.fault]:
            message = f"The curve could not be fitted under {examples(void)}."
            if len(void) == len(found):
                raise InputError(f"{message} Look for gross outliers or a trend.")
            warn(AccuracyWarning(f"{message} It is left out there."))
        return {name: slopes for name, slopes in found.items() if not slopes.fault}

    def plot_slope(self, ax: Axes = None) -> Figure:
        """Overlay the lag's slope under each specification, and return the figure.

        The axis is the percentile of Wy, so that responses on other scales compare. A
        linear fit shows the curve of its ``slope_contrasts()``. The first fit has its
        band, and so has "all", or a sole remedy.

        Examples
        --------
        >>> figure = sar.sensitivity().plot_slope()
        """
        curves = {k: v.at(_PLOTTED, self.alpha) for k, v in self._slopes().items()}
        banded = [FIRST, TOGETHER] if len(self.fits) > 2 else list(self.fits)
        return plot_slopes(curves, banded, f"{1 - self.alpha:.0%} band", ax)

    @property
    def conclusions(self) -> str:
        """Which signs that the first fit finds hold in every specification."""
        void = [k for k, fit in self.fits.items() if not fit.converged]
        if FIRST in void:
            sound = [name for name in self.fits if name not in void]
            mend = f" Start from a row that did: {examples(sound)}." if sound else ""
            return (
                f"The first fit did not converge, so it has no finding to check.{mend}"
            )
        lags = self.lag_frame().drop(void, errors="ignore")
        impacts = self._impacts[~self._impacts.index.isin(void, "specification")]
        text = conclusions(lags, impacts, FIRST, self.alpha)
        if void:
            text += f" That leaves out {examples(void)}, which did not converge."
        if self._unfitted:
            unfitted = examples(self._unfitted)
            text += f" That leaves out {unfitted}, which could not be fitted."
        return text

    def summary(self) -> Summary:
        """Those side by side, as tables for the screen, HTML or LaTeX.

        Examples
        --------
        >>> "as fitted" in sar.sensitivity().summary().as_text()
        True
        """
        tables = self._leading_tables()
        if len(self.likelihoods) > 1:
            named = self.likelihoods.set_axis(["log-likelihood", "AIC"], axis=1)
            tables.append(Table.of_frame(named.map("{:.2f}".format), self._rivals_are))
        for name, rows in self._impacts.groupby(level="variable", sort=False):
            cells = rows.droplevel("variable").apply(_cell, axis=1).unstack(sort=False)
            marked = {k: f"{k} (other scale)" for k in self.incomparable}
            tables.append(
                Table.of_frame(cells[list(KINDS)].rename(index=marked), str(name))
            )
        notes = [self.conclusions, *self._impacts_notes(), *self._notes]
        return Summary("Sensitivity", tables, notes, self._warnings)

    def _leading_tables(self) -> list[Table]:
        """The summary's tables of the lag."""
        tables = [Table.of_estimates(self.lag_frame(), self.alpha, "The lag", None)]
        lag = self.fits[FIRST].structure.lag_terms
        if lag.has_curve:
            tables.append(self._contrast_table())
        if lag.aggregated:
            tables.append(self._aggregate_table(lag.aggregated.aggregate.names))
        return tables

    def _impacts_notes(self) -> list[str]:
        """What the summary's impacts are."""
        horizon = self._options["horizon"]
        when = {0: "", "long": " in the long run"}.get(
            horizon, f" after {horizon} periods"
        )
        return [f"Impacts are averages{when}, with standard errors in brackets."]

    def _aggregate_table(self, names: list[str]) -> Table:
        """The coefficients `names` of an aggregate, under each specification."""
        rows = {}
        for label, fit in self.fits.items():
            table = pd.DataFrame({"estimate": fit.params, "std_err": fit.bse})
            rows[label] = table.loc[names].apply(_cell, axis=1)
        return Table.of_frame(pd.DataFrame(rows).T, "The aggregate")

    def _contrast_table(self) -> Table:
        """For a nonlinear lag's summary. A fit that did not converge has no row."""
        curves = {name: _slopes_of(fit) for name, fit in self.fits.items()}
        rows = {
            name: slopes.contrasts().apply(_cell, axis=1)
            for name, slopes in curves.items()
            if not slopes.fault
        }
        return Table.of_frame(pd.DataFrame(rows).T, "Change in slope")

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def plot(self, name: str, ax: Axes = None) -> Figure:
        """A forest plot of one variable's impacts, beside the lag.

        Parameters
        ----------
        name : str
            One of `names`; or "rho" for the lag alone.
        ax : Axes or a sequence of them, optional
            Four for the lag and the three impacts, three for the impacts, or one for
            all the impacts together.

        Examples
        --------
        >>> figure = sar.sensitivity().plot("INC")
        """
        check_choice("name", name, [*self.names, LAG])
        panels = {"the lag": self.lag_frame()}
        if name in self.names:
            rows = self._impacts.xs(name, level="variable")
            panels |= {
                f"{k} impact of {name}": rows.xs(k, level="impact") for k in KINDS
            }
        return plot_forest(panels, list(self.fits), self.incomparable, ax)


def _slopes_of(fit: Results) -> Slopes:
    """Those behind its ``slope_contrasts()``, which are no part of its public face."""
    return fit._slopes  # noqa: SLF001


def _cell(row: pd.Series) -> str:
    return f"{number(row.estimate, 3)} ({number(row.std_err, 3)})"
