"""A diagnosis in words: the verdict and its numbers first, and then the flaws."""

import re
import textwrap
from dataclasses import dataclass

import pandas as pd

from spatialnl.report.tables import WIDTH, Table
from spatialnl.specification.flaws import NAMED, Flaws
from spatialnl.specification.rivals import NOT_TESTED
from spatialnl.specification.shifts import NEGLIGIBLE
from spatialnl.specification.verdict import (
    FIRST,
    LEVEL,
    OTHER_PERIODS,
    TOGETHER,
    CurveEvidence,
    Verdict,
)

FLAWS = {
    "spatial_errors": "Spatial errors",
    "variance": "Heteroskedasticity",
    "scale": "A response on the wrong scale",
    "curvature": "Nonlinear regressors",
    "durbin": "Omitted Durbin terms",
    "piling": "Censoring at a cap or a floor",
    "varying_rho": "A rho that varies",
    "spatial_trend": "An omitted spatial trend",
    "wider_w": "Links omitted from W",
    "outliers": "Outliers in the response",
    "interactions": "Omitted interactions",
    "degree": "A rho that varies with degree",
    "persistence": "Persistence over time",
    "factors": "Common factors",
}
_CHANGES = {
    "low-mid": "The slope at the 10th percentile of Wy less that at the median",
    "high-mid": "The slope at the 90th percentile of Wy less that at the median",
    "high-low": "The slope at the 90th percentile of Wy less that at the 10th",
}
_ONE_DRAW = "This rests on one draw of the censored values: see that other seeds agree."
#: So many of a panel's influential periods are named, at most.
_LISTED_PERIODS = 10
#: A remedy's call is printed if it takes no more lines than this.
_CALL_LINES = 3


@dataclass(frozen=True)
class Finding:
    """One named flaw."""

    row: str
    #: In standard errors; NaN where that is not known.
    contrasts: float
    impacts: float
    #: What to do, as sentences; and the call of any remedy.
    advice: str
    call: str
    #: A sentence on another model that has the flaw built in, if there is one.
    other_model: str = ""

    @property
    def matters(self) -> bool:
        """Whether it moves the answer, or has no remedy by which to tell."""
        return not (self.contrasts < NEGLIGIBLE and self.impacts < NEGLIGIBLE)


def in_words(rows: list[str]) -> str:
    """Some misspecifications, within a sentence."""
    return "; ".join(FLAWS[row][0].lower() + FLAWS[row][1:] for row in rows)


def paragraph(text: str, indent: str = "") -> list[str]:
    """The lines of some sentences."""
    return textwrap.wrap(text, WIDTH, subsequent_indent=indent, break_on_hyphens=False)


#: For a fit whose own lag is nonlinear.
OTHER_CURVE = paragraph(
    "These are of the test's own curve, in the place of this fit's f. For that f, see "
    "slope_contrasts() and sensitivity()."
)
#: For a fit with ``aggregate=``.
OTHER_AGGREGATE = paragraph(
    "These are of a lag in the neighbours' mean, in the place of this fit's aggregate. "
    "Each refit keeps the aggregate, and sensitivity() shows how far it moves."
)


def verdict_lines(verdict: Verdict, evidence: CurveEvidence) -> list[str]:
    """The verdict with its reason, and the table of contrasts that it rests on."""
    name, reasons = evidence.overall(verdict), [_reason(verdict, evidence)]
    if evidence.outlasts_the_flaws and len(evidence.flaws.influential_periods):
        reasons[0] += f" {_on_influential_periods(evidence)}"
    if unequal := _on_aggregation(evidence):
        if name == verdict.name:
            reasons.append(unequal)
        else:
            reasons = [
                unequal,
                f"As a curve in Wy: {reasons[0][0].lower()}{reasons[0][1:]}",
            ]
    if "piling" in evidence.flaws.named and evidence.pvalue(FIRST) <= LEVEL:
        reasons.append(_ONE_DRAW)
    lines = paragraph(" ".join([f"Verdict: {name}.", *reasons]))
    models = [FIRST]
    if evidence.flaws.joint is not evidence.flaws.base:
        models += dict.fromkeys([verdict.under, TOGETHER])
    if len(evidence.flaws.named) == 1 and len(models) == 3:
        models.pop()
    cells = {model: _column(evidence, model) for model in models}
    table = Table.of_frame(pd.DataFrame(cells), "Contrast")
    return [*lines, "", *table.lines()]


def _on_influential_periods(evidence: CurveEvidence) -> str:
    """The sentences on a panel's curve without its most influential periods."""
    periods, pvalue = evidence.flaws.influential_periods, evidence.pvalue(OTHER_PERIODS)
    listed = ", ".join(periods.astype(str)[:_LISTED_PERIODS])
    listed += ", and others" if len(periods) > _LISTED_PERIODS else ""
    which = f"{len(periods)} most influential periods"
    which = which if len(periods) > 1 else "most influential period"
    without = f"Without the {which} ({listed}), linearity is"
    if pvalue <= LEVEL:
        return f"{without} still rejected (p = {pvalue:.3g})."
    return (
        f"{without} not rejected (p = {pvalue:.3g}). So these data cannot tell the "
        "curve from a shock that hit regions unequally. If you know of such a shock, "
        "leave its period out with subset=, and diagnose again."
    )


