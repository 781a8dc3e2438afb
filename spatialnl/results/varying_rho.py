"""Each row's rho, and the test that they are all the same."""

import numpy as np
import pandas as pd
from scipy import stats

from spatialnl.base.protocols import Results
from spatialnl.diagnostics.hypothesis import HypothesisTest, chi_square_test
from spatialnl.diagnostics.terms import term_test
from spatialnl.exceptions import InputError
from spatialnl.report.tables import Table
from spatialnl.results.intervals import half_width
from spatialnl.utils.linalg import row_variances
from spatialnl.utils.types import Array

#: With at most this many values of rho, the summary lists them all.
_MOST_LISTED = 12


def local_rho(self: Results) -> pd.DataFrame:
    """Each row's ``rho``, with ``std_err``, and ``lower`` and ``upper`` at 95%.

    It is the slope on Wy, so under a nonlinear lag it is f'. To map it, call
    ``plot_map("local_rho")``.
    """
    if not self.structure.lag_terms.current.terms:
        raise AttributeError(f"{type(self.model).__name__} has no lag, and so no rho.")
    return _row_slopes(self, alpha=0.05)


def _row_slopes(results: Results, alpha: float) -> pd.DataFrame:
    """`local_rho`, with intervals that cover 1 - alpha."""
    s = results.structure
    term, ones = s.lag_terms.terms[0], np.ones(len(s.y))
    at = term.index
    rho = term.slope(s.y) * ones
    std_err = np.sqrt(row_variances(term.basis_slopes(s.y), s.cov[np.ix_(at, at)]))
    half = half_width(results, alpha, std_err)
    lower, upper = rho - half, rho + half
    if s.draws is not None:
        # A fit with draws has one rho.
        lower, upper = results.conf_int(alpha).loc["rho"]
    columns = {"rho": rho, "std_err": std_err * ones}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, s.index)


def constant_rho_test(self: Results) -> HypothesisTest:
    """Wald's test that all the terms of ``rho_by`` are zero.

    It uses the fit's `cov_type`. An ``s()`` term counts with the degrees of freedom
    that smoothing left it.

    Examples
    --------
    >>> res = snl.SAR.from_formula("CRIME ~ INC + CP", *columbus, rho_by="CP").fit()
    >>> res.constant_rho_test().df
    1.0
    """
    if (design := self.model.rho_by) is None:
        raise InputError(
            'This fit has one rho. Refit with rho_by="C(region)" or other terms; or '
            "call diagnose(), which tries a surface."
        )
    estimate, z = self.estimate, design.matrix[:, 1:]
    at = self.structure.rho_by_index
    spent = estimate.smoothing.test_df[at].sum() if estimate.smoothing else len(at)
    cov = estimate.cov[np.ix_(at, at)]
    df, statistic, _ = term_test(z - z.mean(axis=0), estimate.params[at], cov, spent)
    name, null = "The Wald test", "a constant rho"
    if not self.use_t:
        return chi_square_test(name, null, "chi2", statistic, df)
    pvalue = float(stats.f.sf(statistic / df, df, self.df_resid_inference))
    return HypothesisTest(name, null, "F", statistic / df, pvalue, "F test", df)


def _mean_slopes(results: Results, alpha: float) -> pd.DataFrame:
    """`local_rho`, with each row's f'(Wy) replaced by the mean of f' over the rows."""
    s = results.structure
    term, size = s.lag_terms.terms[0], len(s.lag.index)
    gradient, at = term.basis_slopes(s.y), term.index
    gradient[:, :size] = gradient[s.shaping, :size].mean(axis=0)
    slope = gradient @ results.estimate.params[at]
    std_err = np.sqrt(row_variances(gradient, s.cov[np.ix_(at, at)]))
    half = half_width(results, alpha, std_err)
    table = {"rho": slope, "std_err": std_err}
    return pd.DataFrame(table | {"lower": slope - half, "upper": slope + half}, s.index)


def rho_table(results: Results, alpha: float) -> Table:
    """For the summary: each value of rho if there are few, and else percentiles.

    Beside a nonlinear f, a row's rho is the mean slope of f plus its own z'c.
    """
    design, is_linear = results.model.rho_by, not results.structure.lag_terms.has_curve
    assert design is not None
    found = _row_slopes(results, alpha) if is_linear else _mean_slopes(results, alpha)
    name = "rho" if is_linear else "Mean slope"
    variables = list(dict.fromkeys(v for f in design.own.factors for v in f.variables))
    frame = results.model.sample.frame[variables].reset_index(drop=True)
    distinct = frame.drop_duplicates()
    if len(distinct) <= _MOST_LISTED:
        distinct = distinct.sort_values(variables)
        rows: Array = distinct.index.to_numpy()
        labels = [", ".join(map(str, row)) for row in distinct.itertuples(index=False)]
        title = f"{name} by {', '.join(map(str, variables))}"
    else:
        percents = np.array([0, 5, 25, 50, 75, 95, 100])
        rows = np.argsort(found.rho.to_numpy())[percents * (len(found) - 1) // 100]
        labels = ["least", *(f"{p}th percentile" for p in percents[1:-1]), "greatest"]
        title = f"{name} over the rows"
    names = [
        "rho" if is_linear else "slope",
        "std err",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    return Table.of_frame(
        found.iloc[rows].set_axis(labels).set_axis(names, axis=1), title
    )


def rho_notes(results: Results) -> list[str]:
    """The summary's test, and a word on any rho beyond the usual bound."""
    if results.model.rho_by is None:
        return []
    test, s = constant_rho_test(results), results.structure
    figures = f"{test.symbol} = {test.statistic:.4g}, df = {test.df:.0f}"
    notes = [f"Test of a constant rho: {figures}, p = {test.pvalue:.3g}."]
    bound = s.process.jacobian.spectrum.upper_bound
    beyond = np.sum(np.abs(s.lag_terms.terms[0].slope(s.y)) >= bound)
    if beyond and not s.lag_terms.instability(s.y):
        notes.append(
            f"In {beyond:,} rows rho is beyond {bound:.3g} in size. The lag as a whole "
            "is stable, since their neighbours' rho is smaller."
        )
    return notes
