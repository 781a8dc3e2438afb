"""The user's own call as data, so that advice can repeat it with one thing changed."""

import ast
import inspect
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spatialnl.base.storage import MODELS
from spatialnl.design.effects.absorb_terms import read_absorb
from spatialnl.design.formula.parsing import by_argument, parse
from spatialnl.design.sample import Sample
from spatialnl.exceptions import CombinationError
from spatialnl.parts import combinations, reasons
from spatialnl.parts.combinations import (
    CHOICES,
    COVARIANCES,
    NEEDED_EFFECTS,
    SPELLING,
    TABLE,
    Row,
)
from spatialnl.utils.types import Options

#: The argument that asks for each option of the table, and any that go with it.
_ARGUMENTS = {
    "Durbin terms": ["durbin"],
    "varying": ["rho_by"],
    "several W": ["w_extra"],
    "aggregate": ["aggregate"],
    "neurons": ["neurons"],
    "endogenous": ["endogenous"],
    "fixed": ["effects"],
    "random": ["effects"],
    "absorbed": ["absorb"],
    "slopes": ["absorb"],
    "factors": ["factors"],
    "dynamic": ["dynamic"],
    "filled": ["missing"],
    "t": ["dist", "df"],
    "Laplace": ["dist"],
    "autoregressive": ["spatial_errors"],
    "case weights": ["weights"],
    **dict.fromkeys(
        ["robust", "cluster", "Conley", "Driscoll-Kraay"], ["cov_type", "cov_kwds"]
    ),
}