def _on_aggregation(evidence: CurveEvidence) -> str:
    """The sentences on neighbours who count unequally, if a test says that they do."""
    first, joint = (evidence.aggregation(model) for model in (FIRST, TOGETHER))
    if evidence.is_binary or not (first.pvalue <= LEVEL or joint.pvalue <= LEVEL):
        return ""
    if joint.pvalue > LEVEL:
        return (
            f"Neighbours seem to count unequally (p = {first.pvalue:.2g}), but not "
            f"with all flaws allowed for (p = {joint.pvalue:.2g})."
        )
    is_clear = first.pvalue <= NAMED and joint.pvalue <= NAMED
    pvalues = f"p = {first.pvalue:.2g}"
    if evidence.flaws.joint is not evidence.flaws.base:
        pvalues += f" as fitted, and {joint.pvalue:.2g} with all flaws allowed for"
    verb = "count" if is_clear else "may count"
    return f"Neighbours {verb} unequally ({pvalues}). {joint.advice}"


def _column(evidence: CurveEvidence, model: str) -> dict[str, str]:
    """Each contrast with its 95% interval, and the two tests of the lag."""
    cells = {
        str(name): "no fit" if pd.isna(row.estimate) else _interval(row, "{} [{}, {}]")
        for name, row in evidence.contrasts(model).iterrows()
    }
    equal = evidence.aggregation(model).pvalue
    cells["linearity"] = f"p = {evidence.pvalue(model):.3g}"
    cells["aggregation"] = "no test" if pd.isna(equal) else f"p = {equal:.2g}"
    return cells


def _interval(row: pd.Series, form: str = "{} (95% interval {} to {})") -> str:
    return form.format(*(f"{v:.2f}" for v in (row.estimate, row.lower, row.upper)))


def _reason(verdict: Verdict, evidence: CurveEvidence) -> str:
    """The sentences that follow the verdict's name."""
    first, joint = evidence.pvalue(FIRST), evidence.pvalue(TOGETHER)
    is_alone = evidence.flaws.joint is evidence.flaws.base
    if evidence.is_binary:
        return (
            "The response has two values, which no linear model can follow: fit "
            "SpatialProbit, and use its linearity_test()."
        )
    if verdict.name == "linear":
        both = "" if is_alone else f", and with all flaws allowed for (p = {joint:.3g})"
        text = f"The lag passes as linear (p = {first:.3g}){both}. {_bound(evidence)}"
        row = evidence.contrasts(TOGETHER).loc[verdict.contrast]
        if row.pvalue <= LEVEL:
            text += f" Yet {verdict.contrast} alone excludes zero: {_interval(row)}."
        return text
    if first > LEVEL:
        return (
            f"The lag passes as linear (p = {first:.3g}), but not with all flaws "
            f"allowed for (p = {joint:.3g}). They may hide a curve: diagnose "
            f'refit("{TOGETHER}").'
        )
    change = _CHANGES[verdict.contrast]
    row = evidence.contrasts(verdict.under).loc[verdict.contrast]
    if evidence.outlasts_the_flaws:
        beside = "and no flaw is named" if is_alone else "with all flaws allowed for"
        tested = f"Linearity is rejected (p = {joint:.3g}), {beside}."
        if verdict.name != "nonlinear" and not row.pvalue <= LEVEL:
            return tested
        if pd.isna(row.estimate):
            return f"{tested} The curve could not be fitted there: fit NonlinearSAR."
        if row.pvalue > LEVEL:
            return (
                f"{tested} But no contrast is clear, so the curve may lie in the tails "
                "of Wy: see plot_slope() of NonlinearSAR."
            )
        text = f"{tested} {change} is {_interval(row)}."
        before = evidence.contrasts(FIRST).loc[verdict.contrast]
        if before.pvalue <= LEVEL and before.estimate * row.estimate < 0:
            text += f" The flaws reverse it: as fitted it is {before.estimate:.2f}."
        return text
    return f"The lag looks nonlinear (p = {first:.3g}). " + _beside_a_rival(
        verdict, evidence
    )


