"""One factor of a formula, such as ``np.log(x)`` or ``C(g)``: its values and slopes."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from spatialnl.design.formulas import PROVIDED, Category, names_in, quote
from spatialnl.design.frames import refuse_numbers_as_text
from spatialnl.design.splines import Basis
from spatialnl.exceptions import ExtrapolationWarning, InputError, warn
from spatialnl.utils.arguments import examples
from spatialnl.utils.types import Array

_SPLINES = {"bs", "cr", "cc", "te", "tp", "s"}


class Factor:
    """A patsy factor with what it learnt from the rows of the fit.

    `bases` keeps the state of our splines by factor, so that a saved model gets
    back the very columns it was fitted with. `whole` lists the integer columns.
    """

    def __init__(
        self,
        source: Any,
        frame: pd.DataFrame,
        namespace: dict,
        bases: dict,
        whole: list,
    ) -> None:
        self.name: str = source.name()
        self._source, self._frame = source, frame
        values, called = names_in(source.code)
        self.variables = [name for name in values if name in frame.columns]
        self.is_spline = bool(_SPLINES.intersection(called))
        self.is_column = len(self.variables) == 1 and self.name.replace('"', "'") in (
            quote(self.variables[0]),
            f"Q({self.variables[0]!r})",
        )
        self.levels: list[Any] | None = None
        self.contrast: Any = None
        #: How many of its columns a smoothness penalty covers.
        self.penalized = 0
        self._state: dict[str, Any] = {}
        if not self.is_column:
            self._guarded(self._memorize, namespace, bases)
        raw = self._guarded(self._evaluate, frame)
        self._learn_levels(raw, whole)
        self.fitted = self._encode(raw, frame, strict=True)
        self._check_penalty(called)

    def _guarded(self, action: Any, *args: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return action(*args)
        except Exception as error:
            for name in self.variables:
                if self._frame[name].dtype.kind == "O":
                    refuse_numbers_as_text(name, list(self._frame[name].unique()))
            cause = error.__cause__ if isinstance(error, patsy.PatsyError) else None
            raise InputError(
                f"The term {self.name} cannot be evaluated: {cause or error}."
            ) from error

    def _memorize(self, namespace: dict, bases: dict) -> None:
        environment = patsy.EvalEnvironment([namespace, PROVIDED])
        passes = self._source.memorize_passes_needed(self._state, environment)
        for number in range(passes):
            self._source.memorize_chunk(self._state, number, self._data(self._frame))
            self._source.memorize_finish(self._state, number)
            for key, basis in self._ours():
                if hasattr(basis, "state"):
                    basis.state = bases.setdefault(key, basis.state)

    def _ours(self) -> list[tuple[str, Basis]]:
        transforms = enumerate(self._state.get("transforms", {}).values())
        return [(f"{self.name}#{i}", t) for i, t in transforms if isinstance(t, Basis)]

    def _check_penalty(self, called: list[str]) -> None:
        for _, basis in self._ours():
            if "free" in basis.state:
                width = basis.state["weights"].shape[1]
                if called[0] != "s" or self.width != width + basis.state["free"]:
                    raise InputError(f"In {self.name}, s() must be the outermost call.")
                self.penalized = width

    def _data(self, frame: pd.DataFrame) -> dict[Any, Any]:
        return {name: frame[name] for name in self.variables}

    def _evaluate(self, frame: pd.DataFrame) -> Any:
        if self.is_column:
            return frame[self.variables[0]]
        return self._source.eval(self._state, self._data(frame))

    def _learn_levels(self, raw: Any, whole: list) -> None:
        marked = raw if isinstance(raw, Category) else None
        data = marked.data if marked else raw
        declared = isinstance(getattr(data, "dtype", None), pd.CategoricalDtype)
        kind = "O" if declared else np.asarray(data).dtype.kind
        if kind in "mM" and not marked:
            raise InputError(
                f"The term {self.name} holds dates or durations. Convert it to "
                "numbers, or wrap it in C()."
            )
        if not marked and kind not in "bOUS":
            return
        levels = pd.Categorical(data).remove_unused_categories().categories.tolist()
        if not marked and not declared:
            refuse_numbers_as_text(self.name, levels)
        if marked and marked.levels is not None:
            levels = list(marked.levels)
        # Integer columns are held as floats; their levels keep their spelling.
        if kind == "f" and all(name in whole for name in self.variables):
            levels = [int(v) if float(v).is_integer() else v for v in levels]
        self.levels = [False, True] if kind == "b" else levels
        self.contrast = marked.contrast if marked else None

    def _encode(self, raw: Any, frame: pd.DataFrame, strict: bool) -> Array:
        raw = raw.data if isinstance(raw, Category) else raw
        if np.shape(raw)[:1] != (len(frame),):
            raise InputError(
                f"The term {self.name} does not give one value for each of the "
                f"{len(frame)} rows. Build it from columns of the data."
            )
        if isinstance(raw, pd.Series) and not raw.index.equals(frame.index):
            raise InputError(
                f"The term {self.name} has another index than the data, so its rows "
                "may be out of step. Make it a column of the data."
            )
        if self.levels is not None:
            codes, seen = pd.factorize(raw if hasattr(raw, "dtype") else np.array(raw))
            position = {level: i for i, level in enumerate(self.levels)}
            unseen = [v for v in seen if v not in position] + [None] * bool(
                codes.min() < 0
            )
            if unseen:
                raise InputError(
                    f"The term {self.name} has the category {examples(unseen)}, which "
                    f"the model has not seen. Recode it to {examples(self.levels, 12)}."
                )
            return np.array([position[v] for v in seen])[codes]
        try:
            values = np.asarray(raw, dtype=float).reshape(len(frame), -1)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The term {self.name} must be numeric: {error}."
            ) from None
        if strict and not np.isfinite(values).all():
            bad = ~np.isfinite(values).all(axis=1)
            raise InputError(
                f"The term {self.name} is infinite or NaN in {bad.sum()} rows (index "
                f"{examples(frame.index[bad])}), as the log of zero would be. Change "
                "the transformation, or leave those rows out with subset=."
            )
        return values

    @property
    def width(self) -> int:
        """The number of columns of a numeric factor."""
        return self.fitted.shape[1]

    def values(self, frame: pd.DataFrame, strict: bool = True) -> Array:
        """A matrix of numbers, or a vector of level codes, for other rows."""
        return self._encode(self._guarded(self._evaluate, frame), frame, strict)

    @cached_property
    def rowwise(self) -> bool:
        """Whether a row's value depends on that row alone, unlike ``x - x.mean()``."""
        if self.is_column:
            return True
        n = len(self._frame)
        rows = np.random.default_rng(0).permutation(n)[: min(n // 3 + 1, 50)]
        try:
            parts = [self.values(self._frame.iloc[r]) for r in (rows, rows[:1])]
        except InputError:
            return False
        slack = 1e-9 * np.abs(self.fitted).max(axis=0)
        return bool(self.variables) and all(
            np.all(np.abs(part - self.fitted[rows[: len(part)]]) <= slack)
            for part in parts
        )

    @cached_property
    def is_step(self) -> bool:
        """Whether a numeric factor moves only by jumps, as ``1 * (x > 5)`` does."""
        names = [v for v in self.variables if self._frame[v].dtype.kind == "f"]
        if self.is_column or self.is_spline or self.levels or not names:
            return False
        rows = np.unique(self.fitted[:, 0], return_index=True)[1]
        rows = rows[np.linspace(0, len(rows) - 1, 50).astype(int)]
        frame, flat = self._frame.iloc[rows], np.zeros(len(rows), bool)
        for step in (1e-7, -1e-7):
            moved = frame.copy()
            for k, name in enumerate(names, 1):
                moved[name] += step * k**0.5 * self._frame[name].std()
            flat |= (self.values(moved, strict=False) == self.fitted[rows]).all(axis=1)
        return bool(flat.all())

    def check_new(self, frame: pd.DataFrame) -> None:
        """Refuse new rows that would be misread, and warn of extrapolation."""
        if not self.rowwise:
            if frame[self.variables].equals(self._frame[self.variables]):
                return
            raise InputError(
                f"The term {self.name} depends on other rows, so it would mean "
                "something else on new data. Use center() or standardize(), or make "
                "it a column of the data, and refit."
            )
        for name in self.variables if self.is_spline else ():
            if self._frame[name].dtype.kind != "f" or frame[name].dtype.kind != "f":
                continue
            low, high = self._frame[name].min(), self._frame[name].max()
            if outside := int(((frame[name] < low) | (frame[name] > high)).sum()):
                message = (
                    f"{outside} rows have {name} outside the fitted range {low:g} to "
                    f"{high:g}, where {self.name} is extrapolated."
                )
                warn(ExtrapolationWarning(message))

    def slope(self, name: Any) -> Array:
        """The derivative in the column `name`, row by row, by central differences."""
        if self.is_column:
            return np.ones((1, 1))
        x = self._frame[name].to_numpy()
        step = np.full(len(x), 1e-5 * (x.std() or abs(x[0]) or 1))
        slope, error = self._difference(self._frame, name, step)
        # A step set by the spread is too long near zero for a log or a root.
        rows = np.flatnonzero(~(error < 1e-7) & (x != 0))
        if rows.size:
            step = 1e-5 * np.minimum(np.abs(x[rows]), 1e3 * step[rows])
            retry, new = self._difference(self._frame.iloc[rows], name, step)
            better = new < np.nan_to_num(error[rows], nan=np.inf)
            slope[rows[better]], error[rows[better]] = retry[better], new[better]
        if (bad := ~(error < 0.2)).any():
            raise InputError(
                f"The term {self.name} has no finite slope in {name} at index "
                f'{examples(self._frame.index[bad])}. Use impacts(by="column"), or '
                "counterfactual() for a finite change."
            )
        return slope

    def _difference(
        self, frame: pd.DataFrame, name: Any, step: Array
    ) -> tuple[Array, Array]:
        """Slopes, and their relative change when the step is halved."""
        x = frame[name].to_numpy()
        frame = frame[self.variables].copy()
        estimates = []
        with np.errstate(all="ignore"):
            for h in (step, step / 2):
                frame[name] = x + h
                above = self.values(frame, strict=False).copy()
                frame[name] = x - h
                above -= self.values(frame, strict=False)
                estimates.append(above / ((x + h) - (x - h))[:, None])
            coarse, fine = estimates
            typical = np.ptp(self.fitted, axis=0) / (np.ptp(self._frame[name]) or 1)
            error = np.abs(coarse - fine) / (np.abs(fine) + typical + 1e-300)
            return (4 * fine - coarse) / 3, error.max(axis=1)
