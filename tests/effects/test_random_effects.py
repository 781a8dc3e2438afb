"""Random effects, against the dense normal density; and Hausman's test."""

from itertools import product

import numpy as np
import pytest
from helpers import binomial_range, lattice
from long_frames import FORMULA, PANEL, W, draw, dummies, stacked
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import spatialnl as snl

pytestmark = pytest.mark.filterwarnings(
    "ignore::spatialnl.DroppedWarning", "ignore::spatialnl.DataWarning"
)


def fit(data, w=W, kind=snl.SAR, effects="random", formula=FORMULA, **options):
    return kind.from_formula(formula, data, w, panel=PANEL, effects=effects).fit(
        **options
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, missing, weights",
    [
        *product([snl.SAR, snl.SEM, snl.SAC], [0], [None]),
        *product([snl.SDM, snl.SAC, snl.SLX], [0.15], ["size"]),
        *product([snl.SAR], [0.15], [None]),
        *product([snl.SEM], [0], ["size"]),
    ],
)
def test_against_the_dense_density(kind, missing, weights):
    data = draw(W, 3, missing=missing)
    res = kind.from_formula(
        FORMULA + " + steady", data, W, panel=PANEL, effects="random", weights=weights
    ).fit()
    w, d, x = stacked(data, W), dummies(data, "unit"), res.model.exog
    spread = np.diag(data[weights] ** -0.5) if weights else np.eye(len(w))

    def parts(p):
        named = dict(zip(res.params.index, p, strict=False))
        a, b = (np.eye(len(w)) - named.get(k, 0) * w for k in ("rho", "lambda"))
        root = np.linalg.solve(b, spread)
        return (
            a,
            a @ data.y - x @ p[: x.shape[1]],
            p[-2] * d @ d.T + p[-1] * root @ root.T,
        )

    def loglike(p):
        a, u, cov = parts(p)
        cov = stats.Covariance.from_cholesky(np.linalg.cholesky(cov))
        return stats.multivariate_normal.logpdf(u, cov=cov) + np.linalg.slogdet(a)[1]

    p = np.array([*res.params, res.effects_variance, res.scale])
    errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess(p, loglike, 1e-4))))
    assert_allclose(res.llf, loglike(p))
    assert np.abs(approx_fprime(p, loglike, centered=True) * errors).max() < 1e-3
    assert_allclose(res.bse, errors[:-2], rtol=1e-3)
    _, u, cov = parts(p)
    assert_allclose(
        res.random_effects, p[-2] * d.T @ np.linalg.solve(cov, u), atol=1e-8
    )


def test_a_smooth_of_a_steady_variable():
    w = lattice(12)
    data = draw(w, 4, trend=lambda d: d.x1 + 2 * np.sin(2 * d.steady))
    res = fit(data, w, snl.SplineSAR, formula="y ~ x1 + s(steady) + C(year)")
    curve = res.partial_effect("steady", np.linspace(-2, 2, 21))
    assert np.corrcoef(curve.fit, np.sin(2 * curve.index))[0, 1] > 0.97
    assert res.converged and abs(res.params["rho"] - 0.4) < 3 * res.bse["rho"]


def test_a_variance_of_zero_is_the_pooled_fit():
    data = draw(W, 3)
    swing = data.e - data.groupby("unit").e.transform("mean")
    data = data.assign(y=data.x1 + swing)
    with pytest.warns(snl.BoundaryWarning, match="effects=None"):
        res = fit(data)
    assert_allclose(res.params, fit(data, effects=None).params, atol=1e-4)


def unrelated(seed, **options):
    return draw(
        lattice(9),
        4,
        seed=seed,
        trend=lambda d: d.x1 - d.x2 - d.effects + d.steady,
        **options,
    )


@pytest.mark.slow
def test_clustered_errors_cover_under_serial_correlation():
    ratios = []
    for seed in range(150):
        res = fit(unrelated(seed, serial=0.7), lattice(9), cov_type="cluster")
        ratios.append((res.params - [0, 1, -1, 0.4]) / res.bse)
    assert np.abs(np.std(ratios, axis=0) - 1).max() < 0.2


@pytest.mark.slow
def test_hausman_has_its_size_and_finds_correlated_effects():
    def rejects(data):
        fits = (fit(data, lattice(9), effects=e) for e in ("random", "unit"))
        return snl.hausman_test(*fits).pvalue < 0.2

    low, high = binomial_range(0.2, 80)
    assert low <= np.mean([rejects(unrelated(seed)) for seed in range(80)]) <= high
    biased = (
        draw(lattice(9), 4, seed=s, trend=lambda d: d.x1 - d.x2) for s in range(10)
    )
    assert np.mean([rejects(data) for data in biased]) > 0.8


def test_hausman_refuses_other_pairs():
    data = draw(W)
    random = fit(data)
    for other, message in [
        (random, "one with effects"),
        (fit(data, kind=snl.SEM, effects="unit"), "spatial parts"),
        (fit(data, effects="both"), r"Add C\(year\)"),
        (fit(data, effects="unit", cov_type="cluster"), "efficient"),
    ]:
        with pytest.raises(snl.InputError, match=message):
            snl.hausman_test(other, random)
    timed = fit(data, formula=FORMULA + " + C(year)")
    assert snl.hausman_test(fit(data, effects="both"), timed).df == 2
