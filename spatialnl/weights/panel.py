"""Match W to the units of a long frame, and set it out once for each period."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spatialnl.exceptions import AlignmentWarning, InputError, silenced, warn
from spatialnl.inputs.ids import comparable
from spatialnl.inputs.periods import Calendar
from spatialnl.utils.arguments import examples
from spatialnl.utils.stack import Block, stack
from spatialnl.utils.types import Align, Array, WeightsLike
from spatialnl.weights.evidence import labelled_columns
from spatialnl.weights.intake import read_weights
from spatialnl.weights.matched import Weights, cut, is_island, match_weights


@dataclass(frozen=True, eq=False)
class Cells:
    """Each row's unit and period, as positions in their labels, which are in order."""

    unit: Array
    units: pd.Index
    period: Array
    periods: pd.Index
    calendar: Calendar

    def by_period(self, rows: Array) -> list[Array]:
        """For each period, the positions among `rows` that it has, in order of unit."""
        keys = self.period[rows] * len(self.units) + self.unit[rows]
        order = np.argsort(keys, kind="stable")
        ends = np.cumsum(np.bincount(self.period[rows], minlength=len(self.periods)))
        return np.split(order, ends[:-1])

    def doubt_of_time(self, need: str) -> str | None:
        """Why the periods' order or spacing may be wrong, for the argument `need`.

        It refuses where the labels tell no order, and the rows speak against theirs.
        """
        name, shown = self.periods.name, examples(self.periods, 4)
        if self.calendar.is_uneven:
            return (
                f"The periods of {name!r} ({shown}) are unevenly spaced, and {need} "
                f"counts steps of {self.calendar.step} on their calendar. For each "
                "period to count as one step, number them 1, 2, 3 and so on."
            )
        if self.calendar.known or len(self.periods) < 3:
            return None
        cause = f"{need} needs the order of time, which {name!r} does not tell"
        mend = "Give the periods as numbers, dates or an ordered pandas Categorical."
        listed = pd.unique(self.period)
        moves = set(np.sign(np.diff(listed)))
        if len(moves) > 1 and _in_one_order(self.period, self.unit):
            raise InputError(
                f"{cause}: the rows list them as {examples(self.periods[listed], 4)}, "
                f"but they sort as {shown}. {mend}"
            )
        return f"{cause}, so they were taken as they sort: {shown}. {mend}"

    def require_distinct(self, chosen: Array) -> None:
        """Refuse two rows for one unit and period, among those in a mask."""
        keys, repeats = self.period * len(self.units) + self.unit, np.zeros_like(chosen)
        repeats[chosen] = pd.Index(keys[chosen]).duplicated()
        if repeats.any():
            pairs = zip(
                self.units[self.unit[repeats]].tolist(),
                self.periods[self.period[repeats]].tolist(),
                strict=True,
            )
            raise InputError(
                f"{repeats.sum()} rows repeat a pair of {self.units.name!r} and "
                f"{self.periods.name!r}: {examples(pairs, 3)}. A panel has one row "
                "for each, so drop or average the repeats."
            )


def match_panel(
    w: WeightsLike,
    data: pd.DataFrame,
    cells: Cells,
    kept: Array,
    align: Align,
    transform: str | None,
    name: str,
) -> Weights:
    """W for the row positions `kept`. It links units within a period only."""
    everything = np.arange(len(data))
    if not isinstance(w, Mapping):
        common = _match_units(w, data, cells, everything, align, transform, name)
        return stacked(common, cells, kept, name)
    keys, wanted = comparable(pd.Index(list(w)), cells.periods)
    needed = np.bincount(cells.period[kept], minlength=len(wanted)) > 0
    if (absent := needed & ~wanted.isin(keys)).any():
        raise InputError(
            f"{name} maps periods to weights, but lacks "
            f"{examples(cells.periods[absent])}. Its keys are {examples(w)}."
        )
    given, places = list(w.values()), keys.get_indexer(wanted)
    matched: dict[int, Weights] = {}
    shared: dict[int, Weights] = {}
    for period in np.flatnonzero(needed).tolist():
        one, label = (
            given[places[period]],
            f"{name}[{examples([cells.periods[period]])}]",
        )
        if id(one) in shared:
            matched[period] = shared[id(one)]
            continue
        links = read_weights(one, label)
        whole = links.matrix.shape[0] == len(cells.units)
        rows = everything if whole else np.flatnonzero(cells.period == period)
        matched[period] = _match_units(
            links, data, cells, rows, align, transform, label
        )
        if whole:
            shared[id(one)] = matched[period]
    return stacked(matched, cells, kept, name)


