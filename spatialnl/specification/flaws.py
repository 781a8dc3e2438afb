"""Which misspecifications a fit's data show in their own right: its *flaws*.

One misspecification sets off the tests of others: outliers look like a wrong scale, and
an omitted link like spatial errors. So they are named stepwise. The clearest is allowed
for, and the rest are tested again given that one, until none is left. Last, each named
one must still be significant given all the others.
"""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from spatialnl import thresholds
from spatialnl.base.protocols import Results
from spatialnl.design.surface import surface_of
from spatialnl.diagnostics.problem import Problem
from spatialnl.diagnostics.variance import breusch_pagan_test
from spatialnl.parts.structure import Structure
from spatialnl.specification import rivals, rivals_in_space, rivals_in_time, rivals_in_y
from spatialnl.specification.influential_periods import (
    influential_periods,
    without_rows,
)
from spatialnl.specification.rivals import Rival
from spatialnl.utils.blas import short_products
from spatialnl.utils.parallel import progress
from spatialnl.utils.types import Seed
from spatialnl.weights.matched import Weights
from spatialnl.weights.second_order import paths_of_two, second_order_of

#: At this level one correct model in twelve has something named.
NAMED = 0.01
#: These are taken first, since the other tests assume their absence.
_FIRST = ["piling", "outliers", "variance"]
#: The order in which they are allowed for: first in y, and then in the effects.
_ORDER = ["piling", "outliers", "scale", "factors", "persistence"]

Finder = Callable[[Problem, bool], Rival]


