"""Is the lag nonlinear? The test and the estimate under each rival, and a verdict.

"Not rejected" covers two cases: a rival explains the curve, or the data cannot tell the
two apart. The interval of a slope contrast separates them.

nonlinear
    Linearity is rejected as fitted, and again with all the named flaws allowed for. In
    a panel it is rejected once more, without the periods of `influential_periods.py`.
explained
    It is rejected only as fitted. Beside a rival, the clearest contrast has an interval
    that holds zero and excludes its first estimate.
undecided
    It is rejected in one of the two, and no rival explains that; or in both, but not
    without those periods; or y has two values.
linear
    It is rejected in neither.

No rival has a veto by itself. One that is tested alone stands beside the flaws that it
leaves out, and so loses true curves by chance; see the manual's calibration.

That is the verdict on the curve. A lag is also nonlinear if neighbours count unequally,
which that test cannot see. `overall` adds the test of aggregation.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spatialnl import thresholds
from spatialnl.diagnostics.aggregation import aggregation_test
from spatialnl.diagnostics.curve import fit_curve
from spatialnl.diagnostics.hypothesis import HypothesisTest
from spatialnl.diagnostics.linearity import score_test
from spatialnl.diagnostics.null_draws import Draws
from spatialnl.diagnostics.problem import Problem
from spatialnl.postestimation.slopes import Slopes
from spatialnl.specification.flaws import NAMED, Flaws

#: The level of the tests of linearity, and one less the coverage of the intervals.
LEVEL = 0.05
#: The labels of the model as it was fitted, and of that with all flaws allowed for.
FIRST, TOGETHER = "as fitted", "all"
#: The label of that model without a panel's influential periods.
OTHER_PERIODS = "all, in the other periods"


@dataclass(frozen=True)
class Verdict:
    """The judgement of a curve in Wy."""

    #: "nonlinear", "explained", "undecided" or "linear".
    name: str
    #: The row of the contrasts that it quotes.
    contrast: str
    #: The model in which it quotes that: `FIRST`, `TOGETHER`, or the row of a rival.
    under: str


class CurveEvidence:
    """The tests of the lag and its curve, in each model that a diagnosis looks at.

    A model is named by one of the labels above, or by the row of one rival. Each is
    tested and fitted once, when it is first asked for, unless its p-value is `known`.
    """

    def __init__(self, flaws: Flaws, how: Draws, known: dict[str, float]) -> None:
        self.flaws, self._how = flaws, how
        self._pvalues = {self._problem(model): p for model, p in known.items()}
        self._curves: dict[Problem, Slopes] = {}
        self._aggregation: dict[Problem, HypothesisTest] = {}

    def _problem(self, model: str) -> Problem:
        if model == FIRST:
            return self.flaws.base
        if model == OTHER_PERIODS:
            return self.flaws.joint_in_other_periods
        return self.flaws.joint if model == TOGETHER else self.flaws.beside(model)

    def pvalue(self, model: str) -> float:
        """That of the score test of linearity."""
        if (problem := self._problem(model)) not in self._pvalues:
            large = problem.gls.n >= thresholds.SEQUENTIAL_TEST_ROWS
            how = replace(
                self._how, sequential=large and problem is not self.flaws.base
            )
            self._pvalues[problem] = score_test(problem, how).pvalue
        return self._pvalues[problem]

    def aggregation(self, model: str) -> HypothesisTest:
        """The test that neighbours count equally."""
        if (problem := self._problem(model)) not in self._aggregation:
            self._aggregation[problem] = aggregation_test(problem)
        return self._aggregation[problem]

    def slopes(self, model: str) -> Slopes:
        """Those of the curve."""
        if (problem := self._problem(model)) not in self._curves:
            self._curves[problem] = fit_curve(problem)
        return self._curves[problem]

    def contrasts(self, model: str) -> pd.DataFrame:
        """Those of the curve; missing, if it could not be fitted."""
        slopes = self.slopes(model)
        return slopes.contrasts(alpha=LEVEL) * (np.nan if slopes.fault else 1)

    @property
    def is_binary(self) -> bool:
        """Whether y has two values, whose mean no linear model can follow."""
        return len(np.unique(self.flaws.base.y)) < 3

    @property
    def outlasts_the_flaws(self) -> bool:
        """Whether linearity is rejected as fitted, and with all flaws allowed for."""
        rejected = all(self.pvalue(model) <= LEVEL for model in (FIRST, TOGETHER))
        return rejected and not self.is_binary

    @property
    def is_nonlinear(self) -> bool:
        """Whether the verdict is "nonlinear", which needs the tests alone."""
        return self.outlasts_the_flaws and self.pvalue(OTHER_PERIODS) <= LEVEL

    def _ratios(self, model: str) -> pd.Series:
        """How far each contrast is from zero, in standard errors."""
        table = self.slopes(model).contrasts()
        return (table.estimate / table.std_err).abs().fillna(0)

    def clearest(self, model: str) -> str:
        """The contrast that is furthest from zero."""
        return str(self._ratios(model).idxmax())

    def overall(self, of_curve: Verdict) -> str:
        """The verdict on the whole lag, given the test of aggregation too.

        As a second test, that says "nonlinear" only at the level that names a flaw.
        """
        if of_curve.name == "nonlinear" or self.is_binary:
            return of_curve.name
        both = FIRST, TOGETHER
        if all(self.aggregation(model).pvalue <= NAMED for model in both):
            return "nonlinear"
        if of_curve.name != "linear":
            return of_curve.name
        is_doubted = any(self.aggregation(model).pvalue <= LEVEL for model in both)
        return "undecided" if is_doubted else "linear"

    def verdict(self) -> Verdict:
        """That on the curve, by the rules above."""
        if self.is_nonlinear:
            return Verdict("nonlinear", self.clearest(TOGETHER), TOGETHER)
        if self.is_binary or self.outlasts_the_flaws:
            return Verdict("undecided", self.clearest(TOGETHER), TOGETHER)
        if self.pvalue(FIRST) > LEVEL:
            name = "linear" if self.pvalue(TOGETHER) > LEVEL else "undecided"
            return Verdict(name, self.clearest(TOGETHER), TOGETHER)
        contrast = self.clearest(FIRST)
        models = [*self.flaws.named, TOGETHER]
        rows = pd.DataFrame([self.contrasts(m).loc[contrast] for m in models], models)
        # The rival that leaves the least of any curve comes first.
        rows = rows.loc[sorted(models, key=lambda model: self._ratios(model).max())]
        first = self.contrasts(FIRST).estimate[contrast]
        holds_zero = (rows.lower <= 0) & (rows.upper >= 0)
        explains = holds_zero & ((first < rows.lower) | (rows.upper < first))
        for name, found in ("explained", explains), ("undecided", holds_zero):
            if found.any():
                alone = found.drop(TOGETHER)
                return Verdict(
                    name, contrast, alone.idxmax() if alone.any() else TOGETHER
                )
        return Verdict("undecided", contrast, TOGETHER)
