"""What fixed effects leave unidentified is dropped or refused; the rest is reported."""

import numpy as np
import pytest
from helpers import assert_same_fit
from long_frames import PANEL, W, draw
from numpy.testing import assert_allclose

import spatialnl as snl

DATA = draw(W, periods=6)
BORN = np.random.default_rng(0).uniform(1900, 1980, 40)[DATA.unit]
DATA = DATA.assign(
    treat=DATA.unit % 2, post=1 * (DATA.year > 2002), age=DATA.year - BORN
)


def fit(formula, data=DATA, kind=snl.SAR, **options):
    options = {"panel": PANEL, "effects": "both"} | options
    return kind.from_formula(formula, data, W, **options).fit()


@pytest.mark.parametrize("kind", [snl.SAR, snl.SDM, snl.SEM])
@pytest.mark.parametrize("widened", [False, True])
@pytest.mark.parametrize(
    "term, values",
    [
        ("v", DATA.age),
        ("I(v - 60)", DATA.age),
        ("v", DATA.age + DATA.x1 * 30),
        ("np.log(v)", np.exp(DATA.age / 100)),
    ],
)
def test_rounding_in_a_float32_is_not_fitted(kind, widened, term, values):
    single = values.astype("float32").astype(float if widened else "float32")
    with pytest.warns(snl.DroppedWarning, match="Dropped as absorbed"):
        res = fit(f"y ~ x1 + {term}", DATA.assign(v=single), kind)
    assert_same_fit(res, fit("y ~ x1", kind=kind))


def test_a_float32_that_varies_little_is_kept():
    data = DATA.assign(v=np.float32(2000 + DATA.x2))
    with pytest.warns(snl.AccuracyWarning, match="all but collinear"):
        res = fit("y ~ v + I(v**2)", data)
    centred = fit("y ~ x2 + I(x2**2)")
    assert_allclose(res.tvalues.iloc[1:], centred.tvalues.iloc[1:], rtol=0.01)