class Flaws:
    """For one fit, whose linear null is `base`."""

    def __init__(self, s: Structure, base: Problem, seed: Seed) -> None:
        self.s, self.base, self.surface = s, base, surface_of(s.sample)
        self._finders = self._list_finders(seed)
        each = progress(self._finders.items(), len(self._finders), "diagnose")
        #: Each rival, tested by itself.
        self.rivals = {name: find(self.base, False) for name, find in each}
        #: Each named one, as it was found beside those named before it.
        self._found: dict[str, Rival] = {}
        self._problems: dict[tuple[Rival, ...], Problem] = {(): self.base}
        self._name_stepwise()

    @cached_property
    def ring(self) -> Weights | None:
        """The second order of W, if it has one that is not too large."""
        weights = self.s.sample.weights
        assert weights is not None
        if paths_of_two(weights.matrix) > thresholds.SECOND_ORDER_PATHS:
            return None
        ring = second_order_of(weights)
        return ring if ring.matrix.nnz else None

    def _list_finders(self, seed: Seed) -> dict[str, Finder]:
        s, sample = self.s, self.s.sample
        finders: dict[str, Finder] = {
            "spatial_errors": rivals.spatial_errors,
            "variance": rivals.variance,
            "scale": rivals_in_y.scale,
            "curvature": partial(rivals.curvature, s),
            "durbin": partial(rivals.durbin, s),
            "piling": partial(rivals_in_y.piled, seed),
            "varying_rho": partial(
                rivals_in_space.varying_rho, self.surface, sample.cells
            ),
            "spatial_trend": partial(rivals_in_space.spatial_trend, self.surface),
            "wider_w": partial(rivals_in_space.wider_w, self.ring),
            "outliers": rivals_in_y.outliers,
            "interactions": partial(rivals.interactions, s),
            "degree": rivals_in_space.degree,
        }
        if sample.cells:
            effects = rivals_in_time.factor_effects(sample)
            finders["persistence"] = partial(rivals_in_time.persistence, sample)
            finders["factors"] = partial(rivals_in_time.factors, effects)
        return finders

    @property
    def named(self) -> list[str]:
        """The flaws, in the order in which they were named."""
        return list(self._found)

    @cached_property
    def variance_along_x(self) -> float | None:
        """The p-value of heteroskedasticity in X, if the row "variance" missed it.

        That row looks along the lag, where heteroskedasticity passes for nonlinearity.
        Along a regressor it still biases the standard errors.
        """
        pvalue = breusch_pagan_test(self.s).pvalue
        return pvalue if pvalue <= NAMED < self.rivals["variance"].pvalue else None

    @cached_property
    def joint(self) -> Problem:
        """The problem with all the `named` allowed for, and any `variance_along_x`."""
        problem = self.beside_all(self.named)
        return (
            problem
            if self.variance_along_x is None
            else problem.with_unequal_variances()
        )

    @cached_property
    def influential_periods(self) -> pd.Index:
        """The labels of a panel's periods that have most influence on its curve."""
        if not (cells := self.s.sample.cells):
            return pd.Index([])
        return cells.periods[influential_periods(self.base, cells.period)]

    @cached_property
    def joint_in_other_periods(self) -> Problem:
        """`joint`, without the rows of any `influential_periods`."""
        if self.influential_periods.empty or not (cells := self.s.sample.cells):
            return self.joint
        rows = cells.periods.isin(self.influential_periods)[cells.period]
        return without_rows(self.joint, rows)

    def beside(self, name: str) -> Problem:
        """The problem with that rival alone allowed for."""
        return self._allowing({name: self.rivals[name]})

    def beside_all(self, names: Iterable[str]) -> Problem:
        """The same for several of the `named`."""
        return self._allowing({name: self._found[name] for name in names})

    def _allowing(self, found: dict[str, Rival]) -> Problem:
        order = [
            *(n for n in _ORDER if n in found),
            *(n for n in found if n not in _ORDER),
        ]
        allowed: tuple[Rival, ...] = ()
        for name in order:
            before, allowed = self._problems[allowed], (*allowed, found[name])
            if allowed not in self._problems:
                self._problems[allowed] = found[name].allow(before)
        return self._problems[allowed]

    @cached_property
    def _trend_mimics(self) -> bool:
        """Whether the trend may be no more than a lag on wider weights.

        Such a lag is itself a smooth surface, so the trend's many columns always leave
        it nothing to explain. They count against it only if they fit better by Hannan
        and Quinn's criterion.
        """
        gain = self.rivals["spatial_trend"].statistic - self.rivals["wider_w"].statistic
        spent = self.surface.smoothest(rivals_in_space.TESTED_TREND).shape[1] - 1
        return bool(gain < 2 * spent * np.log(np.log(len(self.s.y))))

    def _name_stepwise(self) -> None:
        shown = {name: r for name, r in self.rivals.items() if r.pvalue <= NAMED}
        self._add(dict(shown))
        tried = self.named
        self._remove()
        if self.named != tried:
            # What was removed may have been all that hid another.
            self._add(self._tested_again(name for name in shown if name not in tried))
        if len(self._found) == 1:
            self._found = {name: self.rivals[name] for name in self._found}

    def _tested_again(self, names: Iterable[str]) -> dict[str, Rival]:
        """Those that still show beside all that are named."""
        problem = self.beside_all(self._found)
        found = {name: self._finders[name](problem, True) for name in names}
        return {name: rival for name, rival in found.items() if rival.pvalue <= NAMED}

    @cached_property
    def _rho_outlasts_the_trend(self) -> bool:
        """Whether rho still varies, at 5%, beside the surface that the trend's test
        has.

        The finer one that allows for a trend would leave too little of Wy to tell.
        """
        basis = self.surface.smoothest(rivals_in_space.TESTED_TREND)
        return (
            self._finders["varying_rho"](self.base.with_regressors(basis), True).pvalue
            <= 0.05
        )

    def _is_safe_from_the_trend(self, name: str) -> bool:
        """A trend takes up much of whatever is smooth, so it may not explain these."""
        if name == "varying_rho":
            return self._rho_outlasts_the_trend
        return name == "wider_w" and self._trend_mimics

    def _clearest(self, left: dict[str, Rival]) -> str:
        name = min(left, key=lambda name: _rank(name, left[name]))
        if name != "spatial_trend":
            return name
        return next(filter(self._is_safe_from_the_trend, left), name)

    def _add(self, left: dict[str, Rival]) -> None:
        """Name the clearest of `left`, for as long as any shows."""
        while left:
            clearest = self._clearest(left)
            self._found[clearest] = left.pop(clearest)
            if clearest == "variance" and "scale" in left:
                problem = self.beside_all(self._found)
                if rivals_in_y.only_evens_the_variances(problem, left["scale"]):
                    del left["scale"]
            left = self._tested_again(left) if left else left

    def _remove(self) -> None:
        """Take back each that does not show beside all the others.

        The last was tested so already, and ties in y need no model.
        """
        for name in (name for name in self.named[-2::-1] if name != "piling"):
            apart = [name]
            if "spatial_trend" in self._found and self._is_safe_from_the_trend(name):
                apart.append("spatial_trend")
            others = self.beside_all(n for n in self._found if n not in apart)
            if self._finders[name](others, True).pvalue > NAMED:
                del self._found[name]


#: The last fit's flaws and their seed, for as long as that fit lives.
_last: WeakKeyDictionary[Results, tuple[Seed, Flaws]] = WeakKeyDictionary()


def flaws_of(results: Results, seed: Seed) -> Flaws:
    """Those of a fit. ``diagnose()`` and ``sensitivity()`` share one search for them.

    They hold many factorisations, so only the last fit's are kept. A generator moves
    on as it is used, so it never stands for the same seed twice.
    """
    is_fixed = seed is None or isinstance(seed, int)
    if is_fixed and (kept := _last.get(results)) and kept[0] == seed:
        return kept[1]
    _last.clear()
    s = results.structure
    with short_products(len(s.y)):
        flaws = Flaws(s, Problem.under(s, results.cov_type), seed)
    if is_fixed:
        _last[results] = seed, flaws
    return flaws


def _rank(name: str, rival: Rival) -> tuple[int, float, float]:
    first = _FIRST.index(name) if name in _FIRST else len(_FIRST)
    return first, rival.pvalue, -rival.statistic
