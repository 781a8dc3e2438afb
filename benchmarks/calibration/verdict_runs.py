"""One run of ``diagnose()`` on a lag that is planted in real data."""

import numpy as np

from benchmarks.common import planted
from spatialnl.postestimation.slopes import CONTRASTS

#: A test at the 5% level is exact with so many draws: on a map, and in the slower
#: panel.
REPS, PANEL_REPS = 99, 39
VERDICTS = ["nonlinear", "explained", "undecided", "linear"]


def _diagnose(place, y, run):
    where = planted.place(place)
    if where.layout:
        return where.model(y).fit(cov_type="cluster").diagnose(PANEL_REPS, run)
    return where.model(y).fit(logdet="sparse").diagnose(REPS, run)


def verdict(place, truth, run):
    y, slopes = planted.draw(place, truth, run)
    found = _diagnose(place, y, run)
    result = {name: found.verdict == name for name in VERDICTS}
    # The public tables would fit and test every row, which takes ten times as long.
    evidence = found._evidence
    table, changes = evidence.contrasts("all"), np.array([*CONTRASTS.values()]) @ slopes
    result |= ((table.lower <= changes) & (changes <= table.upper)).to_dict()
    result["no fit"] = table.estimate.isna().any()
    return result


def veto(place, truth, run):
    """Whether it would be "nonlinear" if each significant row had to reject alone."""
    found = _diagnose(place, planted.draw(place, truth, run)[0], run)
    evidence = found._evidence
    shown = (r for r, rival in evidence.flaws.rivals.items() if rival.pvalue <= 0.05)
    unvetoed = found.survives and all(evidence.pvalue(row) <= 0.05 for row in shown)
    return {"nonlinear": found.survives, "with a veto": unvetoed}
