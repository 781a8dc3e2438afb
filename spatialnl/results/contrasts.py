"""Tests of whole terms and of pairs of categories, in the forms of statsmodels."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats import contrast

from spatialnl.base.estimate import Smoothing
from spatialnl.base.protocols import Tabulated
from spatialnl.diagnostics.terms import term_test
from spatialnl.exceptions import InputError
from spatialnl.utils.arguments import check_choice


def term_table(results: Tabulated) -> pd.DataFrame:
    """See ``results.term_tests``."""
    regressors, estimate, rows = results.model.regressors, results.estimate, {}
    ones = np.ones(len(regressors.terms))
    smoothing = estimate.smoothing or Smoothing(ones, ones)
    for term, group in itertools.groupby(enumerate(regressors.terms), lambda t: t[1]):
        at = [position for position, _ in group]
        if term not in ("Intercept", "const"):
            beta, cov = estimate.params[at], estimate.cov[np.ix_(at, at)]
            spent = smoothing.test_df[at].sum()
            test = term_test(regressors.matrix[:, at], beta, cov, spent)
            rows[term] = smoothing.edf[at].sum(), *test
    names = ["edf", "df", "statistic", "pvalue"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=names, dtype=float)
    if results.use_t:
        table["pvalue"] = stats.f.sf(
            table.statistic / table.df, table.df, results.df_resid_inference
        )
    return table


def wald_terms(
    results: Tabulated,
    skip_single: bool,
    extra: Sequence[tuple[str, Any]],
    combine: Sequence[str],
) -> Any:
    """See ``results.wald_test_terms``."""
    terms, table = results.model.regressors.terms, term_table(results)
    table = table.rename(columns={"df": "df_constraint"})
    table = table[["statistic", "pvalue", "df_constraint"]]
    if skip_single:
        table = table[np.array([terms.count(term) > 1 for term in table.index], bool)]
    if results.use_t:
        table = table.assign(statistic=table.statistic / table.df_constraint)
    rows = np.eye(len(results.params))[: len(terms)]
    combined = [(part, rows[[part in term for term in terms]]) for part in combine]
    for name, constraint in [*combined, *extra]:
        if not len(constraint):
            raise InputError(
                f"No term holds {name!r}. The terms are {list(table.index)}."
            )
        test = results.wald_test(constraint)
        df = test.df_num if results.use_t else test.df_denom
        row = [[test.statistic, test.pvalue, df]]
        table = pd.concat([table, pd.DataFrame(row, [name], table.columns, float)])
    if results.use_t:
        table = table.assign(df_denom=float(results.df_resid_inference))
    return contrast.WaldTestResults(
        None, "F" if results.use_t else "chi2", None, table=table
    )


def pairwise(
    results: Tabulated,
    term: str,
    method: Any,
    alpha: float,
    labels: Sequence[str] | None,
) -> Any:
    """See ``results.t_test_pairwise``."""
    regressors = results.model.regressors
    blocks = {
        block.term: block
        for block in regressors.own.blocks
        if len(block.factors) == 1
        and block.factors[0].levels
        and not np.isin(block.columns, regressors.own_absorbed).any()
    }
    if not blocks:
        raise InputError("The formula has no categorical term to compare within.")
    check_choice("term_name", term, blocks)
    block = blocks[term]
    contrasts = block.contrasts[0]
    assert contrasts is not None
    levels: Any = block.factors[0].levels if labels is None else labels
    if len(levels) != len(contrasts):
        raise InputError(f"factor_labels must name the {len(contrasts)} levels.")
    coding = np.zeros((len(levels), len(results.params)))
    coding[:, np.searchsorted(regressors.own_kept, block.columns)] = contrasts
    first, second = np.triu_indices(len(levels), 1)
    names = [f"{levels[j]}-{levels[i]}" for i, j in zip(first, second, strict=True)]
    rows = coding[second] - coding[first]
    frame = contrast.t_test_multi(results, rows, method, alpha, contrast_names=names)
    return contrast.MultiCompResult(
        result_frame=frame,
        contrasts=rows,
        term=term,
        contrast_labels=names,
        term_encoding_matrix=contrasts,
    )
