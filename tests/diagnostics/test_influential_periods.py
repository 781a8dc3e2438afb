"""In a panel, a curve must not rest on a few periods."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import lattice
from numpy.testing import assert_allclose
from scipy import sparse

import spatialnl as snl
from spatialnl.diagnostics.problem import Problem
from spatialnl.specification.influential_periods import (
    influential_periods,
    without_rows,
)

pytestmark = [
    pytest.mark.usefixtures("misfit_allowed"),
    pytest.mark.filterwarnings("ignore:The errors. variance changes"),
]
W, N, T = lattice(6), 36, 12
EAST, NORTH = np.divmod(np.arange(N), 6)
SHOCKED = [2003, 2008]


def draw(lag=0.4, shock=0.0, seed=0):
    """One shock is strongest in the east, and the other in the north."""
    rng = np.random.default_rng(seed)
    year, unit = np.divmod(np.arange(N * T), N)
    x, e = rng.normal(size=(2, N * T))
    trend = 2 * x + rng.normal(size=N)[unit] + rng.normal(size=T)[year]
    for when, place in zip(SHOCKED, (EAST, NORTH), strict=True):
        trend -= shock * (2000 + year == when) * (1 + place[unit] / 5)
    y = snl.simulate(lag, sparse.block_diag([W] * T, "csr"), trend, errors=e)
    return pd.DataFrame({"y": y, "x": x, "unit": unit, "year": 2000 + year})


def kink(u):
    return 0.2 * u + 0.6 * np.abs(u)


def fit(data, kind=snl.SAR, **options):
    layout = {"panel": ("unit", "year"), "effects": "both", "align": "unit"}
    return kind.from_formula("y ~ x", data, W, **layout | options).fit()


def words(found):
    return " ".join(str(found).split())


@pytest.mark.parametrize("trend", [0, 4])
@pytest.mark.parametrize("shock", [5, 10, 20])
def test_shocks_are_found_at_either_end_of_wy_or_within_a_trend(shock, trend):
    for seed in range(3):
        data = draw(shock=shock, seed=seed)
        res = fit(data.assign(y=data.y + trend * data.year))
        period = res.model.sample.cells.period
        found = influential_periods(Problem.of(res.structure, None), period)
        assert sorted(2000 + found) == SHOCKED


@pytest.mark.parametrize("effects", ["both", "unit", "time", None])
def test_to_sweep_out_periods_is_to_fit_the_others(effects):
    data = draw(shock=5)
    res, rows = fit(data, effects=effects), data.year.isin(SHOCKED)
    problem = without_rows(Problem.of(res.structure, None), rows)
    others = fit(data, effects=effects, subset=~rows)
    if effects is None:
        # The constant is then an effect, whose correction moves rho a little.
        others = fit(data.assign(one=1), effects=None, absorb="one", subset=~rows)
    assert_allclose(problem.null.rho, others.params["rho"], 1e-4)
    assert_allclose(problem.null.innovations[~rows], others.resid, atol=1e-3)


def test_two_uneven_shocks_leave_the_verdict_undecided():
    found = fit(draw(shock=5)).diagnose(39)
    assert max(found.linearity_pvalue, found.joint_pvalue) <= 0.05
    assert found.verdict == "undecided" and not found.survives
    first, second = found.influential_periods
    assert sorted([first, second]) == SHOCKED and found.other_periods_pvalue > 0.05
    assert f"periods ({first}, {second}), linearity is not rejected" in words(found)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, options",
    [
        (snl.SAR, {}),
        (snl.SAR, {"effects": "random"}),
        (snl.SAR, {"dynamic": True}),
        (snl.SARMA, {"effects": None}),
    ],
)
def test_a_true_curve_stays_without_them(kind, options):
    found = fit(draw(kink), kind, **options).diagnose(19)
    assert found.verdict == "nonlinear" and len(found.influential_periods) == 2
    assert "linearity is still rejected" in words(found)


@pytest.mark.parametrize("periods, count", [(2, 0), (3, 1), (8, 1), (9, 2)])
def test_a_sixth_of_the_periods_is_rounded(periods, count):
    res = fit(draw(kink).query(f"year < {2000 + periods}"))
    assert len(res.diagnose(19).influential_periods) == count


def test_a_map_has_none(columbus):
    found = snl.SAR.from_formula("CRIME ~ INC", *columbus).fit().diagnose(19)
    assert found.influential_periods.empty and "influential" not in words(found)
    assert found.other_periods_pvalue == found.joint_pvalue
