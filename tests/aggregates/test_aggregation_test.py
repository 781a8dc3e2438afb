"""The test that neighbours count equally, and its place in ``diagnose()``."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from aggregate_frames import normal, planted, skewed, unequal
from helpers import binomial_range, dense_inverse, knn, lattice, sample, tanh_lag
from numpy.testing import assert_allclose
from scipy import sparse

import spatialnl as snl
from spatialnl.diagnostics import aggregation, bends
from spatialnl.diagnostics.problem import Problem

W = knn(500, 6)


def sar(data, w=W, **options):
    return snl.SAR.from_formula("y ~ x1 + x2", data, w, **options).fit(logdet="sparse")


def on_each(res, responses):
    """The test of that fit's model, for each of some other responses."""
    problem = Problem.under(res.structure, res.cov_type)
    return [aggregation.aggregation_test(problem.with_response(y)) for y in responses]


def test_each_score_is_centred_by_the_trace_of_a_numerical_derivative(monkeypatch):
    w = knn(80, 5)
    res = sar(sample(w), w)
    y, seen = res.model.endog, {}
    monkeypatch.setattr(aggregation, "net_scores", lambda *a, **_: seen.update(args=a))
    monkeypatch.setattr(
        aggregation, "own_error_remainder", lambda *_: np.zeros((80, 7))
    )
    problem = Problem.under(res.structure, "nonrobust")
    aggregation.aggregation_scores(problem)
    _, _, added, traces, *_ = seen["args"]
    spread = np.sqrt(y[w.indices].reshape(-1, 5).var(axis=1).mean())

    def regressors(y):
        near = y[w.indices].reshape(-1, 5)
        gap = np.median(near, axis=1) - near.mean(axis=1)
        return np.column_stack([near.var(axis=1) / 2 / spread, gap])

    assert_allclose(added[:, bends.COUNT :], regressors(y), atol=1e-12)
    basis, k = problem.null.basis, dense_inverse(w, problem.null.rho)
    moves = (k - k @ basis @ basis.T).T * 1e-7
    own = [
        (regressors(y + move) - regressors(y))[i] / 1e-7 for i, move in enumerate(moves)
    ]
    assert_allclose(traces.own[:, -2:], own, atol=1e-5)


@pytest.mark.parametrize(
    "option, theta, advice",
    [
        ("softmax", [0.5, 1], 'highest.*"softmax"'),
        ([0], [0.5], 'lowest.*"softmax"'),
        ([1], [-0.5], 'highest.*"softmax"'),
        ([0.5], [0.6], r"middle.*\[0, 0.5, 1\]"),
    ],
)
def test_it_says_which_neighbours_count(option, theta, advice):
    test = sar(planted(option, theta, W, normal)).aggregation_test()
    assert test.df == 2 and test.pvalue < 0.01 and re.search(advice, repr(test))


@pytest.mark.slow
@pytest.mark.parametrize("errors", [normal, skewed, unequal, "curve"])
def test_its_size(errors):
    w, runs, rng = knn(250, 5), 120, np.random.default_rng(1)
    data = sample(w)
    lag, errors = (tanh_lag, normal) if errors == "curve" else (0.5, errors)
    drawn = np.transpose([errors(rng, data) for _ in range(runs)])
    draws = snl.simulate(lag, w, 1 + data.x1 - data.x2, errors=drawn).to_numpy().T
    tests = on_each(sar(data, w), draws)
    assert np.mean([t.pvalue < 0.05 for t in tests]) < binomial_range(0.05, runs)[1]
    # A chi-square with two degrees of freedom has a mean and a deviation of 2.
    assert abs(np.mean([t.statistic for t in tests]) - 2) < 3.3 * 2 / runs**0.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", [snl.SAR, snl.SAC])
def test_skewed_errors_do_not_set_it_off_among_few_neighbours(kind):
    """There much of a unit's error returns, and its second order would reject."""
    w, rng = knn(10_000, 3), np.random.default_rng(0)
    errors = rng.exponential(size=10_000) - 1
    if kind is snl.SAC:
        errors = snl.simulate(-0.4, w, errors=errors).to_numpy()
    data = sample(w, 0.7, lambda d: 0.5 * d.x1, errors=errors)
    assert kind.from_formula("y ~ x1", data, w).fit().aggregation_test().pvalue > 0.001


