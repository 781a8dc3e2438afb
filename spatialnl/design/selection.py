"""From what the user passed to a `Sample`: choose the rows, and match W to them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.design import frames
from spatialnl.design.dialects import bitwise_terms
from spatialnl.design.formulas import resolve
from spatialnl.design.layout import (
    Layout,
    add_case_weights,
    check_case_weights,
    label_doubts,
    lift_levels,
    prefer_columns,
    require_columns,
)
from spatialnl.design.sample import Sample, cells_of, row_labels
from spatialnl.design.source import Source
from spatialnl.exceptions import DataWarning, DroppedWarning, InputError, warn
from spatialnl.inputs.points import geometry_of
from spatialnl.inputs.precision import is_rounded_to_single
from spatialnl.utils.arguments import check_choice, examples
from spatialnl.utils.types import Align, Array, Values
from spatialnl.weights.cells import Cells
from spatialnl.weights.intake import read_weights
from spatialnl.weights.matched import Weights, match_weights
from spatialnl.weights.panel import match_panel, panel_hint


def select_sample(
    source: Source,
    sides: Sequence[str],
    weights: Mapping[str, Any],
    align: Align,
    missing: str,
    transform: str | None,
    layout: Layout = Layout(),  # noqa: B008
    case_weights: Values = None,
) -> Sample:
    """Select the usable rows, and match each of `weights` to them.

    `sides` are further right-hand sides, whose columns count as used.
    """
    check_choice("missing", missing, ["drop", "raise", "none"])
    data, layout = add_case_weights(source.data, layout, case_weights)
    layout = prefer_columns(layout, data.columns)
    data = lift_levels(data, layout.columns)
    require_columns(data, layout.panel or (), "panel")
    require_columns(data, layout.columns, "absorb")
    formulas = [source.formula, *sides, *filter(None, [layout.endogenous])]
    used, namespace = resolve(formulas, data.columns, source.scope)
    data, lifted = _lift_vectors(data, namespace)
    used = list(dict.fromkeys([*used, *lifted, *layout.columns]))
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
    frame = frames.plain_frame(data, used, kept)
    for problem in bitwise_terms(formulas, frame):
        warn(problem)
    if layout.weights is not None:
        values = check_case_weights(data, layout.weights, kept)
        if layout.weights not in used:
            frame[layout.weights] = values
    # Before W is matched, which such labels may be the reason to refuse.
    doubts = label_doubts(frame, layout)
    for doubt in doubts:
        warn(DataWarning(doubt))
    reasons = {
        f"with missing values ({counts})": int((chosen & ~complete).sum()),
        "outside subset": int((~chosen).sum()),
    }
    cells = None
    if layout.panel:
        matched, cells = _match_panel(
            weights, data, layout, chosen, kept, align, transform
        )
        dropped = (
            _describe_absences(reasons, len(kept), matched["w"]) if matched else None
        )
    else:
        matched = {
            name: _match_rows(w, data, align, transform, kept, name, source, chosen)
            for name, w in weights.items()
        }
        dropped = _describe_drop(reasons, len(data), len(kept), matched.get("w"))
    if dropped and (matched or counts):
        warn(DroppedWarning(dropped))
    shapes = geometry_of(data)
    sample = Sample(
        formula=source.formula,
        frame=frame,
        namespace=namespace,
        whole=None,
        from_arrays=source.from_arrays,
        weights=matched.get("w"),
        error_weights=matched.get("w_error"),
        align=align,
        transform=transform,
        labels_given=row_labels(data, "auto" if layout.panel else align).copy(
            deep=True
        ),
        kept=kept,
        geometry=None if shapes is None else shapes[kept],
        dropped=dropped,
        layout=layout,
        single_precision=[name for name in used if is_rounded_to_single(frame[name])],
    )
    sample.given, sample.label_doubts = data.copy(deep=False), doubts
    if source.subset is not None:
        sample.vectors_given.append("subset")
    if np.ndim(case_weights):
        sample.vectors_given.append("weights")
    if cells and len(cells.unit) == len(kept):
        sample.cells = cells
    _check_effects(sample)
    return sample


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


def _match_rows(
    w: Any,
    data: pd.DataFrame,
    align: Align,
    transform: str | None,
    kept: Array,
    name: str,
    source: Source,
    chosen: Array,
) -> Weights:
    links = read_weights(w, name)
    try:
        return match_weights(
            links, data, align, transform, kept, name, source.seen, chosen
        )
    except InputError as error:
        if hint := panel_hint(data.loc[chosen], links.matrix.shape[0]):
            raise InputError(f"{error}{hint}") from None
        raise


def _match_panel(
    weights: Mapping[str, Any],
    data: pd.DataFrame,
    layout: Layout,
    chosen: Array,
    kept: Array,
    align: Align,
    transform: str | None,
) -> tuple[dict[str, Weights], Cells]:
    """Rows that are not used still tell of the units' order, if they have labels."""
    gaps = frames.missing_cells(data, layout.panel or ()).values()
    placed = ~np.any([np.zeros(len(data), bool), *gaps], axis=0)
    if not placed.all():
        data, chosen, kept = (
            data.loc[placed],
            chosen[placed],
            np.cumsum(placed)[kept] - 1,
        )
    everything = np.arange(len(data))
    cells = cells_of(frames.plain_frame(data, layout.panel or (), everything), layout)
    cells.require_distinct(chosen)
    if np.ptp(cells.period[kept]) == 0:
        raise InputError(
            f"The rows used have one period, {cells.periods.name} = "
            f"{examples(cells.periods[cells.period[kept[:1]]])}, and a panel needs two "
            "or more. Leave out panel= to fit a cross-section."
        )
    matched = {
        name: match_panel(w, data, cells, kept, align, transform, name)
        for name, w in weights.items()
    }
    return matched, cells


def _check_effects(sample: Sample) -> None:
    if not (effects := sample.effects):
        return
    if len(sample.frame) - effects.sweep.rank < 3:
        raise InputError(
            f"The effects of {examples(effects.names)} have {effects.sweep.rank} "
            f"levels for {len(sample.frame)} rows, so nearly every row is alone in its "
            "group and nothing is left to fit. Use coarser categories."
        )
    if message := effects.singletons():
        warn(DataWarning(message))


def _left_w(weights: Weights, start: str) -> str:
    again = ", which was row-standardised again" if weights.row_standardized else ""
    text = f"{start}{again}."
    if weights.new_islands:
        text += f" That leaves {weights.new_islands} more islands, with a lag of 0."
    return text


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
    return text + (_left_w(weights, " They left W too") if weights else "")


def _describe_absences(
    reasons: dict[str, int], kept: int, weights: Weights
) -> str | None:
    reason, count = next(iter(reasons.items()))
    sentences = [f"Dropped {count} rows {reason}."] if count else []
    if absent := weights.units_given - kept:
        text = (
            f"Of the {weights.units_given} pairs of a unit of W and a period, {absent} "
            "have no row in use. Each such unit left that period's W"
        )
        sentences.append(_left_w(weights, text))
    return " ".join(sentences) or None
