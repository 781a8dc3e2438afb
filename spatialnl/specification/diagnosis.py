"""``diagnose()``: a verdict on the lag, the misspecifications, and their remedies."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.base.protocols import Results
from spatialnl.diagnostics.censoring import censored_models
from spatialnl.diagnostics.null_draws import Draws
from spatialnl.diagnostics.sign import MeanLag, turned_sign
from spatialnl.exceptions import (
    AccuracyWarning,
    EquilibriumError,
    IdentificationWarning,
    InputError,
    silenced,
    warn,
)
from spatialnl.graphics import diagnostics
from spatialnl.parts.combinations import is_sandwich
from spatialnl.parts.errors import SpatialErrors
from spatialnl.parts.structure import Structure
from spatialnl.specification import printout, shifts
from spatialnl.specification.flaws import Flaws, flaws_of
from spatialnl.specification.refitting import add_warning, refit, sign_warning
from spatialnl.specification.remedies import NoRemedy, Remedies
from spatialnl.specification.verdict import (
    FIRST,
    OTHER_PERIODS,
    TOGETHER,
    CurveEvidence,
    Verdict,
)
from spatialnl.utils.arguments import check_choice
from spatialnl.utils.parallel import progress
from spatialnl.utils.types import Array, Axes, Figure

#: With fewer draws, the least p-value of a bootstrap is above 5%.
_LEAST_REPS = 19
_TOO_FEW = f"Fewer than {_LEAST_REPS} draws can never reject linearity: raise reps."
_UNSOLVED = (
    "This dynamic fit did not converge, so these p-values are not valid. Take what is "
    "named as a hint, and diagnose a fit that converges."
)
#: These hold factorisations, so a pickle leaves them out. They are made again if
#: needed.
_WORKINGS = "_found", "_remedies", "_evidence", "_mended", "mends"


class _Mends(dict[str, str]):
    """Its keys are the named rows, but it answers for any row."""

    find: Callable[[str], str]

    def __missing__(self, row: str) -> str:
        return self.find(row)


class Diagnosis:
    """What ``results.diagnose()`` found. It prints its verdict, and then the flaws.

    Attributes
    ----------
    flaws : list of str
        The misspecifications: the rows of :meth:`summary_frame` whose p-value is 0.01
        or less, both alone and with the others allowed for. One whose remedy the fit
        has already is left out.
    linearity_pvalue : float
        Of ``linearity_test()``, with nothing more allowed for.
    joint_pvalue : float
        Of the test of linearity with all the misspecifications allowed for at once.
    survives : bool
        Whether both of those are 0.05 or less, so that there is a curve in Wy, and
        :attr:`verdict` is "nonlinear". In a panel, the second test must also reject
        without the :attr:`influential_periods`.

    Examples
    --------
    >>> found = sar.diagnose()
    >>> found.verdict, found.survives
    ('linear', False)
    """

    def __init__(
        self, results: Results, s: Structure, errors: SpatialErrors | None, how: Draws
    ) -> None:
        """`s` and `errors` are not read, and stay for older callers."""
        self._results, self._how = results, how
        # A generator's state is kept, so that a pickle draws any censored y the same.
        self._seed = deepcopy(how.seed)
        self._found = found = flaws_of(results, how.seed)
        self._evidence = CurveEvidence(found, how, {})
        self.flaws = [row for row in found.rivals if row in self._remedies.open_flaws]
        self.linearity_pvalue = self._evidence.pvalue(FIRST)
        self.joint_pvalue = self._evidence.pvalue(TOGETHER)
        self.survives = self._evidence.is_nonlinear

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in vars(self).items() if k not in _WORKINGS}
        return state | {"_verdict": self._verdict, "_overall": self._overall}

    @cached_property
    def _found(self) -> Flaws:
        return flaws_of(self._results, deepcopy(self._seed))

    @cached_property
    def _remedies(self) -> Remedies:
        return Remedies(self._results, self._found)

    @cached_property
    def _evidence(self) -> CurveEvidence:
        known = {FIRST: self.linearity_pvalue, TOGETHER: self.joint_pvalue}
        return CurveEvidence(self._found, self._how, known)

    @cached_property
    def _verdict(self) -> Verdict:
        return self._evidence.verdict()

    @cached_property
    def _overall(self) -> str:
        return self._evidence.overall(self._verdict)

    @property
    def verdict(self) -> str:
        """The judgement of the lag, from its tests and :attr:`contrasts`.

        "nonlinear"
            The curve `survives`. Or :attr:`aggregation` is rejected at the 1% level,
            with all the misspecifications allowed for too.
        "explained"
            Beside a misspecification the clearest contrast is near zero: its interval
            holds zero, and excludes the first estimate.
        "undecided"
            The interval holds both; or linearity is rejected only beside them all; or
            the curve rests on the :attr:`influential_periods`; or the response has two
            values; or there is no curve, but :attr:`aggregation` is rejected at 5%, as
            fitted or beside them all.
        "linear"
            It is not rejected, and the intervals say how large a change is ruled out.
        """
        return self._overall

    @cached_property
    def aggregation(self) -> pd.DataFrame:
        """``aggregation_test()``, as fitted, under each row, and under "all".

        It has the columns ``statistic``, ``df`` and ``pvalue``.
        """
        models, names = (
            [FIRST, *self._found.rivals, TOGETHER],
            ["statistic", "df", "pvalue"],
        )
        tests = map(
            self._evidence.aggregation, progress(models, len(models), "diagnose")
        )
        rows = [[getattr(test, name) for name in names] for test in tests]
        return pd.DataFrame(rows, pd.Index(models, name="specification"), names, float)

    @cached_property
    def contrasts(self) -> pd.DataFrame:
        """The changes in the lag's slope, as fitted, under each row, and under "all".

        Each is the table of ``slope_contrasts()`` for a linear fit, with 95% intervals.
        It is missing where the curve could not be fitted.
        """
        models = [FIRST, *self._found.rivals, TOGETHER]
        each = progress(models, len(models), "diagnose")
        tables = {model: self._evidence.contrasts(model) for model in each}
        return pd.concat(tables, names=["specification"])

    @cached_property
    def shifts(self) -> pd.DataFrame:
        """How far each of `flaws` moves the ``contrasts`` and the ``impacts``.

        Each is the most that an end of a 95% interval moves, in the first fit's
        standard errors, with the greatest first. The impacts are those of
        :meth:`refit`, and include the mean slope of the lag. Where the remedy changes
        the response, only that slope compares.
        """
        first, rows = self._evidence.contrasts(FIRST), []
        for flaw in progress(self.flaws, len(self.flaws), "diagnose"):
            moved = shifts.greatest_shift(first, self._evidence.contrasts(flaw))
            rows.append((moved, self._shift_in_impacts(flaw)))
        table = pd.DataFrame(rows, self.flaws, ["contrasts", "impacts"], float)
        return shifts.by_size(table)

    @cached_property
    def _impacts(self) -> pd.DataFrame:
        """The fit's mean lag and its impacts."""
        return shifts.impact_figures(self._results, variables=True)

    @cached_property
    def _mended(self) -> dict[str, pd.DataFrame]:
        """The same figures of each flaw's refit, for those that have one."""
        figures = {}
        for flaw in progress(self.flaws, len(self.flaws), "diagnose"):
            with suppress(NoRemedy, InputError, EquilibriumError), silenced():
                plan = self._remedies.apply(flaw)
                mended = refit(self._results, plan, self._remedies)
                compares = not self._remedies.rescales(plan)
                figures[flaw] = shifts.impact_figures(mended, compares)
        return figures

    def _shift_in_impacts(self, flaw: str) -> float:
        """NaN if the flaw has no remedy, or if either fit has no impacts."""
        if flaw in self._mended:
            with suppress(InputError, EquilibriumError):
                return shifts.greatest_shift(self._impacts, self._mended[flaw])
        return np.nan

    @cached_property
    def mends(self) -> dict[str, str]:
        """For each of `flaws`, the call that :meth:`refit` makes; "" if it has none.

        It also answers for any other row, and for "all".
        """

        def find(row: str) -> str:
            if row not in [*self._found.rivals, TOGETHER]:
                raise KeyError(row)
            plan = self._remedies.together(self._rows(row))[0]
            return "" if plan is self._remedies.start else str(plan)

        mends = _Mends({flaw: find(flaw) for flaw in self.flaws})
        mends.find = find
        return mends

    @property
    def latent(self) -> pd.Series:
        """The response, with any censored values drawn from beyond their limit."""
        return self._remedies.latent.copy()

    @property
    def outliers(self) -> pd.Index:
        """The labels of the rows whose response is far from what the others imply."""
        return self._found.s.index[self._remedies.outliers]

    @property
    def inliers(self) -> Array:
        """A mask of the data's rows for ``subset=``: the fit's, without `outliers`."""
        sample = self._found.s.sample
        mask = np.isin(np.arange(len(sample.labels_given)), sample.kept)
        if sample.history:
            # Rows beyond the sample start its time lags.
            mask |= True if sample.chosen is None else sample.chosen
        mask[sample.kept[self._remedies.outliers]] = False
        return mask

    @property
    def surface(self) -> pd.DataFrame:
        """The columns of place that the remedies for a trend and for rho use.

        They are the geometry's coordinates, or else the smoothest patterns that W has.
        """
        return self._remedies.surface.copy()

    @property
    def influential_periods(self) -> pd.Index:
        """The sixth of a panel's periods that count most in the test of linearity.

        The most influential is first. A panel has them whatever its verdict, so they
        are no finding by themselves. A cross-section has none.
        """
        return self._found.influential_periods

    @property
    def other_periods_pvalue(self) -> float:
        """`joint_pvalue`, once any :attr:`influential_periods` are left out."""
        return self._evidence.pvalue(OTHER_PERIODS)

    @property
    def degree(self) -> pd.Series:
        """Each row's number of neighbours, which the remedy for "degree" uses."""
        return self._remedies.degree.copy()

    def _rows(self, row: str | Sequence[str]) -> list[str]:
        """The rows that an argument of `refit` asks for."""
        if isinstance(row, str) and row == TOGETHER:
            return self._remedies.wanted
        rows = list(row) if isinstance(row, list | tuple | pd.Index) else [row]
        for one in rows:
            check_choice("row", one, [*self._found.rivals, *[TOGETHER] * (one is row)])
        return list(dict.fromkeys(map(str, rows)))

    def refit(self, row: str | Sequence[str]) -> Any:
        """The fit with the remedy for a row of :meth:`summary_frame`, or for several.

        It keeps the fit's rows, weights, method and covariance. Where the model cannot
        take a remedy, it is the nearest one that can, and a nonlinear lag stays one. A
        row that has no remedy is left out with a warning, and one that the fit allows
        for already without. If that leaves none, the fit is returned itself.

        Parameters
        ----------
        row : str or list of str
            "all" stands for every one of `flaws`.

        Examples
        --------
        >>> list(sar.diagnose().refit("spatial_errors").params.index[-2:])
        ['rho', 'lambda']
        """
        plan, left_out = self._remedies.together(rows := self._rows(row))
        if plan is self._remedies.start:
            for reason in left_out.values():
                warn(AccuracyWarning(f"The fit is returned as it was. {reason}"))
            return self._results
        mended = refit(self._results, plan, self._remedies)
        for flaw, reason in left_out.items():
            add_warning(
                mended, AccuracyWarning(f"This refit leaves out {flaw!r}. {reason}")
            )
        cause = f"The remedy for {' and '.join(r for r in rows if r not in left_out)}"
        if message := sign_warning(self._results, mended, cause):
            add_warning(mended, IdentificationWarning(message))
        return mended

    def summary_frame(self) -> pd.DataFrame:
        """A row for each misspecification that was looked for.

        The first call bootstraps each row.

        Returns
        -------
        DataFrame
            ``statistic`` and ``pvalue`` test the misspecification by itself, and are 0
            and 1 where it cannot be tested. ``linearity_pvalue`` tests that the lag is
            linear once it is allowed for.

        Examples
        --------
        >>> list(sar.diagnose().summary_frame().index[:3])
        ['spatial_errors', 'variance', 'scale']
        """
        rivals = self._found.rivals
        rows = [
            (rival.statistic, rival.pvalue, self._evidence.pvalue(row))
            for row, rival in progress(rivals.items(), len(rivals), "diagnose")
        ]
        names = ["statistic", "pvalue", "linearity_pvalue"]
        return pd.DataFrame(rows, list(rivals), names, float)

    def plot(self, ax: Axes = None) -> Figure:
        """The picture of ``results.plot_diagnostics()``, without testing again.

        Examples
        --------
        >>> figure = sar.diagnose().plot()
        """
        table = self.summary_frame()
        table["named"] = table.index.isin(self.flaws)
        pictures = [rival.picture for rival in self._found.rivals.values()]
        return diagnostics.plot_rivals(table.rename(index=printout.FLAWS), pictures, ax)

    def __repr__(self) -> str:
        return self._text

    @cached_property
    def _text(self) -> str:
        results, parts = self._results, []
        if results.structure.dynamics and not results.converged:
            parts.append(printout.paragraph(_UNSOLVED))
        if self._how.reps < _LEAST_REPS:
            parts.append([_TOO_FEW])
        findings = [self._finding(*row) for row in self.shifts.itertuples()]
        parts += [
            printout.verdict_lines(self._verdict, self._evidence),
            printout.OTHER_CURVE if results.structure.lag_terms.has_curve else [],
            printout.OTHER_AGGREGATE if results.structure.lag_terms.aggregated else [],
            printout.finding_lines(findings),
            printout.other_rows(self._found, self.flaws, is_sandwich(results.cov_type)),
        ]
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    def _finding(self, flaw: str, contrasts: float, impacts: float) -> printout.Finding:
        """A flaw with its shifts, and what to do."""
        model = censored_models(self._found.base.y) if flaw == "piling" else ""
        advice, call = self._advice(flaw), self.mends[flaw]
        return printout.Finding(flaw, contrasts, impacts, advice, call, model)

    def _advice(self, flaw: str) -> str:
        """What to do about it, as sentences."""
        try:
            self._remedies.apply(flaw)
        except NoRemedy as reason:
            return str(reason)
        sentences = []
        if flaw in self._mended:
            before = MeanLag.of(self._found.s)
            after = self._mended[flaw].estimate[shifts.LAG]
            if before.is_reversed_by(after):
                cause = "Take care: its remedy"
                sentences.append(turned_sign(before.estimate, after, cause))
        return " ".join([*sentences, f'The remedy is refit("{flaw}").'])
