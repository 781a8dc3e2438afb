"""GWR against mgwr, and against the GWR4 results for Georgia that libpysal ships."""

from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
from helpers import reference
from numpy.testing import assert_allclose

import spatialnl as snl

GEORGIA = Path(libpysal.__file__).parent / "examples" / "georgia"
FORMULA = "CMEDV ~ RM + LSTAT"


@pytest.mark.parametrize(
    "case", reference("mgwr")["cases"], ids=lambda c: str(c["bandwidth"])
)
def test_against_mgwr(boston, case):
    names = ["LON", "LAT"] if case["options"]["spherical"] else ["x", "y"]

    def fit(**options):
        return snl.GWR.from_formula(
            FORMULA, boston.data, coords=names, **case["options"], **options
        ).fit()

    res = fit(bandwidth=case["bandwidth"])
    for name in ("params", "bse", "local_rsquared"):
        assert_allclose(getattr(res, name)[::50], case[name], rtol=1e-6)
    assert_allclose(res.aicc, case["aicc"])
    new = boston.data[:5]
    for _ in range(2):
        assert_allclose(
            res.predict(new, new[names] + 0.01), case["predictions"], rtol=1e-6
        )
    for criterion, theirs in [("aicc", "AICc"), ("cv", "CV")]:
        ours, other = fit(criterion=criterion), fit(bandwidth=case[theirs])
        assert getattr(ours, criterion) <= getattr(other, criterion) + 1e-5


@pytest.mark.parametrize(
    "name, bandwidth, aicc",
    [
        ("BS_F", 209267.688808, 894.982602),
        ("BS_NN", 90, 896.462831),
        ("GS_F", 87308.298470, 895.290158),
        ("GS_NN", 49, 896.184041),
    ],
)
def test_against_gwr4(name, bandwidth, aicc):
    data = pd.read_csv(GEORGIA / "GData_utm.csv")
    theirs = pd.read_csv(
        GEORGIA / f"georgia_{name}_listwise.csv", skipinitialspace=True
    )
    options = {
        "kernel": "bisquare" if "BS" in name else "gaussian",
        "adaptive": "NN" in name,
    }
    formula = "PctBach ~ PctRural + PctPov + PctBlack"
    model = snl.GWR.from_formula(
        formula, data, coords=["X", "Y"], bandwidth=bandwidth, **options
    )
    res = model.fit(df_method="gwr4")
    assert_allclose(res.params, theirs.filter(like="est_"), atol=1e-5)
    assert_allclose(res.bse, theirs.filter(regex="^se_"), atol=1e-5)
    assert_allclose(res.local_rsquared, theirs["localR2"], atol=1e-5)
    assert_allclose(res.aicc, aicc, atol=1e-4)
    assert (
        snl.GWR.from_formula(formula, data, coords=["X", "Y"], **options).fit().aicc
        < aicc + 1e-4
    )


def test_geographic_geometry_means_great_circles(boston):
    points = geopandas.points_from_xy(boston.data.LON, boston.data.LAT, crs=4326)
    data = boston.data.set_geometry(points)
    res = snl.GWR.from_formula(FORMULA, data, bandwidth=60).fit()
    named = snl.GWR.from_formula(
        FORMULA, data, coords=["LON", "LAT"], spherical=True, bandwidth=60
    )
    assert_allclose(res.params, named.fit().params)
    many = pd.concat([data] * 3, ignore_index=True).to_crs(32619)
    assert_allclose(res.predict(many), np.tile(res.fittedvalues, 3), atol=1e-6)
    assert "coefficient of RM" in res.plot_map("RM").axes[1].get_ylabel()


def test_geometry_is_not_mistaken_for_the_coordinates_given(boston):
    coords = boston.data[["LON", "LAT"]].to_numpy()
    res = snl.GWR.from_formula(FORMULA, boston.data, coords=coords, bandwidth=60).fit()
    assert_allclose(res.predict(boston.data), res.fittedvalues)
    with pytest.raises(snl.InputError, match="coords="):
        res.predict(boston.data[:5])


def test_singular_places_are_named_or_avoided(boston):
    formula = "CMEDV ~ RM + CHAS"
    with pytest.raises(snl.InputError, match=r"singular at \d+ places \(index 0, 1,"):
        snl.GWR.from_formula(formula, boston.data, bandwidth=20).fit()
    assert np.isfinite(
        snl.GWR.from_formula(formula, boston.data).fit().bse.to_numpy()
    ).all()


def test_duplicate_points(boston):
    coords = (boston.data[["x", "y"]] / 4).round()
    with pytest.raises(snl.InputError, match="singular at"):
        snl.GWR.from_formula(FORMULA, boston.data, coords=coords, bandwidth=10).fit()
    res = snl.GWR.from_formula(FORMULA, boston.data, coords=coords).fit()
    assert len(res.params.round(8).drop_duplicates()) == len(coords.drop_duplicates())