def _match_units(
    w: WeightsLike,
    data: pd.DataFrame,
    cells: Cells,
    rows: Array,
    align: Align,
    transform: str | None,
    name: str,
) -> Weights:
    """W over the units that `rows` have, by the rule for a cross-section."""
    links, column = read_weights(w, name), cells.units.name
    first, last = np.full((2, len(cells.units)), -1)
    first[cells.unit[rows[::-1]]], last[cells.unit[rows]] = rows[::-1], rows
    units = np.flatnonzero(first >= 0)
    units = units[np.argsort(first[units])] if align == "position" else units
    frame = _one_row_each(data, first[units], last[units], cells.units[units], align)
    ids = pd.RangeIndex(links.matrix.shape[0]) if links.ids is None else links.ids
    by_label = align in ("auto", "index", column) and _holds(frame.index, ids)
    try:
        with silenced():
            how = "index" if align == column else align
            known = replace(links, ids=ids) if by_label else links
            weights = match_weights(known, frame, how, transform, name=name)
    except InputError as error:
        raise InputError(
            f"{error} Here the rows are the panel's units, and the index is {column!r}."
        ) from None
    if by_label and weights.id_column is None:
        weights = replace(weights, matched=f"by column {column!r}")
    if align == "auto" and (np.diff(first[units]) < 0).any():
        listed = _in_one_order(cells.unit[rows], cells.period[rows])
        if by_label and links.ids is None and listed:
            weights = replace(weights, doubt=_taken_as_numbers(name, column))
        elif not by_label and weights.id_column is None:
            # Sorted order, in which it was matched, is only one guess among others.
            if found := _column_of_ids(frame, ids):
                weights = match_weights(links, frame, found, transform, name=name)
            elif not listed:
                raise InputError(_no_order(frame.index, ids, name))
            else:
                frame = frame.iloc[np.argsort(first[units])]
                weights = match_weights(links, frame, "position", transform, name=name)
                weights = replace(weights, doubt=_taken_as_listed(name, column))
    if weights.doubt:
        warn(AlignmentWarning(weights.doubt))
    return replace(weights, ids=frame.index)


def _holds(labels: pd.Index, ids: pd.Index) -> bool:
    return bool(pd.Index.isin(*comparable(labels, ids)).all())


def _one_row_each(
    data: pd.DataFrame, first: Array, last: Array, labels: pd.Index, align: Align
) -> pd.DataFrame:
    """The columns that describe the units, and so may speak of their order."""
    early, late = (data.iloc[rows].set_axis(labels) for rows in (first, last))
    steady = [
        name != labels.name
        and (column.dtype.name == "geometry" or column.equals(late.iloc[:, at]))
        for at, (name, column) in enumerate(early.items())
    ]
    if (
        align in data.columns
        and align != labels.name
        and align not in early.loc[:, steady]
    ):
        raise InputError(
            f"align={align!r} changes within a unit, so it cannot hold the ids of W."
        )
    return early.loc[:, steady]


def _column_of_ids(frame: pd.DataFrame, ids: pd.Index) -> Hashable:
    for column, values in labelled_columns(frame):
        usable = pd.api.types.is_hashable(values.iloc[0]) and values.is_unique
        if usable and _holds(pd.Index(values), ids):
            return column
    return None


def _no_order(units: pd.Index, ids: pd.Index, name: str) -> str:
    return (
        f"The values of {units.name!r} ({examples(units, 3)}) are not the ids of "
        f"{name} ({examples(ids, 3)}), and the periods list the units in no one order. "
        f"Build {name} with those ids, or pass align=<the column that holds its ids>, "
        f'or align="position" if the units first appear in the order of {name}.'
    )


def _taken_as_listed(name: str, column: Hashable) -> str:
    return (
        f"The values of {column!r} are not the ids of {name}, so the units were "
        "matched in the order in which each period lists them, not sorted. Pass "
        f'align="position" if that is the order of {name}; or build it with those ids.'
    )


