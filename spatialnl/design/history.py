"""What a panel's time lags read beyond the rows of its sample. It is saved too."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialnl.utils.types import Array


@dataclass(frozen=True, eq=False)
class Start:
    """Where each row of a dynamic model finds its unit's last period."""

    #: That row of the sample, or -1 if the sample lacks it.
    previous: Array
    #: The starting values: last period's y and Wy where it lies outside the sample, and
    #: else 0. A model without eta has no `wy`.
    y: Array
    wy: Array | None
    #: Which rows have no last period at all.
    entrants: Array

    def successors(self, rows: Array) -> Array:
        """Which rows follow those of a mask."""
        return (self.previous >= 0) & rows[self.previous]

    def spells(self, unit: Array, period: Array, counted: Array) -> Array | None:
        """For each row, how many later spells its unit has; None if all have none.

        A spell is a run of periods without a gap, and has a `counted` row.
        """
        if np.bincount(unit[self.previous < 0]).max() == 1:
            return None
        order = np.lexsort((period, unit))
        firsts = self.previous[order] < 0
        run = np.cumsum(firsts) - 1
        used = pd.Series(np.bincount(run, counted[order]) > 0)
        by_unit = used.groupby(unit[order][firsts])
        later = (by_unit.transform("sum") - by_unit.cumsum()).to_numpy(int)
        spells = np.empty(len(unit), int)
        spells[order] = np.where(used, later, 0)[run]
        return spells if spells.any() else None


@dataclass(frozen=True, eq=False)
class History:
    """Of a panel with ``tlag()``, ``dynamic=`` or ``missing="fill"``."""

    #: One column, with every period that was given. It sets the calendar.
    periods: pd.DataFrame
    #: For each column that ``tlag()`` lags, its values beside their units and periods.
    sources: dict[Hashable, pd.DataFrame]
    start: Start | None = None
