"""Assemble the summary of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from spatialnl.base.bases import basis_params
from spatialnl.base.protocols import AnyResults, Results, Tabulated
from spatialnl.base.settings import Settings
from spatialnl.design.cautions import response_note
from spatialnl.design.formula.tlag import leads_among
from spatialnl.design.sample import Sample
from spatialnl.exceptions import InputError
from spatialnl.report.tables import Facts, Summary, Table, number
from spatialnl.results.in_time import multiplier_table, stability_facts
from spatialnl.results.instruments import instrument_report
from spatialnl.results.neighbours import aggregate_notes
from spatialnl.results.profile import likelihood_ratio_notes
from spatialnl.results.residual_tests import leftover_notes, serial_notes
from spatialnl.results.varying_rho import rho_notes, rho_table
from spatialnl.utils.arguments import examples
from spatialnl.version import VERSION

_KINDS = {"unit": "unit", "time": "time", "both": "unit, time", "random": "random"}


@dataclass(frozen=True)
class SummaryOptions:
    """The arguments of ``results.summary()``."""

    alpha: float
    basis: bool
    yname: str | None
    xname: Sequence[str] | None
    title: str | None
    slim: bool


def head(
    results: AnyResults, facts: dict[str, object], yname: str | None = None
) -> Facts:
    """The two columns of facts that open every summary."""
    model, estimate = results.model, results.estimate
    left = {
        "Dep. Variable": yname or model.endog_names,
        "Model": type(model).__name__,
        "Method": estimate.method,
        "No. Observations": results.nobs,
        "Converged": "yes" if results.converged else "NO",
    }
    right: dict[str, object] = {}
    if estimate.llf is not None:
        right["Log-Likelihood"] = f"{results.llf:.3f}"
        right |= {"AIC": f"{results.aic:.3f}", "BIC": f"{results.bic:.3f}"}
    right["Error variance"] = f"{results.scale:.5g}"
    right["Pseudo R-squared"] = f"{results.pseudo_rsquared:.3f}"
    for label, value in facts.items():
        (left if len(left) <= len(right) else right)[label] = value
    return Facts.of(left, right)


def weights_notes(sample: Sample) -> list[str]:
    """Each W, and the rows that were dropped."""
    weights = {"W": sample.weights, "W for the errors": sample.error_weights}
    weights |= {f"W for rho_{name}": w for name, w in sample.extra_weights.items()}
    found = [f"{name}: {w.describe()}." for name, w in weights.items() if w]
    return [*found, sample.dropped] if sample.dropped else found


def notes(results: AnyResults) -> list[str]:
    """What the reader should know of the data, W and the method."""
    sample = results.model.sample
    found = weights_notes(sample) + idle_notes(sample)
    if absorbed := sample.layout.arguments().get("absorb"):
        found.append(f"The effects of {absorbed} are absorbed.")
    if sample.layout.factors:
        assert sample.effects is not None and sample.effects.factors is not None
        means = ", ".join(sample.effects.factors)
        found.append(f"Each unit has its own loadings on the period means of {means}.")
    if sample.root is not None:
        found.append(
            f"The case weights are {sample.layout.weights}; the error variance is that "
            "of a row of weight 1."
        )
    found += response_note(results.model.endog, results.model.endog_names)
    return found + results.model.regressors.notes + results.estimate.notes


def idle_notes(sample: Sample) -> list[str]:
    """Which periods and rows of a panel have no equation in the fit."""
    found = []
    if sample.history:
        given = sample.history.periods.iloc[:, 0]
        if len(unused := given[~given.isin(sample.frame[given.name])]):
            lag = "a lag, a lead" if leads_among(sample.layout.lags) else "a lag"
            found.append(
                f"The rows of {given.name} {examples(unused)} lack {lag} or a value, "
                "so they are not among the observations."
            )
    if sample.spells is not None:
        found.append("A unit's effect starts anew after each gap in its periods.")
    if sample.idle is not None:
        count = sample.idle.sum()
        text = f"{count:,} rows lack a value or a lag, and are only neighbours."
        if sample.unobserved is not None:
            text += f" The model fills in y for {sample.unobserved.sum():,} of them."
        found.append(text)
    return found


def version_note(results: AnyResults) -> str:
    """So that a published result can be traced."""
    if results.version == VERSION:
        return f"Fitted by spatialnl {VERSION}."
    return f"Fitted by spatialnl {results.version}, and summarised by {VERSION}."


def summarize(self: Results, asked: SummaryOptions) -> Summary:
    """Facts, the model's own tables, term tests, coefficients, warnings and notes."""
    facts = layout_facts(self) | {"Covariance Type": self.cov_type}
    facts |= self._facts() | stability_facts(self.structure)
    if self.logdet:
        label = "Back end" if self.estimate.llf is None else "Log-determinant"
        facts[label] = self.logdet
    tables = [head(self, facts, asked.yname), *self._leading_tables(asked.alpha)]
    if self.model.rho_by:
        tables.append(rho_table(self, asked.alpha))
    if self.structure.dynamics:
        tables.append(multiplier_table(self.structure, asked.alpha))
    stages, about = instrument_report(self, self._instruments)
    table, left_out = coefficients(self, asked.alpha, asked.xname, asked.basis)
    tables += [*stages, *term_tables(self), self._coefficient_table(table, asked.alpha)]
    remarks = [*notes(self), *about, *left_out, *rho_notes(self)]
    remarks += [*aggregate_notes(self), *likelihood_ratio_notes(self, asked.alpha)]
    remarks += [*leftover_notes(self), *serial_notes(self), version_note(self)]
    title = asked.title or f"{type(self.model).__name__} Regression Results"
    if asked.slim:
        tables = [tables[0], tables[-1]]
    return Summary(title, tables, remarks, self.warnings)


