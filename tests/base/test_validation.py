"""cross_validate against folds made by hand."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import lattice, sample
from numpy.testing import assert_allclose
from subjects import clean_data

import spatialnl as snl

W = lattice(12)
FORMULA = "y ~ x1 + x2"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")
@pytest.mark.parametrize("kind", [snl.SAR, snl.SAC, snl.SDM, snl.NonlinearSAR])
def test_equals_refits_and_blups_by_hand(kind, misfit_allowed):
    data, folds, errors = sample(W), np.arange(144) % 5, np.empty((2, 144))
    for fold in range(5):
        test = folds == fold
        res = kind.from_formula(FORMULA, data, W, subset=~test).fit()
        blup = res.predict(data.assign(y=data.y.mask(test)), W, "blup")
        errors[0, test] = (data.y - blup)[test]
        errors[1, test] = (data.y - smf.ols(FORMULA, data[~test]).fit().predict(data))[
            test
        ]
    fits = kind.from_formula(FORMULA, data, W).fit(), smf.ols(FORMULA, data).fit()
    table, rmse = snl.cross_validate(*fits, folds=folds), np.sqrt(np.mean(errors**2, 1))
    assert_allclose(table.rmse, rmse, rtol=1e-6)
    assert_allclose(table.relative, rmse / rmse[0], rtol=1e-6)


def test_standard_error_matches_a_bootstrap_of_the_units():
    data = sample(W)
    ols = smf.ols(FORMULA, data).fit()
    errors = ols.get_influence().resid_press
    draws = np.random.default_rng(0).choice(errors, (4000, 144))
    table = snl.cross_validate(ols, folds=144)
    assert_allclose(table.rmse, np.mean(errors**2) ** 0.5)
    assert_allclose(table.std_err, np.sqrt(np.mean(draws**2, axis=1)).std(), rtol=0.05)


@pytest.mark.slow
def test_every_model_beats_the_mean(any_model):
    found = snl.cross_validate(any_model.clean(), folds=3, seed=1)
    assert 0 < found.std_err.iloc[0] < found.rmse.iloc[0] < 0.7 * clean_data().y.std()


def test_regions_are_harder_than_gaps(boston):
    plain = boston.data.drop(columns="geometry")
    for data in boston.data, plain:
        res = snl.SAR.from_formula("CMEDV ~ RM", data, boston.w).fit()
        gaps, regions = (snl.cross_validate(res, spatial=s).rmse for s in (False, True))
        assert (regions > 1.2 * gaps).all()


def test_units_stranded_by_a_fold_do_not_become_islands():
    pairs = np.kron(np.eye(200), [[0, 1], [1, 0]])
    data = sample(pairs, 0.5, lambda d: 50 + d.x1)
    assert (
        snl.cross_validate(snl.SAR.from_formula("y ~ x1", data, pairs).fit()).rmse.iloc[
            0
        ]
        < 1.3
    )


def test_rare_category_is_kept_for_training_and_other_rows_are_refused():
    data = sample(W)
    data.loc[3, "g"] = "once"
    res = snl.SAR.from_formula("y ~ x1 + x2 + g", data, W).fit()
    assert snl.cross_validate(res).rmse.iloc[0] < 1.2
    with pytest.raises(snl.InputError, match="differ in their response"):
        snl.cross_validate(res, snl.SAR.from_formula("x1 ~ x2", data, W).fit())


def test_splines_that_overlap_on_a_few_rows_are_fitted(boston):
    """Only the rows with 9 rooms have 9 beds, so both bases can mark those rows."""
    data, w = boston
    rng = np.random.default_rng(0)
    rooms = rng.integers(10, size=len(data))
    beds = np.where(rooms == 9, 9, rng.integers(9, size=len(data)))
    data = data.assign(rooms=rooms, beds=beds, z=data.CMEDV + (rooms - 4) ** 2)
    res = snl.SAR.from_formula("z ~ s(rooms) + s(beds)", data, w).fit()
    assert "s(beds)[7] is left out" in res.summary().as_text()
    dummies = snl.SAR.from_formula("z ~ C(rooms) + C(beds.clip(1, 8))", data, w).fit()
    assert res.model.exog.shape[1] == 18
    assert np.corrcoef(res.fittedvalues, dummies.fittedvalues)[0, 1] > 0.99
    line = snl.SAR.from_formula("z ~ rooms + beds", data, w).fit()
    assert snl.cross_validate(line, res).relative.iloc[1] < 0.8
    with pytest.raises(snl.InputError, match="collinear"):
        snl.SAR.from_formula("z ~ s(rooms) + s(I(2 * rooms))", data, w)