def _beside_a_rival(verdict: Verdict, evidence: CurveEvidence) -> str:
    """What became of a curve that does not survive."""
    before, after = (
        evidence.contrasts(m).loc[verdict.contrast] for m in (FIRST, verdict.under)
    )
    rows = evidence.flaws.named if verdict.under == TOGETHER else [verdict.under]
    rival = in_words(rows) if len(rows) == 1 else "all flaws together"
    if pd.isna(before.estimate) or pd.isna(after.estimate):
        return (
            "It passes with all flaws allowed for, and its curve could not be fitted."
        )
    text = (
        f"{_CHANGES[verdict.contrast]} is {before.estimate:.2f} as fitted, and "
        f"{_interval(after)} allowing for {rival}."
    )
    if verdict.name == "explained":
        joint = evidence.contrasts(TOGETHER).loc[verdict.contrast]
        if joint.pvalue <= LEVEL:
            return (
                f"{text} That could explain the curve. But with all flaws allowed for "
                f'the interval excludes zero: diagnose refit("{TOGETHER}").'
            )
        return f"{text} That explains the curve."
    if after.pvalue > LEVEL:
        return (
            f"{text} That holds both zero and the first estimate: these data cannot "
            f"tell the curve from {rival}."
        )
    return (
        f"{text} That excludes zero, but the test of the whole curve does not reject "
        f"there (p = {evidence.pvalue(TOGETHER):.3g})."
    )


def _bound(evidence: CurveEvidence) -> str:
    """How large a change in the slope the intervals rule out."""
    table = evidence.contrasts(TOGETHER)
    if pd.isna(bound := table[["lower", "upper"]].abs().max(axis=None)):
        return "No curve could be fitted, so there is no bound on its change in slope."
    if bound > 2 * evidence.flaws.base.jacobian.spectrum.upper_bound:
        return (
            "That says little: the intervals of its change in slope are wider than the "
            "whole stable range."
        )
    return (
        "Between the 10th, 50th and 90th percentile of Wy, the 95% intervals rule out "
        f"a change in its slope of more than {bound:.2f}."
    )


def finding_lines(findings: list[Finding]) -> list[str]:
    """The flaws that matter, each with its remedy; and then those that do not."""
    lines = []
    if moving := [finding for finding in findings if finding.matters]:
        lines += paragraph("Flaws, by how many standard errors each moves the answer:")
    for finding in moving:
        shifts = {"contrasts": finding.contrasts, "impacts": finding.impacts}
        moves = ", ".join(f"{k} {v:.1f}" for k, v in shifts.items() if pd.notna(v))
        name = f"- {FLAWS[finding.row]}{f' ({moves})' if moves else ''}."
        text = " ".join(filter(None, [name, finding.other_model, finding.advice]))
        call = call_lines(finding.call)
        if call and len(call) <= _CALL_LINES:
            lines += [*paragraph(text.removesuffix(".") + ":", "  "), *call]
        else:
            lines += paragraph(text, "  ")
    if still := [finding for finding in findings if not finding.matters]:
        names = in_words([finding.row for finding in still])
        models = "".join(finding.other_model for finding in still)
        lines += paragraph(f"Significant, but moving nothing: {names}. {models}")
    if sum(bool(finding.call) for finding in findings) > 1:
        lines += paragraph(
            f'refit("{TOGETHER}") applies them together; mends has each call.'
        )
    return lines


def other_rows(flaws: Flaws, named: list[str], is_robust: bool) -> list[str]:
    """A sentence for each kind of row that is not among the `named`."""
    allowed: list[str] = []
    explained: list[str] = []
    absent: list[str] = []
    untested: list[str] = []
    for row, rival in flaws.rivals.items():
        if rival is NOT_TESTED:
            untested.append(row)
        elif row in flaws.named and row not in named:
            allowed.append(row)
        elif row not in named:
            (explained if rival.pvalue <= NAMED else absent).append(row)
    sentences = []
    if (pvalue := flaws.variance_along_x) is not None:
        absent.remove("variance")
        remedy = "this fit allows for it" if is_robust else 'use cov_type="robust"'
        sentences.append(
            "The error variance changes with the regressors (Breusch-Pagan p = "
            f"{pvalue:.2g}), which bears on the standard errors: {remedy}."
        )
    lists = {
        "Still significant, but this fit has the remedy": allowed,
        "Explained by other flaws": explained,
        "No clear sign of": absent,
        "Not testable in this fit": untested,
    }
    sentences += [f"{lead}: {in_words(rows)}." for lead, rows in lists.items() if rows]
    return paragraph(" ".join(sentences))


def _unbreakable(quoted: str) -> str:
    """A string literal with its spaces hidden. A long formula becomes several."""
    quote, pieces = quoted[0], [""]
    for term in re.split(r"(?<= \+ )", quoted[1:-1]):
        if pieces[-1] and len(pieces[-1] + term) > WIDTH - 30:
            pieces.append("")
        pieces[-1] += term
    return " ".join(quote + piece.replace(" ", "\0") + quote for piece in pieces)


def call_lines(call: str) -> list[str]:
    """Broken between arguments or strings only, so that it can be pasted."""
    glued = re.sub(r"""(['"]).*?\1""", lambda text: _unbreakable(text[0]), call)
    lines = textwrap.wrap(
        glued,
        WIDTH,
        initial_indent=4 * " ",
        subsequent_indent=8 * " ",
        break_long_words=False,
        break_on_hyphens=False,
    )
    rejoined = (re.sub(r"""(['"]) \1""", "", line) for line in lines)
    return [line.replace("\0", " ") for line in rejoined]