@pytest.mark.slow
def test_its_size_under_serial_correlation():
    w, runs, rng = lattice(5), 100, np.random.default_rng(0)
    stacked = sparse.block_diag([w] * 12, "csr")
    year, unit = np.divmod(np.arange(300), 25)
    x1, x2, *errors = rng.normal(size=(2 + runs, 12, 25)).cumsum(1).reshape(-1, 300)
    draws = snl.simulate(0.3, stacked, x1, errors=np.transpose(errors)).to_numpy().T
    data = pd.DataFrame({"y": draws[0], "x1": x1, "x2": x2, "year": year, "unit": unit})
    tests = on_each(sar(data, w, panel=("unit", "year")), draws)
    assert np.mean([t.pvalue < 0.05 for t in tests]) < binomial_range(0.05, runs)[1]
    assert "clustered" in repr(tests[0])


def test_two_neighbours_leave_one_regressor_and_one_leaves_none():
    assert sar(sample(w := knn(100, 2)), w).aggregation_test().df == 1
    test = sar(sample(w := knn(100, 1)), w).aggregation_test()
    assert np.isnan(test.pvalue) and "no unit has two neighbours" in repr(test)


def test_it_needs_no_row_standardised_w():
    data = planted("softmax", [0.5, 1], W, normal)
    tests = (sar(data, w).aggregation_test().statistic for w in (W, 6 * W))
    assert_allclose(*tests, 1e-5)


@pytest.mark.parametrize("options", [{"effects": "both"}, {"dynamic": True}])
def test_it_has_power_in_a_panel(options):
    """Clustered by unit, the statistic cannot pass their number. So there are many."""
    w = lattice(11)
    year, unit = np.divmod(np.arange(121 * 6), 121)
    stacked = sparse.block_diag([w] * 6, "csr")
    data = planted([1], [0.5], stacked, normal).assign(unit=unit, year=year)
    res = sar(data, w, panel=("unit", "year"), **options)
    assert res.aggregation_test().pvalue < 1e-4


@pytest.mark.parametrize("level", [0.5, 1])
def test_diagnose_does_not_call_it_linear(level):
    found = sar(planted([level], [0.6], W, normal)).diagnose(reps=39)
    assert found.verdict == pickle.loads(pickle.dumps(found)).verdict == "nonlinear"
    assert repr(found).startswith("Verdict: nonlinear. Neighbours count unequally")
    table = found.aggregation
    assert list(table.index) == ["as fitted", *found.summary_frame().index, "all"]
    assert (table.pvalue < 0.01).all()


@pytest.mark.parametrize(
    "first, joint, verdict, words",
    [
        (0.001, 0.001, "nonlinear", "Neighbours count unequally"),
        (0.001, 0.03, "undecided", "Neighbours may count unequally"),
        (0.3, 0.001, "undecided", "Neighbours may count unequally"),
        (0.001, 0.3, "undecided", "but not with all flaws allowed for (p = 0.3)"),
        (0.3, 0.3, "linear", "linear. The lag passes"),
    ],
)
def test_the_rule_for_the_verdict(columbus, monkeypatch, first, joint, verdict, words):
    found = snl.SAR.from_formula("CRIME ~ INC + HOVAL", *columbus).fit().diagnose(19)
    test = found._evidence.aggregation("all")
    tests = {
        "as fitted": replace(test, pvalue=first),
        "all": replace(test, pvalue=joint),
    }
    monkeypatch.setattr(found._evidence, "aggregation", tests.get)
    assert found.verdict == verdict and words in " ".join(repr(found).split())


@pytest.mark.slow
@pytest.mark.usefixtures("misfit_allowed")
@pytest.mark.parametrize("row", ["spatial_errors", "varying_rho", "wider_w"])
def test_a_remedy_keeps_the_aggregate(row):
    w = knn(250, 5)
    res = sar(planted("softmax", [0.5, 1], w, normal), w, aggregate="softmax")
    mended = res.diagnose(reps=1).refit(row)
    assert len(mended.params) > len(res.params)
    assert abs(mended.params["kappa"] - 1) < 3 * mended.bse["kappa"]
