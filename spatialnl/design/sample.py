"""The rows, columns and weights that one model is fitted on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.design import frames
from spatialnl.design.factors import Factor
from spatialnl.design.formulas import parse, resolve
from spatialnl.design.matrices import Design
from spatialnl.design.source import Source, table_of
from spatialnl.exceptions import DroppedWarning, InputError, warn
from spatialnl.utils.arguments import check_choice, examples
from spatialnl.utils.points import geometry_of
from spatialnl.utils.types import Align, Array
from spatialnl.weights.align import KEYWORDS, named_labels
from spatialnl.weights.matched import Weights, is_island, match_weights


@dataclass(eq=False)
class Sample:
    """A private copy of all that a model was given. Saved results keep it."""

    formula: str
    frame: pd.DataFrame
    namespace: dict[str, Any]
    #: Only from a file of format 1: the integer columns, which it holds as floats.
    whole: list[Any] | None
    from_arrays: bool
    weights: Weights | None
    error_weights: Weights | None
    align: Align
    transform: str | None
    #: The labels of every row given, and the positions of those kept.
    labels_given: pd.Index
    kept: Array
    geometry: Any
    dropped: str | None
    bases: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._factors: dict[Any, Factor] = {}

    @property
    def keyed(self) -> bool:
        """Whether a column of ids, not the index, names the rows."""
        return self.align not in KEYWORDS

    @property
    def warnings(self) -> list[str]:
        """What was warned of when the data and W were read, for the summary."""
        parts: list[Any] = [self.weights, self.error_weights, *self.factors]
        return [part.doubt for part in parts if part and part.doubt]

    @property
    def factors(self) -> list[Factor]:
        """Those that its designs have used."""
        return list(self._factors.values())

    def without(self, held_out: Array) -> tuple["Sample", Array]:
        """The sample less the rows in a mask, and the positions of those left.

        A unit that loses all its neighbours goes too, since it is no real island.
        """
        keep = ~held_out
        if self.weights:
            w, alone = self.weights.matrix, is_island(self.weights.matrix)
            while (stranded := keep & ~alone & (w @ keep.astype(float) == 0)).any():
                keep &= ~stranded
        rows = np.flatnonzero(keep)
        part = replace(
            self,
            frame=self.frame.iloc[rows],
            weights=self.weights and self.weights.among(rows),
            error_weights=self.error_weights and self.error_weights.among(rows),
            kept=self.kept[rows],
            geometry=None if self.geometry is None else self.geometry[rows],
            bases={k: v for k, v in self.bases.items() if k == "place"},
        )
        return part, rows

    def shapes(self) -> Any:
        """The geometry of the rows used, as a GeoSeries, if the data had any."""
        import geopandas

        if self.geometry is None:
            return None
        return geopandas.GeoSeries(self.geometry, self.frame.index)

    def align_extra(self, name: str, values: Any) -> Array:
        """A matrix for the rows used, from values for those or for all rows given."""
        table, rows = table_of(values), self.kept
        if len(table) == len(rows):
            rows = np.arange(len(rows))
        elif len(table) != len(self.labels_given):
            raise InputError(f"{name} must have a row for each row of the data.")
        if hasattr(values, "iloc") and not table.index[rows].equals(self.frame.index):
            raise InputError(f"{name} has another index than the data. Reindex it.")
        numbers = table.iloc[rows].apply(pd.to_numeric, errors="coerce").astype(float)
        if not np.isfinite(numbers.to_numpy()).all():
            raise InputError(f"{name} must hold finite numbers only. Fill its gaps.")
        return numbers.to_numpy(copy=True)

    def factor(self, source: Any) -> Factor:
        """The one `Factor` for a patsy factor, shared by all designs."""
        if source not in self._factors:
            context = self.frame, self.namespace, self.bases, self.whole
            self._factors[source] = Factor(source, *context)
        return self._factors[source]

    def design(self, terms: list[Any]) -> Design:
        """The design for patsy terms."""
        return Design(terms, self.factor, len(self.frame), self.from_arrays)

    def response(self) -> Factor:
        """The left-hand side, which must be one numeric column that varies."""
        terms = parse(self.formula).lhs_termlist
        if len(terms) != 1 or len(terms[0].factors) != 1:
            raise InputError(
                f'The formula needs one response, as in "y ~ x"; got {self.formula!r}.'
            )
        y = self.factor(terms[0].factors[0])
        if y.levels not in (None, [False, True]) or y.fitted[0].size != 1:
            shown = f", but it holds {examples(y.levels)}" if y.levels else ""
            raise InputError(
                f"The response {y.name} must be one numeric column{shown}."
            )
        if np.ptp(y.fitted) <= 1e-14 * np.abs(y.fitted).max():
            raise InputError(
                f"The response {y.name} is constant, so there is nothing to explain. "
                "Check the column, and any filter on the rows."
            )
        return y


def draw_sample(
    source: Source,
    sides: Sequence[str],
    weights: Mapping[str, Any],
    align: Align,
    missing: str,
    transform: str | None,
) -> Sample:
    """Select the usable rows, and match each of `weights` to them.

    `sides` are further right-hand sides, whose columns count as used.
    """
    check_choice("missing", missing, ["drop", "raise", "none"])
    data = source.data
    used, namespace = resolve([source.formula, *sides], data.columns, source.scope)
    data, lifted = _lift_vectors(data, namespace)
    used += lifted
    chosen = frames.select_rows(data, source.subset)
    gaps = {k: v & chosen for k, v in frames.missing_cells(data, used).items()}
    counts = ", ".join(f"{k}: {v.sum()}" for k, v in gaps.items() if v.any())
    if counts and missing != "drop":
        raise InputError(
            f'Values are missing ({counts}). Fill them, or pass missing="drop".'
        )
    complete = chosen & ~np.any([~chosen, *gaps.values()], axis=0)
    kept = np.flatnonzero(complete)
    if len(kept) < 3:
        raise InputError(
            f"Only {len(kept)} of {len(data)} rows can be used (missing values: "
            f"{counts or 'none'}). Remove the emptiest column, or widen the subset."
        )
    matched = {
        name: match_weights(w, data, align, transform, kept, name, source.seen, chosen)
        for name, w in weights.items()
    }
    labels = row_labels(data, align)
    reasons = {
        f"with missing values ({counts})": int((chosen & ~complete).sum()),
        "outside subset": int((~chosen).sum()),
    }
    dropped = _describe_drop(reasons, len(data), len(kept), matched.get("w"))
    if dropped and (matched or counts):
        warn(DroppedWarning(dropped))
    return Sample(
        formula=source.formula,
        frame=frames.plain_frame(data, used, kept),
        namespace=namespace,
        whole=None,
        from_arrays=source.from_arrays,
        weights=matched.get("w"),
        error_weights=matched.get("w_error"),
        align=align,
        transform=transform,
        labels_given=labels.copy(deep=True),
        kept=kept,
        geometry=_geometry(data, kept),
        dropped=dropped,
    )


def row_labels(data: pd.DataFrame, align: Align) -> pd.Index:
    """What names the rows: the column `align` if there is one, or else the index."""
    named = align in data.columns or align in data.index.names
    return named_labels(data, align) if named else data.index


def _lift_vectors(data: pd.DataFrame, namespace: dict) -> tuple[pd.DataFrame, list]:
    """Make columns of the caller's vectors, so that they lose the same rows."""
    vectors = {}
    for name, value in list(namespace.items()):
        if isinstance(value, np.ndarray | pd.Series) and value.shape == (len(data),):
            if isinstance(value, pd.Series) and not value.index.equals(data.index):
                raise InputError(
                    f"The formula uses {name}, whose index differs from the data's. "
                    "Make it a column of the data."
                )
            vectors[name] = pd.Series(namespace.pop(name)).array
        elif isinstance(value, np.ndarray | list):
            namespace[name] = value.copy()
    return (data.assign(**vectors) if vectors else data), list(vectors)


def _geometry(data: pd.DataFrame, kept: Array) -> Any:
    shapes = geometry_of(data)
    return None if shapes is None else shapes[kept]


def _describe_drop(
    reasons: dict[str, int], given: int, kept: int, weights: Weights | None
) -> str | None:
    units = weights.units_given if weights else given
    if units == kept:
        return None
    if units < given:
        # Only the subset of a long frame was matched.
        given -= reasons.pop("outside subset")
    reasons = reasons | {"in W but not in the data": units - given}
    why = "; ".join(f"{count} {reason}" for reason, count in reasons.items() if count)
    text = f"Dropped {units - kept} of {units} rows: {why}."
    if weights:
        again = ", which was row-standardised again" * weights.row_standardized
        text += f" They left W too{again}."
        if weights.new_islands:
            text += f" That leaves {weights.new_islands} more islands, with a lag of 0."
    return text
