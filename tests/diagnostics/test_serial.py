"""The test of serial correlation in panels."""

import numpy as np
import pytest
from helpers import binomial_range, knn
from long_frames import FORMULA, PANEL, W, draw
from numpy.testing import assert_allclose

import spatialnl as snl

pytestmark = pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")


def fit(data, kind=snl.SAR, w=W, **options):
    return kind.from_formula(FORMULA, data, w, panel=PANEL, **options).fit()


def test_the_formula_of_a_balanced_panel():
    data = draw(W, 6, serial=0.3)
    res = fit(data, effects="both")
    e = data.assign(e=res.resid).pivot(index="unit", columns="year", values="e").values
    later, earlier = e[:, 1:], e[:, :-1]
    sums = np.sum(later * earlier + (later**2 + earlier**2) / 2 / 5, axis=1)
    test = res.serial_correlation_test()
    assert_allclose(test.statistic, sums.sum() / np.sqrt(40 * sums.var(ddof=1)))
    expected = np.sum(later * earlier) / np.sqrt(np.sum(later**2) * np.sum(earlier**2))
    assert_allclose(test.estimate, expected)


@pytest.mark.parametrize("kind", [snl.SAR, snl.SEM, snl.YatchewSAR, snl.NonlinearSAR])
@pytest.mark.usefixtures("misfit_allowed")
def test_every_summary_has_it(kind):
    res = fit(draw(W, 16, serial=0.7), kind, effects="both")
    assert res.serial_correlation_test().pvalue < 1e-4
    text = " ".join(res.summary().as_text().split())
    assert "Serial correlation of the residuals: r = 0." in text
    assert 'cov_type="cluster"' in text


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"absorb": "unit[year]", "weights": "size"}, {"effects": "random"}]
)
@pytest.mark.filterwarnings("ignore:.*singletons")
def test_size_with_gaps_and_a_rising_variance(options):
    w, rejected, runs = knn(80), [], 200
    for seed in range(runs):
        data = draw(w, 7, 0.0, 0.1, seed)
        spread = np.sqrt((1 + (data.year - 2000) / 6) * (1 + data.unit % 3))
        spread /= np.sqrt(data["size"]) if "weights" in options else 1
        data["y"] = data.x1 + data.steady + spread * data.e
        res = fit(data, snl.SLX, w, durbin=False, **options)
        rejected.append(res.serial_correlation_test().pvalue <= 0.05)
    low, high = binomial_range(0.05, runs)
    assert low < np.mean(rejected) < high


def test_where_it_cannot_be_done(columbus):
    assert "too few periods" in str(fit(draw(W, 2)).serial_correlation_test())
    data = draw(W, 3)
    unordered = data.assign(
        year=data.year.map({2000: "pre", 2001: "mid", 2002: "post"})
    )
    assert "not tested" in fit(unordered).summary().as_text()
    with pytest.raises(snl.InputError, match="needs a panel"):
        snl.SAR.from_formula("CRIME ~ INC", *columbus).fit().serial_correlation_test()