def _in_one_order(items: Array, lists: Array) -> bool:
    """Whether every list has its items in the order in which they first appear."""
    rank = pd.factorize(items)[0]
    order = np.argsort(lists, kind="stable")
    falls = np.diff(rank[order]) < 0
    return not (falls & (np.diff(lists[order]) == 0)).any()


def _taken_as_numbers(name: str, column: Hashable) -> str:
    return (
        f"{name} has no ids, so {column!r} was taken for its row numbers, but every "
        f"period lists the units in another order. Pass align={column!r} if that is "
        f'right, or align="position" if they are listed in the order of {name}.'
    )


def stacked(
    given: Weights | Mapping[int, Weights], cells: Cells, kept: Array, name: str
) -> Weights:
    """From one W, or one by period, whose `ids` are the units' labels.

    A unit that a period lacks leaves that period's W.
    """
    places: dict[int, Array] = {}
    copies: dict[tuple[int, bytes], tuple[Weights, Array, list[Array]]] = {}
    for period, rows in enumerate(cells.by_period(kept)):
        if not rows.size:
            continue
        weights = given if isinstance(given, Weights) else given[period]
        if id(weights) not in places:
            assert weights.ids is not None
            places[id(weights)] = pd.Index.get_indexer(
                *comparable(weights.ids, cells.units)
            )
        units = places[id(weights)][cells.unit[kept[rows]]]
        if units.min() < 0:
            unknown = cells.units[cells.unit[kept[rows[units < 0]]]]
            raise InputError(
                f"{name} lacks the units {examples(unknown)}. Pass a new w."
            )
        order = np.argsort(units, kind="stable")
        key = id(weights), units[order].tobytes()
        copies.setdefault(key, (weights, units[order], []))[2].append(rows[order])
    by_period = [weights for weights, _, _ in copies.values()]
    blocks, stranded, size = [], 0, 0
    for weights, units, lines in copies.values():
        matrix = cut(weights.matrix, units, weights.row_standardized)
        blocks.append(Block(matrix, np.array(lines)))
        alone = is_island(matrix) & ~is_island(weights.matrix)[units]
        stranded += len(lines) * (int(alone.sum()) + weights.new_islands)
        size += len(lines) * weights.units_given
    if not any(block.matrix.nnz for block in blocks):
        raise InputError(
            f"{name} links no two units that are seen in the same period. Use longer "
            "periods; or, for repeated cross-sections, a W over the rows and absorb=."
        )
    styles = {weights.row_standardized for weights in by_period}
    if len(styles) > 1:
        raise InputError(
            f"{name} is row-standardised in some periods only, so one rho cannot suit "
            'all. Pass transform="r", or scale them alike.'
        )
    doubts = [weights.doubt for weights in by_period if weights.doubt]
    return Weights(
        stack(blocks),
        styles.pop(),
        by_period[0].matched,
        size,
        stranded,
        doubt=doubts[0] if doubts else None,
        common=given if isinstance(given, Weights) else None,
    )


def panel_hint(data: pd.DataFrame, size: int) -> str:
    """A sentence for a frame that has several rows for each of W's `size` units."""
    if len(data) < 1.5 * size:
        return ""
    named = [*labelled_columns(data)]
    if data.index.nlevels == 1 and data.index.name is not None:
        named.append((data.index.name, data.index.to_series()))
    codes = {
        name: pd.factorize(column)[0]
        for name, column in named
        if pd.api.types.is_hashable(column.iloc[0])
    }
    counts = {name: int(c.max()) + 1 for name, c in codes.items()}
    units = sorted(counts, key=lambda name: abs(counts[name] - size))[:3]
    for unit in (name for name in units if size / 2 < counts[name] <= 1.1 * size):
        for time in sorted(counts, key=counts.__getitem__):
            dense = counts[unit] * counts[time] <= 3 * len(data)
            if dense and pd.Index(codes[unit] * counts[time] + codes[time]).is_unique:
                return f" The data look like a panel: pass panel={(unit, time)!r}."
    return " If these are several periods, pass panel=(<unit column>, <time column>)."
