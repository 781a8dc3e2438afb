"""The categories whose effects a model has, with their labels."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pandas as pd

from spatialnl.design.layout import Layout, encode
from spatialnl.design.sweep import ABSORBED, Sweep
from spatialnl.exceptions import InputError
from spatialnl.inputs.ids import comparable
from spatialnl.inputs.periods import read_periods
from spatialnl.utils.arguments import examples
from spatialnl.utils.linalg import (
    RANK_TOLERANCE,
    independent_columns,
    r_factor,
)
from spatialnl.utils.stack import blocks_of
from spatialnl.utils.types import Array, Sparse


def _name(columns: tuple[Hashable, ...]) -> Hashable:
    return columns[0] if len(columns) == 1 else ":".join(map(str, columns))


class Effects:
    """A vector of effects has a value for each level of each category in `columns`."""

    def __init__(self, frame: pd.DataFrame, layout: Layout, root: Array | None) -> None:
        coded = {columns: encode(frame, columns) for columns in layout.categories}
        unit, time = ((name,) for name in layout.panel or (None, None))
        if time in coded:
            periods = read_periods(frame[time[0]])[0]
            coded[time] = periods.codes, periods.levels
        self.random = layout.effects == "random"
        #: Whether the first category is the panel's unit.
        self.by_unit = unit in coded
        #: The period of each row, if the periods have effects.
        self.periods = coded[time][0] if time in coded else None
        self.columns = sorted(coded, key=lambda c: (c != unit, -len(coded[c][1])))
        self.levels = [coded[columns][1] for columns in self.columns]
        self.sweep = Sweep([coded[columns][0] for columns in self.columns], root)
        self._given, self._frame, self._layout = list(coded), frame, layout

    @property
    def names(self) -> list[Hashable]:
        """Of the categories, as they were given."""
        return [_name(columns) for columns in self._given]

    @cached_property
    def basis_beyond_units(self) -> Array:
        """An orthonormal basis of the dummies, beyond those of any units."""
        return self.sweep.dummies @ self.sweep.combinations(first=not self.by_unit)

    def among(self, rows: Array) -> "Effects":
        """For some rows alone."""
        root = self.sweep.root[rows]
        return Effects(self._frame.iloc[rows], self._layout, root)

    def whole_levels(self, y: Array, share: float) -> Array:
        """About `share` of the rows, evenly spread in y, with small levels whole."""
        codes = self.sweep.codes[0]
        sizes = np.bincount(codes)
        if sizes.mean() * share > 20:
            return np.argsort(y)[:: round(1 / share)]
        order = np.argsort(np.bincount(codes, y) / sizes)
        spaced = np.linspace(0, len(order) - 1, int(np.ceil(share * len(order))))
        return np.flatnonzero(np.isin(codes, order[spaced.astype(int)]))

    def row_sum(self, w: Sparse) -> float | None:
        """The sum that all rows of W share, if any, where periods have effects."""
        if self.periods is None:
            return None
        parts = [block.matrix for block in blocks_of(w)] or [w]
        sums = np.concatenate([part.sum(axis=1) for part in parts])
        return float(sums.max()) if np.ptp(sums) <= 1e-10 * sums.max() else None

    def closed_under(self, w: Sparse) -> bool:
        """Whether the lag of any effects is again such effects."""
        timed = self.periods is not None
        return (
            len(self.columns) == self.by_unit + timed
            and (not self.by_unit or len(blocks_of(w)) == 1)
            and (not timed or self.row_sum(w) is not None)
        )

    def independent(self, x: Array, share: float = ABSORBED) -> Array:
        """Which columns add over `share` of their size to effects and earlier ones."""
        weighted = x * self.sweep.root[:, None]
        r, sizes = r_factor(self.sweep(weighted)), np.linalg.norm(weighted, axis=0)
        return independent_columns(r, sizes * share / RANK_TOLERANCE)

    def singletons(self) -> str | None:
        """A sentence about rows that are alone in a level."""
        lone = [np.bincount(codes) == 1 for codes in self.sweep.codes]
        rows = np.any([a[c] for a, c in zip(lone, self.sweep.codes, strict=True)], 0)
        if self.random or not rows.any():
            return None
        where = "; ".join(
            f"{_name(columns)} {examples(levels[alone], 3)}"
            for columns, levels, alone in zip(
                self.columns, self.levels, lone, strict=True
            )
            if alone.any()
        )
        return (
            f"{rows.sum()} rows are singletons, alone in their group ({where}). Their "
            "effects fit them exactly, so they count only as neighbours."
        )

    def labelled(self, values: Array) -> dict[Hashable, pd.Series]:
        """By category. The first holds the level, and the others average zero."""
        parts = np.split(values.copy(), np.cumsum(self.sweep.sizes)[:-1])
        first = parts[self.columns.index(self._given[0])]
        for part, codes in zip(parts, self.sweep.codes, strict=True):
            if part is not first:
                mean = np.average(part[codes], weights=self.sweep.root**2)
                part -= mean
                first += mean
        series = {
            columns: pd.Series(part, levels, name="effect")
            for columns, part, levels in zip(
                self.columns, parts, self.levels, strict=True
            )
        }
        return {_name(columns): series[columns] for columns in self._given}

    def positions(self, frame: pd.DataFrame | None, strict: bool = True) -> Array:
        """Where each row's effects are in a vector of them; -1 for a new level."""
        starts = np.cumsum([0, *self.sweep.sizes[:-1]])
        if frame is None:
            return np.column_stack(self.sweep.codes) + starts
        found = []
        for columns, levels, start in zip(
            self.columns, self.levels, starts, strict=True
        ):
            codes, labels = encode(frame, columns)
            known, wanted = comparable(levels.to_flat_index(), labels.to_flat_index())
            at = known.get_indexer(wanted)
            if strict and not self.random and (at < 0).any():
                raise InputError(
                    f"The fit has no effect for {_name(columns)} "
                    f"{examples(labels[at < 0])}, so those rows cannot be predicted. "
                    "Leave them out, or fit without those effects."
                )
            found.append(np.where(at < 0, -1, at + start)[codes])
        positions = np.column_stack(found)
        if strict and not (known := self.identified(positions)).all():
            raise InputError(
                f"The rows at index {examples(frame.index[~known])} combine levels of "
                f"{' and '.join(map(str, self.names))} that no chain of the fit's rows "
                "connects, so the sum of their effects is not identified. Leave them "
                "out, or absorb fewer categories."
            )
        return positions

    def identified(self, positions: Array) -> Array:
        """Whether the fit tells each row's total, so that no free change moves it."""
        if len(self.columns) == 1:
            return np.ones(len(positions), bool)
        return np.abs(effects_at(self.sweep.free_direction, positions)) < 1e-6


def effects_at(values: Array, positions: Array) -> Array:
    """Each row's total, with 0 for a new level. `values` may have several columns."""
    padded = np.concatenate([values, np.zeros_like(values[:1])])
    return sum((padded[column] for column in positions.T), np.zeros(()))