class Placeholder(str):
    """The name of one of the user's objects, which a call shows in its place."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True)
class Call:
    """``model.from_formula(formula, data, w=w, **arguments).fit(method, **fit)``."""

    model: str
    #: None for a model of arrays.
    formula: str | None
    arguments: Options
    method: str | None = None
    fit: Options = field(default_factory=dict)
    data: str = "data"

    @classmethod
    def of(cls, model: str, sample: Sample, options: Options) -> Call:
        """The call that built a model with these `options` on `sample`."""
        given = options | {"align": sample.align, "transform": sample.transform}
        given |= sample.layout.arguments()
        given |= {name: Placeholder(name) for name in sample.vectors_given}
        if sample.error_weights:
            given["w_error"] = Placeholder("w_error")
        if sample.extra_weights:
            given["w_extra"] = Placeholder("w_extra")
        return cls(model, None if sample.from_arrays else sample.formula, given)

    @property
    def wanted(self) -> frozenset[str]:
        """The options in the table of combinations that it asks for."""
        given, effects = self.arguments, self.arguments.get("effects", "auto")
        slopes, missing = (
            bool(read_absorb(given.get("absorb"))[1]),
            given.get("missing"),
        )
        asked = {
            "fixed": given.get("panel") is not None and effects not in (None, "random"),
            "random": effects == "random",
            "absorbed": given.get("absorb") is not None and not slopes,
            "slopes": slopes,
            "dynamic": any(np.ravel(given.get("dynamic", False)).tolist()),
            "filled": isinstance(missing, str) and missing == "fill",
            "factors": np.any(given.get("factors")),
            "case weights": given.get("weights") is not None,
            "Durbin terms": any(np.ravel(given.get("durbin", False)).tolist()),
            "s()": any(map(_smooths_in, [self.formula, given.get("durbin")])),
            "endogenous": given.get("endogenous") is not None,
            "varying": given.get("rho_by") is not None,
            "several W": given.get("w_extra") is not None
            and not _is_empty(given["w_extra"]),
            "aggregate": given.get("aggregate") is not None,
            "neurons": np.any(given.get("neurons")),
            "t": given.get("dist") == "t",
            "Laplace": given.get("dist") == "laplace",
            "autoregressive": np.any(given.get("spatial_errors")),
        }
        covariance = COVARIANCES[self.fit.get("cov_type", "nonrobust")]
        return frozenset([covariance, *(o for o, value in asked.items() if value)])

    @property
    def spelling(self) -> dict[str, str]:
        """How it asks for each option; for the others, how one might."""
        given, found = self.arguments | self.fit, dict(SPELLING)
        for option in self.wanted & _ARGUMENTS.keys():
            name = _ARGUMENTS[option][0]
            if (value := _shown(name, given.get(name, "auto"))) != "auto":
                text = repr(value)
                text = text if '"' in text else text.replace("'", '"')
                found[option] = f"{name}={text}"
        return found

    def __str__(self) -> str:
        kind: Any = MODELS[self.model]
        taken = inspect.signature(kind).parameters
        arguments = self.arguments
        if arguments.get("durbin") == getattr(kind, "durbin_by_default", False):
            arguments = arguments | {"durbin": taken["durbin"].default}
        build = _keywords(arguments, taken)
        if "subset" in arguments:
            build.append(f"subset={_shown('subset', arguments['subset'])!r}")
        fit = [repr(self.method)] if self.method else []
        fit += _keywords(self.fit, inspect.signature(kind.fit).parameters)
        start = "(endog, exog"
        if self.formula is not None:
            start = f".from_formula({self.formula!r}, {self.data}"
        built = ", ".join([f"snl.{self.model}{start}", "w=w", *build])
        return f"{built}).fit({', '.join(fit)})"

    def check(self) -> None:
        """Refuse options that have no estimator together, and say why."""
        cause = combinations.fault(self.model, self.method, self.wanted, self.spelling)
        if cause:
            why = reasons.why_refused(self.model, self.method, self.wanted)
            raise CombinationError(f"{cause}. {why} {self.advice()}")
        if option := self._lacks_effects():
            whose = " for the units" if option == "dynamic" else ""
            raise CombinationError(
                f"{self.spelling[option]} needs fixed effects{whose}. "
                f"{reasons.WHY_EFFECTS[option]} {self.advice()}"
            )

    def _lacks_effects(self) -> str | None:
        """An option of a panel that its `effects` do not allow, if there is one."""
        effects = self.arguments.get("effects", "auto")
        if effects == "time" and "factors" in self.wanted:
            effects = "both"
        lacking = [o for o, valid in NEEDED_EFFECTS.items() if effects not in valid]
        asked = [option for option in lacking if option in self.wanted]
        return asked[0] if asked and self.arguments.get("panel") is not None else None

    def advice(self, among: list[Row] = TABLE) -> str:
        """The nearest call that works: in short, and then in full, to be pasted."""
        wanted = self.wanted | combinations.rows_of(self.model)[0].fixed
        row = combinations.nearest(self.model, self.method, wanted, among)
        moved, lost = self._moved_to(row, wanted), wanted - row.options
        shown = wanted | (moved.wanted & {"fixed"})
        text = f"The nearest that works is {moved.in_short(row, shown)}"
        if "no lag" in lost:
            text += ", with a lag of y"
        if lost := lost - {"no lag"}:
            spelling = self.spelling
            if "autoregressive" not in self.wanted:
                spelling["autoregressive"] = "spatial errors"
            text += f", without {combinations.spell(lost, spelling)}"
        return f"{text}:\n    {moved}"

    def keeping(self, needed: frozenset[str]) -> tuple[Call, frozenset[str]]:
        """The nearest call that works with the options `needed`, and what it loses."""
        own = combinations.rows_of(self.model)[0]
        method, wanted = self.method or own.method, self.wanted | own.fixed
        if not combinations.fault(self.model, method, self.wanted, self.spelling):
            return self, frozenset()
        rows = [row for row in TABLE if needed <= row.options]
        row = combinations.nearest(self.model, method, wanted, rows)
        moved = replace(self._moved_to(row, wanted), data=self.data)
        is_default = row.method == combinations.rows_of(row.model)[0].method
        return replace(
            moved, method=None
        ) if is_default else moved, wanted - row.options

    def _moved_to(self, row: Row, wanted: frozenset[str]) -> Call:
        """For that row's estimator, less the options that it lacks."""
        lost, formula = wanted - row.options, self.formula
        dropped = {name for option in lost for name in _ARGUMENTS.get(option, [])}
        arguments = {k: v for k, v in self.arguments.items() if k not in dropped}
        fit = {k: v for k, v in self.fit.items() if k not in dropped}
        if "effects" in dropped:
            arguments["effects"] = None
        if arguments.get("durbin") is None:
            source = MODELS[self.model]
            arguments["durbin"] = getattr(source, "durbin_by_default", False)
        if "s()" in lost:
            formula = _without_smooths(formula)
            arguments["durbin"] = _without_smooths(arguments["durbin"])
        if "neurons" in row.offered and row.model != self.model:
            arguments["neurons"] = 0
        arguments["spatial_errors"] = "autoregressive" in wanted & row.offered or None
        if not (arguments["spatial_errors"] or row.fixed & {*CHOICES["errors"]}):
            arguments.pop("w_error", None)
        if row.method == "ml":
            fit.pop("instruments", None)
        if fit.get("cov_type") == "HC0":
            fit["cov_type"] = "robust"
        moved = Call(row.model, formula, arguments, row.method, fit)
        if moved._lacks_effects():
            timed = arguments["effects"] == "time" or arguments.get("factors")
            arguments["effects"] = "both" if timed else "unit"
        return moved

    def in_short(self, row: Row, wanted: frozenset[str]) -> str:
        """The call with only those of the options `wanted` that `row` offers."""
        spelling = self.spelling
        asked = [o for o in SPELLING if o in wanted & row.offered and spelling[o]]
        fit = [f'"{self.method}"'] if self.method else []
        fit += [spelling[o] for o in asked if o in CHOICES["covariance"]]
        model = [spelling[o] for o in asked if o not in CHOICES["covariance"]]
        if "neurons" in row.offered and self.arguments.get("neurons") == 0:
            model.append("neurons=0")
        return f"{self.model}({', '.join(['...', *model])}).fit({', '.join(fit)})"


