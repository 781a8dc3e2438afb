"""``tlag(x, k)`` in a formula: the unit's value k steps of the calendar before.

A negative k is a lead: the value so many steps later.

Each lagged variable becomes a column of the data, named as in "tlag(x, 2)". A term is
then evaluated on those columns: ``tlag(np.log(x))`` is the log of the column "tlag(x)".
"""

import ast
import re
from collections.abc import Callable, Hashable, Iterable
from typing import Any

from spatialnl.design.formula.parsing import factors_of, names_in, parse, quote
from spatialnl.exceptions import InputError

_CALL = re.compile(r"\btlag\s*\(")
#: A column of the data, and how many steps it is lagged: negative for a lead.
Lag = tuple[Hashable, int]


def lag_name(column: Hashable, steps: int) -> str:
    """Of the column that holds this lag."""
    later = f", {steps}" if steps != 1 else ""
    return f"tlag({quote(column)}{later})"


def leads_among(lags: Iterable[Lag]) -> list[str]:
    """Return the names of the columns that hold later values."""
    return [lag_name(column, steps) for column, steps in lags if steps < 0]


def _steps_of(call: ast.Call) -> int:
    match call.args[1:] + [keyword.value for keyword in call.keywords]:
        case [] if call.args:
            return 1
        case [ast.Constant(value=int(steps))] if call.args and steps > 0:
            return steps
        case [ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int(steps)))]:
            if call.args and steps > 0:
                return -steps
    raise InputError(
        f"{ast.unparse(call)} cannot be read. Write tlag(x), tlag(x, 2), or for a lead "
        "tlag(x, -1), with a whole number other than 0 typed out."
    )


class _Unwrapper(ast.NodeTransformer):
    """Takes away each ``tlag()``. `rename` may give a name inside it another column."""

    def __init__(self, rename: Callable[[Hashable, int], str | None]) -> None:
        self.rename, self.steps = rename, 0

    def _column(self, name: Hashable, node: ast.expr) -> ast.expr:
        other = self.rename(name, self.steps) if self.steps else None
        return ast.parse(quote(other), mode="eval").body if other else node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._column(node.id, node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="tlag")):
                steps = _steps_of(node)
                self.steps += steps
                inner = self.visit(node.args[0])
                self.steps -= steps
                return inner
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
                return self._column(name, node)
        function = node.func
        self.generic_visit(node)
        if isinstance(function, ast.Name):
            node.func = function
        return node


def _unwrapped(code: str, rename: Callable[[Hashable, int], str | None]) -> str:
    if not _CALL.search(code):
        return code
    try:
        tree = ast.parse(code, mode="eval")
    except SyntaxError:
        return code
    return ast.unparse(_Unwrapper(rename).visit(tree))


def lags_in(formulas: Iterable[str], columns: Any) -> tuple[Lag, ...]:
    """Those that the formulas ask for, of the data's `columns`."""
    found: list[Lag] = []
    for parsed in (parse(text) for text in formulas if _CALL.search(text)):
        for factor in factors_of(parsed.lhs_termlist + parsed.rhs_termlist):
            asked: list[Lag] = []
            _unwrapped(factor.code, lambda *lag: asked.append(lag))  # noqa: B023
            known = [lag for lag in asked if lag[0] in columns]
            if asked and not known:
                raise InputError(
                    f"{factor.code} lags no column of the data. Check its spelling, or "
                    "make the vector a column first."
                )
            found += known
    return tuple(dict.fromkeys(found))


def on_lag_columns(code: str, columns: Any) -> str:
    """A factor's code as it is evaluated. A caller's own ``tlag`` stays as it is."""
    if not _CALL.search(code):
        return code
    if not any(isinstance(c, str) and _CALL.match(c) for c in columns):
        return code

    def rename(column: Hashable, steps: int) -> str | None:
        return name if (name := lag_name(column, steps)) in columns else None

    return _unwrapped(code, rename)


def without_lags(code: str) -> str:
    """The same term of the current values."""
    return _unwrapped(code, lambda column, steps: None)


def variables_by_term(terms: list[Any], columns: Any) -> list[set]:
    """The columns of the data that each patsy term uses."""
    return [
        {
            name
            for factor in term.factors
            for name in names_in(on_lag_columns(factor.code, columns))[0]
            if name in columns
        }
        for term in terms
    ]
