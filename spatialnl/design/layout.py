"""What the rows are, besides the formula: a panel, categories, cases of some weight."""

import ast
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.design.dialects import as_interactions
from spatialnl.design.formulas import parse, quote
from spatialnl.design.frames import get_column
from spatialnl.exceptions import InputError
from spatialnl.inputs.labels import read_labels
from spatialnl.utils.arguments import check_choice, examples, suggestion
from spatialnl.utils.types import Array, Options

_EFFECTS = ["unit", "time", "both", "random", None]


@dataclass(frozen=True)
class Layout:
    """Each part names columns of the sample's frame."""

    #: The columns of the unit and of the period.
    panel: tuple[Hashable, Hashable] | None = None
    effects: str | None = None
    #: For each absorbed category, the columns whose combinations are its levels.
    absorb: tuple[tuple[Hashable, ...], ...] = ()
    weights: Hashable = None
    #: A formula of the endogenous variables on their instruments.
    endogenous: str | None = None

    @property
    def categories(self) -> list[tuple[Hashable, ...]]:
        """All that have effects: the unit, the period, and then those absorbed."""
        unit, time = self.panel or (None, None)
        own = [(unit,)] if self.effects in ("unit", "both", "random") else []
        if self.effects in ("time", "both"):
            own.append((time,))
        return list(dict.fromkeys([*own, *self.absorb]))

    @property
    def labels(self) -> list[Hashable]:
        """The columns that say where a row belongs."""
        names = [*(self.panel or ()), *(c for group in self.absorb for c in group)]
        return list(dict.fromkeys(names))

    def arguments(self) -> Options:
        """The model's arguments that would give this layout."""
        absorb = " + ".join(":".join(map(quote, group)) for group in self.absorb)
        given = vars(self) | {"absorb": absorb or None}
        found = {name: value for name, value in given.items() if value is not None}
        return found | ({"effects": self.effects} if self.panel else {})


def read_layout(
    panel: Any, effects: Any, absorb: Any, endogenous: Any = None
) -> Layout:
    """From the model's arguments. The case weights need the data, and come later."""
    check_choice("effects", effects, [*_EFFECTS, "auto"])
    if panel is None and effects not in ("auto", None):
        raise InputError(
            f"effects={effects!r} needs panel=(<unit column>, <time column>). In a "
            "cross-section, sweep out categories with absorb=."
        )
    if panel is not None:
        named = isinstance(panel, tuple | list) and len(panel) == 2
        if not (named and all(map(pd.api.types.is_hashable, panel))) or (
            panel[0] == panel[1]
        ):
            raise InputError(
                "panel must name the unit and the period, as two columns or index "
                f'levels such as ("state", "year"); got {panel!r:.60}.'
            )
    if effects == "auto":
        effects = None if panel is None else "unit"
    layout = Layout(panel and tuple(panel), effects, _read_absorb(absorb))
    if effects == "random" and layout.absorb:
        raise InputError(
            "Random effects do not combine with absorb=. Write those categories as "
            'C(...) in the formula, or use effects="unit".'
        )
    if endogenous is not None and not (
        isinstance(endogenous, str) and parse(endogenous).lhs_termlist
    ):
        raise InputError(
            'endogenous must be a formula such as "x2 ~ z1 + z2", with the outside '
            f"instruments on the right; got {endogenous!r:.60}."
        )
    return replace(layout, endogenous=endogenous)


def _read_absorb(absorb: Any) -> tuple[tuple[Hashable, ...], ...]:
    if absorb is None:
        return ()
    if isinstance(absorb, list | tuple) and len(absorb) < 20:
        return tuple((name,) for name in absorb)
    if not isinstance(absorb, str) or parse(absorb).lhs_termlist:
        raise InputError(
            'absorb must name columns, as "zip + month", "state:year" or a list; got '
            f"{absorb!r:.60}. Make a vector a column of the data first."
        )
    if "^" in absorb and "Q(" not in absorb:
        raise InputError(
            f"absorb joins columns with a colon. Write {as_interactions(absorb)!r}."
        )
    terms = [term for term in parse(absorb).rhs_termlist if term.factors]
    return tuple(tuple(_column_in(f.code) for f in term.factors) for term in terms)


