"""Impacts averaged over groups of rows, and the difference between two groups.

A group's impact is the mean of its rows' impacts, and its gradient in the parameters is
the mean of theirs. So is its value at a posterior draw. The groups are taken as fixed.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialnl.design.rows.columns import columns_for
from spatialnl.design.sample import Sample
from spatialnl.exceptions import InputError
from spatialnl.graphics.impacts import plot_levels
from spatialnl.inputs.labels import Labels, read_labels
from spatialnl.postestimation.horizons import Estimated
from spatialnl.postestimation.intervals import (
    KINDS,
    impact_statistics,
    read_kinds,
    statistics_frame,
)
from spatialnl.postestimation.posterior import DrawnImpacts
from spatialnl.utils.arguments import check_choice, examples
from spatialnl.utils.types import Array, Axes, Figure, Sparse

#: Two means that agree to this share are equal. An iterative solve leaves less.
_ROUNDING = 1e-7


def read_groups(sample: Sample, groups: Any) -> Labels:
    """Return the group of each row of the sample. One without a label is in none."""
    if groups is None:
        raise InputError(
            "groups is None. For the means of all rows, use summary_frame()."
        )
    index = sample.frame.index
    if isinstance(groups, pd.Series) and groups.index.equals(index[sample.counted]):
        # As from the residuals, which leave out the rows that have no equation.
        positions = pd.Index(np.flatnonzero(sample.counted))
        groups = groups.set_axis(positions).reindex(range(len(index))).set_axis(index)
    table = columns_for(sample, groups, "groups")
    if table.shape[1] != 1:
        raise InputError(
            f"groups must be one label for each row; got {table.shape[1]} columns. For "
            'their combinations, join them first, as in data.a + ", " + data.b.'
        )
    labels = read_labels(table.iloc[:, 0], "groups").warn_if_in_doubt()
    if labels.levels.empty:
        raise InputError("groups is missing in every row that the fit uses.")
    return labels


def averaging_matrix(labels: Labels) -> Sparse:
    """Return the A of shape (groups, n) for which A v is each group's mean of v."""
    rows = np.flatnonzero(labels.codes >= 0)
    group = labels.codes[rows]
    shape = len(labels.levels), len(labels.codes)
    return sparse.csr_array((1 / np.bincount(group)[group], (group, rows)), shape)


@dataclass(frozen=True, eq=False)
class ImpactRows:
    """Some rows of one variable's impacts, with their draws if the fit has any."""

    found: Estimated
    drawn: DrawnImpacts | None

    def combined(self, combine: Callable[[Array], Array]) -> ImpactRows:
        """Return other rows, which are the linear function `combine` of these."""
        found = replace(self.found, values=self.found.values.combined(combine))
        return ImpactRows(found, self.drawn and self.drawn.combined(combine))

    def statistics(self, cov: Array, alpha: float) -> list[list[Array]]:
        """Return each kind's estimates, errors, p-values, lower and upper ends."""
        if self.drawn:
            return self.drawn.statistics(self.found.values, alpha)
        return impact_statistics(self.found, cov, alpha)


@dataclass(frozen=True, eq=False)
class GroupMeans:
    """All that a table of groups is made from. It holds none of the data."""

    #: How many rows each group has, indexed by its label.
    sizes: pd.Series
    #: For each variable, a row for each group.
    by_name: dict[str, ImpactRows]
    #: The covariance of all the parameters.
    cov: Array
    alpha: float

    def position(self, group: Hashable) -> int:
        """Return the place of a group among the labels."""
        labels = self.sizes.index
        try:
            at = labels.get_loc(group)
        except KeyError, TypeError, pd.errors.InvalidIndexError:
            at = None
        if not isinstance(at, Integral):
            raise InputError(
                f"{group!r} is not one of the groups, which are {examples(labels, 12)}."
            )
        return int(at)

    def table(self) -> GroupImpacts:
        """Return the statistics, indexed by group, variable and kind of impact."""
        found = {k: v.statistics(self.cov, self.alpha) for k, v in self.by_name.items()}
        table = GroupImpacts(statistics_frame(found, self.sizes.index))
        # A DataFrame's constructor takes nothing else, and pandas calls it too.
        table._means = self  # noqa: SLF001
        return table


class GroupImpacts(pd.DataFrame):
    """What ``impacts.average(groups)`` returns: a DataFrame of each group's impacts.

    It is indexed by ``group``, ``name`` and ``impact``, and has the columns of
    :meth:`Impacts.summary_frame`.

    Examples
    --------
    >>> by_side = sar.impacts().average("EW")
    >>> by_side.loc[1, "INC", "total"]["estimate"].round(4).item()
    -1.8009
    """

    _metadata = ["_means"]  # noqa: RUF012
    _means: GroupMeans

    @property
    def sizes(self) -> pd.Series:
        """How many rows each group's means are over.

        Examples
        --------
        >>> sar.impacts().average("EW").sizes.tolist()
        [20, 29]
        """
        return self._means.sizes.copy()

    def summary_frame(self) -> pd.DataFrame:
        """The same numbers, as a plain DataFrame.

        Examples
        --------
        >>> sar.impacts().average("EW").summary_frame().shape
        (12, 5)
        """
        return pd.DataFrame(self, copy=True)

    def difference(self, first: Hashable, second: Hashable) -> pd.DataFrame:
        """The impacts in one group less those in another, with a test of each.

        The two share their parameters, so this can be significant where their own
        intervals overlap. Impacts that the model makes equal, as the totals of a linear
        SAR, differ by 0 with a p-value of 1: that is no evidence of their equality.

        Parameters
        ----------
        first, second : label
            Two of the groups.

        Returns
        -------
        DataFrame
            As :meth:`Impacts.summary_frame`. ``pvalue`` is for no difference.

        Examples
        --------
        >>> sar.impacts().average("EW").difference(1, 0).shape
        (6, 5)
        """
        means = self._means
        i, j = means.position(first), means.position(second)

        def subtract(rows: Array) -> Array:
            gap = rows[[i]] - rows[[j]]
            return np.where(np.abs(gap) > _ROUNDING * np.abs(rows[[i]]), gap, 0.0)

        return statistics_frame(
            {
                name: rows.combined(subtract).statistics(means.cov, means.alpha)
                for name, rows in means.by_name.items()
            }
        )

    def plot(  # type: ignore[override]
        self, name: str | None = None, ax: Axes = None, *, kind: Any = KINDS
    ) -> Figure:
        """Plot each group's impacts of one variable, with their intervals.

        Parameters
        ----------
        name : str, optional
            Needed if several variables have impacts.
        ax : Axes or a sequence of them, optional
            One for each kind, or one for all.
        kind : str or sequence of str
            Any of "direct", "indirect" and "total".

        Returns
        -------
        Figure

        Examples
        --------
        >>> figure = sar.impacts().average("EW").plot("INC")
        """
        means = self._means
        if name is None and len(means.by_name) == 1:
            (name,) = means.by_name
        check_choice("name", name, list(means.by_name))
        of_name = self.xs(name, level="name")
        tables = {k: of_name.xs(k, level="impact") for k in read_kinds(kind)}
        grouping = means.sizes.index.name
        xlabel = grouping if isinstance(grouping, str) else "group"
        return plot_levels(tables, xlabel, f"impact of {name}", means.alpha, ax)
