"""Assemble the summary of a latent fit."""

from dataclasses import replace

import numpy as np
from scipy import stats

from spatialnl.latent.base import LatentBase
from spatialnl.report.tables import Summary, Table, number
from spatialnl.results import summary
from spatialnl.results.coefficients import CoefficientResults


def _sigma_table(results: CoefficientResults, alpha: float) -> Table:
    """Return the table of sigma, with an interval that is symmetric in its log.

    If that reaches beyond a factor of e, sigma is near zero. Its square is then the
    more nearly normal, and the interval runs from zero to that square's upper end.
    """
    sigma, log_std_err = np.sqrt(results.scale), np.sqrt(results.estimate.cov[-1, -1])
    header = ["", "estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    if not log_std_err:
        return Table(header, [["sigma", number(sigma), "", "", ""]])
    half = stats.norm.isf(alpha / 2) * log_std_err
    ends = sigma * np.exp([-half, half])
    if half > 1:
        ends = sigma * np.sqrt([0, 1 + 2 * half])
    cells = [number(sigma), number(sigma * log_std_err), *(number(e, 3) for e in ends)]
    return Table(header, [["sigma", *cells]])


def _effects_notes(model: LatentBase) -> list[str]:
    """Return the notes on any fixed effects, and on the levels that have none."""
    if (constant := model.design.constant) is None:
        return []
    names = " and ".join(map(str, constant.effects.names))
    found = [f"The effects of {names} are not shown; see fixed_effects."]
    if model.constant_note:
        found.append(model.constant_note)
    if (empty := ~constant.estimated & (constant.pull == 0)).any():
        found.append(
            f"The likelihood has no row of {constant.listed(empty)}. Predictions and "
            "impacts give such a level the mean trend of the others."
        )
    return found


def _effects_facts(results: CoefficientResults) -> dict[str, object]:
    """Return the head's lines on a panel and on effects."""
    model, facts = results.model, summary.layout_facts(results)
    if model.sample.effects:
        facts["Absorbed levels"] = f"{model.design.effect_columns.shape[1]:,}"
        if model.form == "none" and not model.family.has_scale:
            # Only the parameters after b are corrected.
            del facts["Bias correction"]
    return facts


def _notes(results: CoefficientResults) -> list[str]:
    """Return the notes under the tables: on y, W, the rows and the scale."""
    model, sample = results.model, results.model.sample
    found = [model.describe(), *summary.weights_notes(sample)]
    if sample.unobserved is not None:
        found.append(
            f"{sample.unobserved.sum():,} rows lack {model.endog_names}. They stay in "
            'W, and predict(kind="signal") gives what their neighbours imply for them.'
        )
    found += _effects_notes(model)
    if sample.history:
        found += summary.idle_notes(replace(sample, idle=None))
    if sample.cells and results.cov_type != "cluster":
        found.append(
            "The periods are pooled as if independent. Where a unit's errors persist, "
            'the standard errors are too small: fit with cov_type="cluster".'
        )
    found.append(
        "The coefficients are on the latent scale. For effects on the "
        f"{model.family.quantity}, call impacts()."
    )
    return found + model.regressors.notes + results.estimate.notes


def summarize(results: CoefficientResults, asked: summary.SummaryOptions) -> Summary:
    """Return the facts, term tests, coefficients, sigma, warnings and notes."""
    model = results.model
    facts = _effects_facts(results) | {"Covariance Type": results.cov_type}
    facts |= {"Spatial term": model.form, "Likelihood": "EP"}
    table, left_out = summary.coefficients(
        results, asked.alpha, asked.xname, asked.basis
    )
    tables: list[Table] = [summary.head(results, facts, asked.yname)]
    tables += [] if asked.slim else summary.term_tables(results)
    tables.append(Table.of_estimates(table, asked.alpha))
    if model.family.has_scale:
        tables.append(_sigma_table(results, asked.alpha))
    remarks = [*_notes(results), *left_out, summary.version_note(results)]
    title = asked.title or f"{type(model).__name__} Regression Results"
    return Summary(title, tables, remarks, results.warnings)
