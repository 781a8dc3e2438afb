"""The one reader of a panel's periods: their order, and their places on a calendar.

Labels may be numbers, dates, pandas periods, or text such as "Jan-2019", "Q1 2001" and
"wave 10". Where they can be read in several ways, as "3/1/2019" can, the reading that
leaves the fewest gaps is taken, unless that would be a guess at their order.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spatialnl.exceptions import InputError
from spatialnl.inputs.ids import comparable
from spatialnl.inputs.labels import Labels, read_labels
from spatialnl.utils.arguments import examples
from spatialnl.utils.types import Array

_MONTHS = (
    "january february march april may june july august september october november "
    "december"
)
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}
#: The letters that mark a part of a year, and how many such parts it has.
_PARTS = {"h": 2, "s": 2, "q": 4, "m": 12, "w": 53}
_PART_NAMES = {2: "half-year", 4: "quarter", 12: "month"}


@dataclass(frozen=True, eq=False)
class Calendar:
    """Where each period lies, in whole steps from the first."""

    steps: Array
    #: The length of a step, in words.
    step: str
    #: False if the labels tell no order, and are only sorted.
    known: bool = True

    @property
    def is_uneven(self) -> bool:
        """Whether no two periods are a single step apart, as in 1979, 1984, 1988."""
        return len(self.steps) > 1 and np.diff(np.sort(self.steps)).min() > 1


def read_periods(column: pd.Series) -> tuple[Labels, Calendar]:
    """The labels, with their levels in the order of time; and their calendar."""
    labels = read_labels(column, f"Column {column.name!r}")
    calendar = _best_reading(labels.levels)
    if isinstance(column.dtype, pd.CategoricalDtype):
        calendar = _as_declared(column.dtype, labels.levels, calendar)
    if calendar is None:
        return labels, Calendar(np.arange(len(labels.levels)), "1 period", known=False)
    order = np.argsort(calendar.steps)
    codes = np.argsort(order)[labels.codes]
    return (
        replace(labels, codes=codes, levels=labels.levels[order]),
        replace(calendar, steps=calendar.steps[order]),
    )


def steps_on(known: pd.Series, new: pd.Series) -> Array:
    """Where each of `new` lies on the calendar of `known`, which it may extend.

    A label that falls between two steps gets a fraction.
    """
    own, calendar = read_periods(known)
    labels = read_labels(new, f"Column {new.name!r}")
    places = pd.Index.get_indexer(*comparable(own.levels, labels.levels))
    steps, fresh = calendar.steps[places].astype(float), labels.levels[places < 0]
    if not len(fresh):
        return steps[labels.codes]
    joint = pd.Series([*own.levels, *fresh], name=known.name)
    if isinstance(known.dtype, pd.CategoricalDtype):
        declared = joint.isin(known.dtype.categories).all()
        joint = joint.astype(known.dtype) if declared else joint
    both, longer = read_periods(joint)
    old, added = np.split(longer.steps[both.codes], [len(own.levels)])
    ratio = np.ptp(old) / max(np.ptp(calendar.steps), 1)
    if not (longer.known and np.allclose(old - old[0], ratio * calendar.steps)):
        raise InputError(
            f"The new periods {examples(fresh)} have no place on the calendar of "
            f"{known.name!r}, which has {examples(own.levels)}. Spell them alike."
        )
    steps[places < 0] = (added - old[0]) / ratio
    return steps[labels.codes]


def _as_declared(
    dtype: pd.CategoricalDtype, levels: pd.Index, read: Calendar | None
) -> Calendar | None:
    """The order of the categories, where it was chosen. An unused one is a gap."""
    if read and (not dtype.ordered or (np.diff(read.steps) > 0).all()):
        return read
    if not dtype.ordered and dtype.categories.is_monotonic_increasing:
        return None
    places = dtype.categories.get_indexer(levels)
    return Calendar(places - places.min(), "1 period")


def _best_reading(levels: pd.Index) -> Calendar | None:
    distinct = [c for c in _readings(levels) if len(set(c.steps)) == len(levels)]
    if not distinct:
        return None
    best = min(distinct, key=lambda calendar: calendar.steps.max())
    span = best.steps.max()
    for other in distinct:
        same_order = np.array_equal(np.argsort(other.steps), np.argsort(best.steps))
        if not same_order and not len(levels) - 1 == span < other.steps.max():
            return None
    return best


def _readings(levels: pd.Index) -> Iterator[Calendar]:
    kind = levels.inferred_type
    if isinstance(levels, pd.PeriodIndex):
        yield _spaced(levels.asi8, "period")
    elif isinstance(levels, pd.IntervalIndex):
        yield from _readings(levels.left)
    elif kind in ("datetime64", "datetime", "date"):
        with suppress(ValueError):
            yield _of_dates(pd.DatetimeIndex(levels))
    elif kind in ("timedelta64", "timedelta"):
        yield _of_durations(pd.TimedeltaIndex(levels))
    elif kind in ("integer", "boolean", "floating"):
        yield from _of_floats(levels.to_numpy(float))
    else:
        yield from _of_text([str(level).strip().casefold() for level in levels])


def _spaced(times: Array, unit: str) -> Calendar:
    """From whole numbers of `unit`. A step is the longest that reaches them all."""
    times = times - times.min()
    size = int(np.gcd.reduce(times)) or 1
    name = unit if size == 1 or not unit else f"{unit}s"
    return Calendar(times // size, f"{size} {name}".strip())


def _of_durations(durations: pd.TimedeltaIndex) -> Calendar:
    elapsed = durations - durations.min()
    if (elapsed == elapsed.floor("D")).all():
        return _spaced(np.asarray(elapsed.days, np.int64), "day")
    size = np.gcd.reduce(elapsed.asi8)
    return Calendar(elapsed.asi8 // size, str(pd.Timedelta(size, elapsed.unit)))


def _of_dates(dates: pd.DatetimeIndex) -> Calendar:
    """In months, whose lengths differ, unless the dates keep a shorter rhythm."""
    local = dates.tz_localize(None)
    months = np.asarray(12 * local.year + local.month, np.int64)
    monthly = len(set(months)) == len(months)
    if monthly and (len(set(local.day)) == 1 or local.is_month_end.all()):
        return _spaced(months, "month")
    # Days follow the local clock, and hours do not.
    clock = local if len(set(local.time)) == 1 else dates
    by_clock = _of_durations(clock - clock.min())
    return _spaced(months, "month") if monthly and by_clock.is_uneven else by_clock


def _of_integers(values: Array) -> Iterator[Calendar]:
    """As they are, or as codes such as 20191, 201901 and 20190131."""
    yield _spaced(values, "")
    yield from _of_parts(*np.divmod(values, 10), 4)
    yield from _of_parts(*np.divmod(values, 10), 2)
    years, parts = np.divmod(values, 100)
    yield from _of_parts(years, parts, 12 if parts.max() <= 12 else 53)
    yield from _of_days(*np.divmod(years, 100), parts)


def _of_floats(values: Array) -> Iterator[Calendar]:
    """Whole numbers; fractions of a year, as 2001.25; or codes, as 2001.4."""
    if not (np.abs(values) < 2**62).all():
        return
    if np.array_equal(values, values.round()):
        yield from _of_integers(values.astype(np.int64))
        return
    if np.ptp(values) > 1e9:
        return
    shortest = max(np.diff(np.sort(values)).min(initial=np.inf), 1e-6)
    for scale in (2, 4, 12, 10, 100, 1000, 1 / shortest):
        scaled = (values - np.floor(values.min())) * scale
        if np.abs(scaled - scaled.round()).max() < 0.1:
            steps = _spaced(scaled.round().astype(np.int64), "").steps
            yield Calendar(steps, f"{np.ptp(values) / (steps.max() or 1):.3g}")
    for scale in (10, 100):
        if np.abs(values * scale - (codes := (values * scale).round())).max() < 0.02:
            yield from _of_integers(codes.astype(np.int64))


def _are_years(values: Array) -> bool:
    return bool(values.min() >= 1700 and values.max() < 2250)


def _of_parts(years: Array, parts: Array, count: int) -> Iterator[Calendar]:
    """Years in `count` parts, numbered from 1; 53 means the ISO weeks."""
    if not (_are_years(years) and parts.min() >= 1 and parts.max() <= count):
        return
    if count in _PART_NAMES:
        yield _spaced(count * years + parts, _PART_NAMES[count])
        return
    # The first week is the one that holds 4 January.
    fourths = pd.to_datetime({"year": years, "month": 1, "day": 4})
    days = (fourths - fourths.min()).dt.days - fourths.dt.day_of_week
    yield _spaced((days - days.min()).to_numpy() // 7 + parts, "week")


def _of_days(years: Array, months: Array, days: Array) -> Iterator[Calendar]:
    if _are_years(years) and months.max() <= 12 and days.max() <= 31:
        with suppress(ValueError):
            dates = pd.to_datetime({"year": years, "month": months, "day": days})
            yield _of_dates(pd.DatetimeIndex(dates))


def _of_text(labels: list[str]) -> Iterator[Calendar]:
    """Labels that differ only in their numbers, and in the names of months."""
    with suppress(ValueError):
        yield from _of_floats(np.array(labels, float))
        return
    tokens = [re.findall(r"\d+|[^\W\d_]+", label) for label in labels]
    patterns = {tuple(map(_kind_of, row)) for row in tokens}
    if len(patterns) > 1:
        return
    (pattern,) = patterns
    fields: dict[str, list[Array]] = {"#": [], "@": []}
    for kind, column in zip(pattern, zip(*tokens, strict=True), strict=True):
        if kind == "@":
            fields[kind].append(np.array([_MONTH_NUMBERS[name] for name in column]))
        elif kind == "#" and max(map(len, column)) < 16:
            fields[kind].append(np.array(column).astype(np.int64))
    if len(fields["@"]) == 1:
        yield from _beside_month_names(fields["@"][0], fields["#"])
    elif len(fields["#"]) > 3:
        with suppress(ValueError):
            stamps = [label.upper() for label in labels]
            yield _of_dates(pd.to_datetime(stamps, format="ISO8601"))
    elif not fields["@"]:
        marks = [_PARTS[word[0]] for word in pattern if word[0] in _PARTS]
        yield from _of_numbers(fields["#"], marks)


def _kind_of(token: str) -> str:
    if token.isdecimal():
        return "#"
    return "@" if token in _MONTH_NUMBERS else token


def _with_century(years: Array, others: list[Array]) -> Array:
    """Two digits stand for 1950 to 2049, unless another field holds whole years."""
    if years.max() > 99 or any(map(_are_years, others)):
        return years
    return years + np.where(years < 50, 2000, 1900)


def _beside_month_names(months: Array, numbers: list[Array]) -> Iterator[Calendar]:
    if len(numbers) == 1:
        yield from _of_parts(_with_century(numbers[0], []), months, 12)
    elif len(numbers) == 2:
        for years, days in (numbers[::-1], numbers):
            yield from _of_days(_with_century(years, [days]), months, days)


def _of_numbers(numbers: list[Array], marks: list[int]) -> Iterator[Calendar]:
    """One to three numbers a label. `marks` are the parts of a year that it names."""
    if len(numbers) == 1:
        yield from _of_integers(numbers[0])
    elif len(numbers) == 2:
        first, second = numbers
        if _are_years(first) and len(set((second - first) % 100)) == 1:
            # Spans such as "2019-20".
            yield _spaced(first, "year")
        for years, parts in ((first, second), (second, first)):
            years = _with_century(years, [parts]) if marks else years
            yield from _of_parts(years, parts, marks[0] if marks else 12)
    elif len(numbers) == 3:
        a, b, c = numbers
        for years, months, days in ((a, b, c), (c, b, a), (c, a, b)):
            yield from _of_days(_with_century(years, [months, days]), months, days)
