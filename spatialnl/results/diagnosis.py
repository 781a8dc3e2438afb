"""``diagnose()``: whether a bend in the lag survives each rival explanation of it."""

import re
import textwrap
from typing import Any

import pandas as pd

from spatialnl.base.calls import Call, Variable
from spatialnl.design.formulas import parse
from spatialnl.diagnostics import rivals
from spatialnl.diagnostics.linearity import score_test
from spatialnl.diagnostics.null import Draws, Problem
from spatialnl.graphics import diagnostics
from spatialnl.parts import combinations
from spatialnl.parts.errors import SpatialErrors
from spatialnl.parts.structure import Structure
from spatialnl.report.tables import WIDTH
from spatialnl.utils.parallel import progress
from spatialnl.utils.types import Axes, Figure

#: Six tests at this level name a flaw that is not there about one time in twenty.
_NAMED = 0.01
_FLAWS = {
    "spatial_errors": "Spatial errors",
    "variance": "Unequal variances",
    "scale": "A response on the wrong scale",
    "curvature": "Curved regressors",
    "durbin": "Missing Durbin terms",
    "piling": "Values piled at a cap or a floor",
}


class Diagnosis:
    """What ``results.diagnose()`` found. It prints as sentences.

    Attributes
    ----------
    linearity_pvalue : float
        Of ``linearity_test()``, with nothing more allowed for.
    flaws : list of str
        The rows of :meth:`summary_frame` whose p-value is 0.01 or less.
    joint_pvalue : float
        Of the test of linearity with all of `flaws` allowed for at once.
    survives : bool
        Whether the lag is bent at the 5% level with each and all of them allowed for.
    mends : dict
        For each flaw, the call that mends it, as text.
    latent : Series
        The response, with any piled values drawn from beyond their limit.

    Examples
    --------
    >>> sar.diagnose().survives
    False
    """

    def __init__(
        self, results: Any, s: Structure, errors: SpatialErrors | None, how: Draws
    ) -> None:
        base = Problem.of(s, errors)
        self._rivals = found = {
            "spatial_errors": rivals.spatial_errors(base),
            "variance": rivals.variance(base),
            "scale": rivals.scale(base),
            "curvature": rivals.curvature(base, s),
            "durbin": rivals.durbin(base, s),
            "piling": rivals.piled(base, how.seed),
        }
        self.linearity_pvalue = score_test(base, how).pvalue

        def tested(problem: Problem) -> float:
            if problem is base:
                return self.linearity_pvalue
            return score_test(problem, how).pvalue

        rows = [
            (rival.statistic, rival.pvalue, tested(rival.allow(base)))
            for rival in progress(found.values(), len(found), "diagnose")
        ]
        self._frame = pd.DataFrame(
            rows, list(found), ["statistic", "pvalue", "linearity_pvalue"], float
        )
        self.flaws = [name for name, rival in found.items() if rival.pvalue <= _NAMED]
        after = [self.linearity_pvalue, *self._frame.linearity_pvalue[self.flaws]]
        self.joint_pvalue = float(after[-1])
        if len(self.flaws) > 1:
            joint = base
            # Last to first, so that piled values are drawn before y is transformed.
            for name in reversed(self.flaws):
                joint = found[name].allow(joint)
            self.joint_pvalue = tested(joint)
        self.survives = bool(max(*after, self.joint_pvalue) <= 0.05)
        self.mends = {name: _mend(results, name, found[name]) for name in self.flaws}
        self.latent = pd.Series(
            found["piling"].allow(base).y, s.index, name="latent", copy=True
        )

    def summary_frame(self) -> pd.DataFrame:
        """A row for each flaw.

        Returns
        -------
        DataFrame
            ``statistic`` and ``pvalue`` ask whether the flaw is present, and
            ``linearity_pvalue`` whether the lag is still bent once it is allowed for.

        Examples
        --------
        >>> list(sar.diagnose().summary_frame().index)
        ['spatial_errors', 'variance', 'scale', 'curvature', 'durbin', 'piling']
        """
        return self._frame.copy()

    def plot(self, ax: Axes = None) -> Figure:
        """The picture of ``results.plot_diagnostics()``, without testing again.

        Examples
        --------
        >>> figure = sar.diagnose().plot()
        """
        pictures = [rival.picture for rival in self._rivals.values()]
        table = self._frame.assign(named=self._frame.index.isin(self.flaws))
        return diagnostics.plot_rivals(table.rename(index=_FLAWS), pictures, ax)

    def __repr__(self) -> str:
        bent = self.linearity_pvalue <= 0.05
        looks = "looks bent" if bent else "passes as linear"
        lines = [f"The lag {looks} (p = {self.linearity_pvalue:.3g})."]
        for name in self.flaws:
            _, pvalue, after = self._frame.loc[name]
            mend = "To mend it:" if self.mends[name] else "This fit allows for it."
            found = f"{_FLAWS[name]} (p = {pvalue:.2g})"
            text = f"- {found}. Allowing for that, {_outcome(bent, after)}. {mend}"
            lines += textwrap.wrap(text, WIDTH, subsequent_indent="  ")
            lines += _call_lines(self.mends[name])
        absent = [
            t[0].lower() + t[1:] for k, t in _FLAWS.items() if k not in self.flaws
        ]
        closing = [f"No clear sign of: {'; '.join(absent)}."] if absent else []
        if len(self.flaws) > 1:
            closing.append(f"Allowing for all, {_outcome(bent, self.joint_pvalue)}.")
        if self.survives:
            closing.append("None of these explains the bend.")
        elif bent:
            closing.append(
                "The bend may be an artefact: mend the flaws and test again."
            )
        return "\n".join(lines + textwrap.wrap(" ".join(closing), WIDTH))


