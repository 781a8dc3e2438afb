"""Driscoll and Kraay's errors."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from long_frames import FORMULA, PANEL, W, draw, stacked
from numpy.testing import assert_allclose

import spatialnl as snl

pytestmark = pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")
DUMMIES = {None: "", "unit": "+ C(unit)", "both": "+ C(unit) + C(year)"}


def least_squares(data, **options):
    return snl.SLX.from_formula(FORMULA, data, W, panel=PANEL, durbin=False, **options)


@pytest.mark.parametrize("effects", DUMMIES)
@pytest.mark.parametrize("missing, lags", [(0, 0), (0, 3), (0.1, 2)])
def test_equals_statsmodels(effects, missing, lags):
    data = draw(W, 24, missing=missing, serial=0.5)
    keywords = {"time": (data.year - 2000).to_numpy(), "maxlags": lags}
    how = {"cov_type": "hac-groupsum", "cov_kwds": keywords}
    expected = smf.ols(FORMULA + DUMMIES[effects], data).fit(**how)
    res = least_squares(data, effects=effects).fit(**how)
    assert_allclose(res.bse, expected.bse[res.bse.index], 1e-9)
    assert res.df_resid_inference == 23
    same = res.model.fit(cov_type="driscoll-kraay", cov_kwds={"lags": lags})
    assert same.bse.equals(res.bse)


def test_two_stage_least_squares_with_a_missing_year():
    data = draw(W, 26).query("year != 2010")
    model = snl.SAR.from_formula(FORMULA, data, W, panel=PANEL, effects=None)
    res = model.fit("2sls", cov_type="driscoll-kraay")
    w, x, year = stacked(data, W), model.exog, data.year.to_numpy()
    instruments = np.column_stack([x, w @ x[:, 1:], w @ w @ x[:, 1:]])
    z = np.column_stack([x, w @ data.y])
    influence = np.linalg.pinv(instruments @ np.linalg.lstsq(instruments, z, None)[0])
    scores = influence * res.resid.to_numpy()
    kernel = np.maximum(1 - np.abs(year[:, None] - year) / 3, 0)
    factor = 25 / 24 * (len(z) - 1) / (len(z) - 4)
    assert_allclose(res.cov_params(), factor * scores @ kernel @ scores.T, 1e-7)
    assert res.cov_kwds == {"maxlags": 2}
    assert pickle.loads(pickle.dumps(res)).bse.equals(res.bse)


def test_few_periods_warn():
    with pytest.warns(snl.AccuracyWarning, match="rest on 6 periods"):
        least_squares(draw(W, 6)).fit(cov_type="driscoll-kraay")


def test_bad_input():
    data, how = draw(W, 20), {"cov_type": "driscoll-kraay"}
    with pytest.raises(snl.InputError, match="are for a panel"):
        snl.SLX.from_formula(FORMULA, data, stacked(data, W)).fit(**how)
    with pytest.raises(snl.InputError, match="does not mark the periods"):
        least_squares(data).fit(cov_kwds={"time": "unit"}, **how)
    with pytest.raises(snl.CombinationError, match='"2sls", cov_type="driscoll-kraay"'):
        snl.SAR.from_formula(FORMULA, data, W, panel=PANEL).fit(**how)
