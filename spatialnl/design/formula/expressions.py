"""Evaluate the Python expression of one factor, as patsy would.

Integer columns stay integers, so that ids keep their digits and can index. Where that
would overflow, as in ``I(population**5)``, or fail, they are floats instead.
"""

import re
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
import patsy

from spatialnl.design.formula.parsing import PROVIDED, caret_hint, names_in, quote
from spatialnl.design.formula.tlag import on_lag_columns
from spatialnl.design.smooths.splines import Basis
from spatialnl.exceptions import InputError, SizeError
from spatialnl.inputs.levels import is_declared, refuse_numbers_as_text, unmarked

#: Floats hold every integer up to here.
_EXACT = 2**53
_PLAIN_SMOOTH = re.compile(r"s\([\w, =]*\)")


class Expression:
    """A patsy factor's code, with what its transforms learnt from `frame`.

    `bases` keeps the state of our splines by factor, so that a saved model gets back
    the very columns it was fitted with.
    """

    def __init__(
        self, source: Any, frame: pd.DataFrame, namespace: dict, bases: dict
    ) -> None:
        self.name: str = source.name()
        if (code := on_lag_columns(source.code, frame.columns)) != source.code:
            source = patsy.EvalFactor(code)
        values, self.called = names_in(source.code)
        self.variables = [name for name in values if name in frame.columns]
        spelt = source.name().replace('"', "'")
        self.is_column = len(self.variables) == 1 and spelt in (
            quote(self.variables[0]),
            f"Q({self.variables[0]!r})",
        )
        self._source, self._frame = source, frame
        self._environment = patsy.EvalEnvironment([namespace, PROVIDED])
        self._integers = [v for v in self.variables if frame[v].dtype.kind in "iu"]
        self._state: dict[str, Any] = {}
        self._integer_type: type | None = None
        #: Whether it means something else for floats, and so has no slope.
        self.needs_integers = False
        # s() reads floats anyway, and is slow to learn twice.
        if (
            self._integers
            and not self.is_column
            and not _PLAIN_SMOOTH.fullmatch(self.name)
        ):
            self._choose_integer_type()
        #: Its value on `frame`.
        self.raw = self._explained(self._learn, bases)

    def __call__(self, frame: pd.DataFrame) -> Any:
        """Its value on other rows."""
        return self._explained(self._evaluate, frame)

    def bases(self) -> list[tuple[str, Basis]]:
        """Our splines in it, each with its key."""
        transforms = enumerate(self._state.get("transforms", {}).values())
        return [(f"{self.name}#{i}", t) for i, t in transforms if isinstance(t, Basis)]

    def _data(self, frame: pd.DataFrame) -> dict[Hashable, pd.Series]:
        data = {name: frame[name] for name in self.variables}
        for name in self._integers if self._integer_type else ():
            data[name] = data[name].astype(self._integer_type)
        return data

    def _evaluate(self, frame: pd.DataFrame) -> Any:
        if self.is_column:
            return frame[self.variables[0]]
        return self._source.eval(self._state, self._data(frame))

    def _learn(self, bases: dict) -> Any:
        self._state = {}
        if not self.is_column:
            source, data = self._source, self._data(self._frame)
            passes = source.memorize_passes_needed(self._state, self._environment)
            for key, basis in self.bases():
                if key in bases:
                    basis.state = bases[key]
            for number in range(passes):
                source.memorize_chunk(self._state, number, data)
                source.memorize_finish(self._state, number)
            bases.update((key, basis.state) for key, basis in self.bases())
        return self._evaluate(self._frame)

    def _attempt(self, integer_type: type | None) -> Any:
        """The value with integers held in this type, or None if that fails."""
        self._integer_type = integer_type
        try:
            with np.errstate(all="ignore"):
                return self._learn({})
        except Exception:
            return None

    def _choose_integer_type(self) -> None:
        whole, floats = self._attempt(None), self._attempt(float)
        short = bool((self._frame[self._integers].abs() <= _EXACT).all(axis=None))
        if whole is None or floats is None:
            use_floats, self.needs_integers = floats is not None, floats is None
        elif _same(whole, floats):
            # New data could yet overflow; but categories keep their spelling.
            use_floats = short and not is_declared(whole)
        else:
            # Python's own integers do not overflow, so they settle it.
            exact = self._attempt(object)
            use_floats = short if exact is None else not _same(whole, exact)
            use_floats &= np.asarray(unmarked(whole)).dtype.kind in "biuf"
            self.needs_integers = not use_floats
        self._integer_type = float if use_floats else None

    def _explained(self, action: Callable[[Any], Any], argument: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return action(argument)
        except Exception as error:
            for name in self.variables:
                if self._frame[name].dtype.kind == "O":
                    refuse_numbers_as_text(name, list(self._frame[name].unique()))
            cause = error.__cause__ if isinstance(error, patsy.PatsyError) else None
            if isinstance(cause, SizeError):
                raise SizeError(f"The term {self.name} is too large. {cause}") from None
            text = str(cause or error)
            if "CategoricalBox" in text:
                text = "C() must be the outermost call"
            raise InputError(
                f"The term {self.name} cannot be evaluated: {text}."
                + caret_hint(self.name)
            ) from error


def _same(left: Any, right: Any) -> bool:
    left, right = np.asarray(unmarked(left)), np.asarray(unmarked(right))
    if left.shape != right.shape:
        return False
    if left.dtype.kind not in "biuf":
        return bool(np.all(left == right))
    try:
        return np.allclose(left, right.astype(float), 1e-12, 0, equal_nan=True)
    except TypeError, ValueError, OverflowError:
        return False