def _call_lines(call: str) -> list[str]:
    """Broken between arguments only, so that it can be pasted."""
    glued = re.sub(r"""(['"]).*?\1""", lambda text: text[0].replace(" ", "\0"), call)
    lines = textwrap.wrap(
        glued,
        WIDTH,
        initial_indent=4 * " ",
        subsequent_indent=8 * " ",
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [line.replace("\0", " ") for line in lines]


def _outcome(bent: bool, pvalue: float) -> str:
    if pvalue <= 0.05:
        return f"{'the bend survives' if bent else 'a bend shows'} (p = {pvalue:.3g})"
    return f"{'the bend goes' if bent else 'no bend shows'} (p = {pvalue:.3g})"


def _mend(results: Any, flaw: str, rival: rivals.Rival) -> str:
    """The fit's own call, changed so as to allow for the flaw; "" if it does so."""
    model, data = results.model, "data"
    call = model._call
    name, options = call.model, dict(call.arguments)
    if "subset" in options and model.index.is_unique:
        options["subset"] = Variable("res.model.index")
    left, _, right = (side.strip() for side in model.formula.partition("~"))
    cov_type = results.cov_type if results.cov_type != "posterior" else "nonrobust"
    # Only a fit that no likelihood could make keeps its method.
    dependent = cov_type == "cluster" or combinations.is_spatial_hac(cov_type)
    needed = model.endogenous.mask.any() or dependent
    method = {"GMM": "gmm", "2SLS": "2sls" if needed else ""}.get(results.method)
    if flaw == "spatial_errors":
        how = "conley" if method else combinations.allowing_spatial_errors(name)
        if model.error_name or combinations.is_spatial_hac(cov_type):
            return ""
        name = "SAC" if how == "SAC" else name
        cov_type = "conley" if "conley" in how else cov_type
        options["spatial_errors"] = "spatial_errors" in how or None
    elif flaw == "variance":
        if cov_type != "nonrobust":
            return ""
        cov_type = "robust"
    elif flaw == "scale":
        power, shift = rival.power
        left = f"{left} + {shift:g}" if shift else left
        base = left if left.isidentifier() else f"({left})"
        # A negative power would turn the response upside down.
        sign = "-" if power < 0 else ""
        left = f"I({sign}{base}**{power:g})" if power else f"np.log({left})"
    elif flaw == "curvature":
        terms = [term.name() for term in parse(model.formula).rhs_termlist]
        curve = "bs({}, df=4)" if method == "gmm" else "s({})"
        kept = [
            curve.format(t) if t in rival.terms else t
            for t in terms
            if t != "Intercept"
        ]
        right = " + ".join(kept if "Intercept" in terms else ["0", *kept])
    elif flaw == "durbin":
        durbin = options.get("durbin")
        before = [durbin] if isinstance(durbin, str) else []
        options["durbin"] = " + ".join(before + rival.terms)
    else:
        left, data = "latent", "data.assign(latent=res.diagnose().latent)"
    fit = {"cov_type": cov_type}
    if cov_type == results.cov_type and dependent and results.cov_kwds:
        fit["cov_kwds"] = Variable("res.cov_kwds")
    fit["bias_correction"] = results.estimate.options.get("bias_correction", True)
    return str(Call(name, f"{left} ~ {right}", options, method, fit, data))