def _is_empty(value: Any) -> bool:
    return isinstance(value, dict) and not value


def _is_literal(value: Any) -> bool:
    if isinstance(value, dict):
        return all(map(_is_literal, value.values()))
    if isinstance(value, list | tuple):
        return len(value) < 10 and all(map(_is_literal, value))
    return value is None or type(value) in (bool, int, float, str, Placeholder)


def _shown(name: str, value: Any) -> Any:
    """A value that can be typed; or else the argument's own name, standing for it."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if _is_literal(value) else Placeholder(name)


def _keywords(given: Options, taken: Any) -> list[str]:
    """Those that the parameters `taken` have, and that differ from their defaults."""
    shown = {k: _shown(k, v) for k, v in given.items() if k in taken and k != "w"}
    return [f"{k}={v!r}" for k, v in shown.items() if v != taken[k].default]


def _smooths_in(formula: Any) -> dict[str, list[str]]:
    """Each ``s()`` factor of a formula, with the code of its variables."""
    found: dict[str, list[str]] = {}
    if not isinstance(formula, str) or not re.search(r"\bs\s*\(", formula):
        return found
    for term in parse(formula).rhs_termlist:
        for factor in (f for f in term.factors if f.code.startswith("s(")):
            node = ast.parse(factor.code, mode="eval").body
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                found[factor.code] = [ast.unparse(variable) for variable in node.args]
    return found


def _without_smooths(formula: Any) -> Any:
    """With an unpenalised spline for each variable of an ``s()``."""
    if not (smooths := _smooths_in(formula)):
        return formula
    text = parse(formula).describe().removeprefix("~ ")
    for code, variables in smooths.items():
        splines = " + ".join(f"bs({variable}, df=4)" for variable in variables)
        splines = splines if len(variables) == 1 else f"({splines})"
        if by := by_argument(code)[0]:
            splines = f"({by} + {by}:{splines})"
        text = text.replace(code, splines)
    return text
