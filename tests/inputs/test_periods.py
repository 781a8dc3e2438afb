"""Periods are put on a calendar, however they are spelt."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from long_frames import FORMULA, PANEL, W, draw
from numpy.testing import assert_allclose
from spellings import PERIODS

import spatialnl as snl
from spatialnl.inputs.periods import read_periods


@pytest.mark.slow
@pytest.mark.parametrize("spelling", PERIODS)
@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 40), st.sets(st.integers(2, 23), max_size=8), st.randoms())
def test_order_and_gaps(spelling, first, gaps, random):
    times = [t for t in range(26) if t not in gaps]
    random.shuffle(times)
    labels, calendar = read_periods(
        pd.Series(PERIODS[spelling](first + np.array(times)))
    )
    assert calendar.known and not calendar.is_uneven
    assert calendar.steps[labels.codes].tolist() == times


@pytest.mark.parametrize(
    "labels",
    [
        ["pre", "during", "post"],
        ["Jul", "Nov", "Feb"],
        ["01/02/2019", "03/01/2019", "07/05/2019"],
        ["Jan-2019", "January 2019", "Feb-2019"],
        pd.Categorical(["pre", "during", "post"]),
    ],
)
def test_no_order_is_guessed(labels):
    assert not read_periods(pd.Series(labels))[1].known


@pytest.mark.slow
@settings(max_examples=300, deadline=None, derandomize=True)
@given(
    st.one_of(
        st.lists(one, min_size=1, max_size=5)
        for one in [
            st.integers(),
            st.floats(allow_nan=False),
            st.dates(),
            st.datetimes(),
            st.from_regex(
                r"(\d{1,5}|jan|q|w|\u00b2)([-/ ]\d{1,5}){0,4}", fullmatch=True
            ),
            st.text(st.characters(codec="utf-8"), max_size=3) | st.integers(),
        ]
    )
)
def test_any_labels_can_be_periods(values):
    labels, calendar = read_periods(pd.Series(values))
    assert (labels.levels[labels.codes] == pd.Series(values)).all()
    assert (np.diff(calendar.steps) > 0).all()


DATA = draw(W, periods=12, serial=0.7).sort_values(["unit", "year"])
DATA = DATA.assign(east=DATA.unit % 8, north=DATA.unit // 8, t=DATA.year - 2000)


def fit(data, lags=3):
    model = snl.SLX.from_formula(
        FORMULA, data, W, panel=PANEL, effects=None, durbin=False
    )
    keywords = {"cutoff": 1.5, "coords": ["east", "north"], "lags": lags}
    return model.fit(cov_type="conley", cov_kwds=keywords)


def test_conleys_lags_do_not_bridge_gaps():
    data = DATA[~DATA.t.isin([3, 6, 7, 8, 9])]
    res = fit(data.assign(year=PERIODS["Jan-2019"](data.t.to_numpy())))
    apart = {c: np.abs(data[c].to_numpy()[:, None] - data[c].to_numpy()) for c in data}
    in_space = np.maximum(1 - np.hypot(apart["east"], apart["north"]) / 1.5, 0)
    in_time = np.maximum(1 - apart["t"] / 4, 0) * (apart["unit"] == 0)
    scores = np.linalg.pinv(res.model.exog) * res.resid.to_numpy()
    kernel = np.where(apart["t"] == 0, in_space, in_time)
    assert_allclose(res.cov_params(), scores @ kernel @ scores.T)
    assert "3 lags of 1 month" in " ".join(res.summary().as_text().split())


def test_periods_without_an_order_or_a_rhythm():
    names = np.array(list("abcdefghijkl"))
    with pytest.warns(snl.DataWarning, match="taken as they sort"):
        assert_allclose(fit(DATA.assign(year=names[DATA.t])).bse, fit(DATA).bse)
    turned = DATA.assign(year=np.roll(names, 5)[DATA.t])
    with pytest.raises(snl.InputError, match="rows list them as 'h', 'i'"):
        fit(turned)
    assert_allclose(fit(turned, lags=None).bse, fit(DATA, lags=None).bse)
    declared = pd.Categorical(turned.year, np.roll(names, 5))
    assert_allclose(fit(DATA.assign(year=declared)).bse, fit(DATA).bse)
    with pytest.warns(snl.DataWarning, match="unevenly spaced"):
        fit(DATA.assign(year=1950 + 9 * DATA.t // 2))


def test_time_effects_are_listed_in_the_order_of_time():
    data = DATA.assign(year=PERIODS["wave 10"](DATA.t.to_numpy()))
    res = snl.SAR.from_formula(FORMULA, data, W, panel=PANEL, effects="time").fit()
    assert list(res.fixed_effects.index) == list(data.year.unique())