def _column_in(code: str) -> Hashable:
    """The name in `g`, `C(g)` or `Q("g")`. Anything else is taken for a name."""
    try:
        node = ast.parse(code, mode="eval").body
    except SyntaxError:
        return code
    match node:
        case ast.Call(func=ast.Name(id="C"), args=[inner], keywords=[]):
            return _column_in(ast.unparse(inner))
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return name
    return code


def with_columns(data: pd.DataFrame, columns: dict[Hashable, Any]) -> pd.DataFrame:
    """A frame with more columns, which leaves the user's as it was."""
    if columns:
        data = data.copy(deep=False)
    for name, values in columns.items():
        data[name] = values
    return data


def lift_levels(data: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
    """With columns made of the index levels among `names`."""
    levels = [n for n in names if n not in data.columns and n in data.index.names]
    return with_columns(data, {n: data.index.get_level_values(n) for n in levels})


def require_columns(data: pd.DataFrame, names: Iterable[Hashable], owner: str) -> None:
    """Refuse a name that is not a column."""
    known = [*data.columns, *filter(None, data.index.names)]
    for name in names:
        if name not in data.columns:
            raise InputError(
                f"{owner} names {name!r}, which is not a column or an index level."
                f"{suggestion(name, known)} There are {examples(known, 12)}."
            )


def add_case_weights(
    data: pd.DataFrame, layout: Layout, weights: Any
) -> tuple[pd.DataFrame, Layout]:
    """With `weights` as a column of the data, which the layout names."""
    if weights is None:
        return data, layout
    spatial = hasattr(weights, "neighbors") or hasattr(weights, "tocsr")
    if spatial or (np.ndim(weights) == 2 and min(np.shape(weights)) > 1):
        raise InputError(
            "weights= takes case weights, one number for each row, but this is a "
            f"spatial weights matrix ({type(weights).__name__}). Pass it as w=."
        )
    if not np.ndim(weights):
        data = lift_levels(data, [weights])
        require_columns(data, [weights], "weights")
        return data, replace(layout, weights=weights)
    if np.size(weights) != len(data):
        raise InputError(
            f"weights has {np.size(weights)} values for the {len(data)} rows of the "
            "data. Give one for each row, or the name of a column."
        )
    weights = weights.iloc[:, 0] if isinstance(weights, pd.DataFrame) else weights
    if isinstance(weights, pd.Series) and not weights.index.equals(data.index):
        raise InputError("weights has another index than the data. Reindex it.")
    name = "weights"
    while name in data.columns:
        name += "_"
    values = weights.array if isinstance(weights, pd.Series) else np.ravel(weights)
    return with_columns(data, {name: values}), replace(layout, weights=name)


def check_case_weights(data: pd.DataFrame, name: Hashable, rows: Array) -> Array:
    """The weights of these rows, which must be positive numbers."""
    column = get_column(data, name).iloc[rows]
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    for bad, fault, mend in (
        (~np.isfinite(values), "missing or not finite numbers", "Fill them, or"),
        (values < 0, "negative", "A weight is one over a variance. Mend them, or"),
        (values == 0, "zero", "To drop those rows, from W too,"),
    ):
        if bad.any():
            raise InputError(
                f"{bad.sum()} case weights are {fault}, at index "
                f"{examples(column.index[bad])}. {mend} leave them out with subset=."
            )
    return values


def encode(frame: pd.DataFrame, names: Iterable[Hashable]) -> tuple[Array, pd.Index]:
    """Each row's level in these columns, counted in sorted order; and the levels."""
    parts = [read_labels(frame[name], f"Column {name!r}") for name in names]
    if len(parts) == 1:
        return parts[0].codes, parts[0].levels
    sizes = [len(part.levels) for part in parts]
    keys = np.ravel_multi_index([part.codes for part in parts], sizes)
    _, first, joint = np.unique(keys, return_index=True, return_inverse=True)
    levels = [part.levels[part.codes[first]] for part in parts]
    return joint, pd.MultiIndex.from_arrays(levels)


def label_doubts(frame: pd.DataFrame, layout: Layout) -> list[str]:
    """Why the units, periods or absorbed levels may not be those that were meant."""
    doubts = [
        read_labels(frame[name], f"Column {name!r}", sort=False).doubt
        for name in layout.labels
        if frame[name].dtype.kind not in "iu"
    ]
    return [doubt for doubt in doubts if doubt]