def term_tables(results: Tabulated) -> list[Table]:
    """The tests of the terms, if any has several columns."""
    terms = results.model.regressors.terms
    if len(set(terms)) == len(terms):
        return []
    return [_term_table(results.term_tests(), results.use_t)]


def coefficients(
    results: Tabulated, alpha: float, xname: Sequence[str] | None, basis: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Their table, and a note on any left out. With `basis`, none is."""
    ends = results.conf_int(alpha)
    table = pd.DataFrame(
        {"estimate": results.params, "std_err": results.bse, "pvalue": results.pvalues}
    ).assign(lower=ends[0], upper=ends[1])
    table.index = _names(results, xname)
    if basis or not (hidden := basis_params(results)):
        return table, []
    note = f"{len(hidden)} basis coefficients are not shown; see summary(basis=True)."
    return table.drop(table.index[hidden]), [note]


def _names(results: Tabulated, xname: Sequence[str] | None) -> list[str]:
    names = results.model.param_names
    if xname is not None and len(xname) != len(names):
        raise InputError(f"xname must have a name for each of {examples(names, 12)}.")
    return list(names if xname is None else xname)


def as_frames(
    results: Tabulated,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    float_format: str,
) -> summary2.Summary:
    """See ``results.summary2``."""
    named = {"yname": yname, "xname": xname, "title": title}
    whole = results.summary(alpha, basis=True, slim=True, **named)
    ratio, ends = "t" if results.use_t else "z", results.conf_int(alpha)
    columns = {"Coef.": results.params, "Std.Err.": results.bse, ratio: results.tvalues}
    columns |= {f"P>|{ratio}|": results.pvalues, f"[{alpha / 2:g}": ends[0]}
    table = pd.DataFrame(columns | {f"{1 - alpha / 2:g}]": ends[1]})
    frames = summary2.Summary()
    frames.add_title(whole.title)
    frames.add_df(pd.DataFrame(whole.tables[0].data), False, False, align="l")
    frames.add_df(table.set_axis(_names(results, xname)), float_format=float_format)
    for remark in whole.remarks():
        frames.add_text(remark)
    return frames


def _term_table(tests: pd.DataFrame, use_f: bool) -> Table:
    name = "F" if use_f else "chi2"
    rows = [
        [
            str(term),
            f"{r.edf:.2f}",
            f"{r.df:.0f}",
            number(r.statistic / r.df if use_f else r.statistic, 2),
            f"{r.pvalue:.3f}",
        ]
        for term, r in tests.iterrows()
    ]
    return Table(["Term", "edf", "df", name, f"P>{name}"], rows)


def lag_table(results: Results, alpha: float) -> Table:
    """The shape of a nonlinear f: its value and slope at percentiles of Wy."""
    percents = [5, 25, 50, 75, 95]
    grid = np.percentile(results.structure.wy[results.structure.shaping], percents)
    curve = results.lag_function(grid, alpha).reset_index()
    curve = curve[["Wy", "fit", "slope", "slope_lower", "slope_upper"]]
    curve.columns = ["Wy", "f(Wy)", "slope", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    curve.index = [f"{p}th percentile" for p in percents]
    return Table.of_frame(curve, "Shape of f")


def layout_facts(results: Results) -> dict[str, object]:
    """The head's lines on a panel and on effects."""
    sample, facts = results.model.sample, dict[str, object]()
    layout, cells = sample.layout, sample.cells
    if cells:
        units, periods = len(cells.units), len(cells.periods)
        facts["Units"] = f"{units:,}"
        balanced = units * periods <= results.nobs
        facts["Periods"] = f"{periods}" if balanced else f"{periods}, unbalanced"
        facts["Effects"] = _KINDS.get(layout.effects or "", "none (pooled)")
    if layout.effects == "random":
        facts["Effects' variance"] = f"{results.effects_variance:.5g}"
    elif sample.effects:
        if layout.absorb or layout.factors:
            idle = len(sample.frame) - results.nobs
            facts["Absorbed levels"] = f"{sample.effects.sweep.rank - idle:,}"
        if results.estimate.is_spatial_likelihood or layout.dynamic:
            corrected = Settings.of(results.estimate.options).bias_correction
            facts["Bias correction"] = "yes" if corrected else "no"
    return facts
