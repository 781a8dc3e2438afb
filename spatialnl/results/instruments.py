"""The strength and the validity of a fit's instruments."""

import numpy as np
import pandas as pd

from spatialnl.base.protocols import Model, Results
from spatialnl.base.settings import Settings
from spatialnl.diagnostics.hypothesis import HypothesisTest
from spatialnl.diagnostics.instruments import Instrumented
from spatialnl.exceptions import InputError
from spatialnl.report.tables import Table

_NO_INSTRUMENTS = (
    'This fit used no instruments. Those by "2sls" or "gmm", and YatchewSAR, do.'
)
#: The summary lists at most so many first stages, to stay on one screen.
_MOST_STAGES = 10


def first_stages(self: Results) -> pd.DataFrame:
    """The strength of the instruments, for each endogenous column and for Wy.

    ``statistic``, ``df`` and ``pvalue`` are of the F test of the excluded ones.
    ``conditional`` is Sanderson and Windmeijer's F, given the other endogenous
    columns, which is the one to judge by. Both use the fit's `cov_type`.
    """
    if self._instruments is None:
        raise AttributeError(_NO_INSTRUMENTS)
    return self._instruments.first.table.copy()


def overid_test(self: Results) -> HypothesisTest:
    """The overidentification test: Sargan's, or with a sandwich Hansen's.

    The lags of the regressors are instruments, so an omitted Durbin term also makes
    it reject. With too few clusters for it ever to reject, the p-value is NaN.

    Examples
    --------
    >>> res = snl.SAR.from_formula("CRIME ~ INC + HOVAL", *columbus).fit("2sls")
    >>> res.overid_test().df
    3
    """
    robust = Settings.of(self.estimate.options).sandwich
    return _required(self._instruments).overidentification(robust)


def kleibergen_paap_test(self: Results) -> HypothesisTest:
    """The joint strength of the instruments, as Kleibergen and Paap's rk Wald F.

    It uses the fit's `cov_type`, and without a sandwich is Cragg and Donald's F.
    With one instrumented column it is the F of `first_stages`.

    Examples
    --------
    >>> res = snl.SAR.from_formula("CRIME ~ INC + HOVAL", *columbus).fit("2sls")
    >>> res.kleibergen_paap_test().df
    4
    """
    return _required(self._instruments).rank_test()


def anselin_kelejian_test(self: Results) -> HypothesisTest:
    """Moran's test for the residuals of a fit by instruments, under one variance.

    After "gmm" with spatial errors it is of the first step's residuals, so it asks
    whether lambda is needed.

    Examples
    --------
    >>> res = snl.SAR.from_formula("CRIME ~ INC + HOVAL", *columbus).fit("2sls")
    >>> round(res.anselin_kelejian_test().statistic, 4)
    0.003
    """
    return _required(self._instruments).anselin_kelejian()


def _required(used: Instrumented | None) -> Instrumented:
    if used is None:
        raise InputError(_NO_INSTRUMENTS)
    return used


def has_several_stages(model: Model) -> bool:
    """Whether a fit by instruments has a first stage for more than Wy."""
    return bool(model.endogenous.mask.any() or model.linear_terms)


def instrument_report(
    results: Results, used: Instrumented | None
) -> tuple[list[Table], list[str]]:
    """The summary's table and notes on the instruments `used` for several columns."""
    if not has_several_stages(results.model) or used is None:
        return [], []
    table = results.first_stages
    rows = [
        [
            str(name),
            f"{r.statistic:.2f}",
            f"{r.df:.0f}",
            f"{r.pvalue:.3f}",
            f"{r.conditional:.2f}",
        ]
        for name, r in table.iterrows()
    ]
    notes = []
    if endogenous := results.model.sample.layout.endogenous:
        notes.append(f"Endogenous, with its instruments: {endogenous}.")
    if len(rows) > _MOST_STAGES:
        weakest = np.sort(np.argsort(table.conditional.to_numpy())[:_MOST_STAGES])
        notes.append(f"The weakest of {len(rows)} first stages are shown.")
        rows = [rows[i] for i in weakest]
    if len(table) > 1 and not np.isnan((test := results.kleibergen_paap_test()).pvalue):
        notes.append(f"{test.name} of their strength: F = {test.statistic:.4g}.")
    if used.moments.size:
        test = results.overid_test()
        figures = f"J = {test.statistic:.4g}, df = {test.df}, p = {test.pvalue:.3g}"
        if np.isnan(test.pvalue):
            figures = test.method
        notes.append(f"{test.name} of the instruments: {figures}.")
    return [Table(["First stage", "F", "df", "P>F", "conditional F"], rows)], notes
