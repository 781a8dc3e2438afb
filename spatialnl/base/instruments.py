"""The methods of a fit by instruments."""

from functools import cached_property

import numpy as np
import pandas as pd

from spatialnl.base.settings import Settings
from spatialnl.base.structural import StructuralResults
from spatialnl.diagnostics.instruments import Instrumented
from spatialnl.diagnostics.outcome import HypothesisTest
from spatialnl.exceptions import InputError
from spatialnl.report.tables import Table
from spatialnl.utils.arguments import unnamed

_NONE = 'This fit used no instruments. Those by "2sls" or "gmm", and YatchewSAR, do.'


@unnamed
class InstrumentTests(StructuralResults):
    """The strength and the validity of instruments."""

    @cached_property
    def _instruments(self) -> Instrumented | None:
        return self.model._instrumented(self.estimate)

    def _require_instruments(self) -> Instrumented:
        if self._instruments is None:
            raise InputError(_NONE)
        return self._instruments

    @property
    def first_stages(self) -> pd.DataFrame:
        """The strength of the instruments, for each endogenous column and for Wy.

        ``statistic``, ``df`` and ``pvalue`` are of the F test of the excluded ones.
        ``conditional`` is Sanderson and Windmeijer's F, given the other endogenous
        columns, which is the one to judge by. Both use the fit's `cov_type`.
        """
        if self._instruments is None:
            raise AttributeError(_NONE)
        return self._instruments.first.table.copy()

    def overid_test(self) -> HypothesisTest:
        """Test that the instruments agree: Sargan's test, or with a sandwich Hansen's.

        The lags of the regressors are among them, so a missing Durbin term also makes
        it reject. With too few clusters for it ever to reject, the p-value is NaN.

        Examples
        --------
        >>> res = snl.SAR.from_formula("CRIME ~ INC + HOVAL", *columbus).fit("2sls")
        >>> res.overid_test().df
        3
        """
        robust = Settings.of(self.estimate.options).sandwich
        return self._require_instruments().overidentification(robust)

    def kleibergen_paap_test(self) -> HypothesisTest:
        """The joint strength of the instruments, as Kleibergen and Paap's rk Wald F.

        It uses the fit's `cov_type`, and without a sandwich is Cragg and Donald's F.
        With one instrumented column it is the F of `first_stages`.

        Examples
        --------
        >>> res = snl.SAR.from_formula("CRIME ~ INC + HOVAL", *columbus).fit("2sls")
        >>> res.kleibergen_paap_test().df
        4
        """
        return self._require_instruments().rank_test()

    def anselin_kelejian_test(self) -> HypothesisTest:
        """Moran's test for the residuals of a fit by instruments, under one variance.

        After "gmm" with spatial errors it is of the first step's residuals, so it asks
        whether lambda is needed.

        Examples
        --------
        >>> res = snl.SAR.from_formula("CRIME ~ INC + HOVAL", *columbus).fit("2sls")
        >>> round(res.anselin_kelejian_test().statistic, 4)
        0.003
        """
        return self._require_instruments().anselin_kelejian()

    def _instrument_report(self) -> tuple[list[Table], list[str]]:
        """For the summary of a fit with endogenous columns."""
        if not self.model.endogenous.mask.any() or self._instruments is None:
            return [], []
        table = self.first_stages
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
        notes = [
            f"Endogenous, with its instruments: {self.model.sample.layout.endogenous}."
        ]
        if len(table) > 1 and not np.isnan(
            (test := self.kleibergen_paap_test()).pvalue
        ):
            notes.append(f"{test.name} of their strength: F = {test.statistic:.4g}.")
        if self._instruments.moments.size:
            test = self.overid_test()
            figures = f"J = {test.statistic:.4g}, df = {test.df}, p = {test.pvalue:.3g}"
            if np.isnan(test.pvalue):
                figures = test.method
            notes.append(f"{test.name} of the instruments: {figures}.")
        return [Table(["First stage", "F", "df", "P>F", "conditional F"], rows)], notes
