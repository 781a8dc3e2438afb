"""What is inherited from statsmodels gives its numbers, or says why it cannot."""

import inspect
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from subjects import Subject, also_every_latent, also_latent, clean_data

import spatialnl as snl

FORMULA = "y ~ x1 + x2 + g + x1:x2"


@pytest.fixture(scope="module")
def pair():
    """The same least squares, here and in statsmodels."""
    ours = Subject(snl.SLX, FORMULA).fit(durbin=False)
    return ours, smf.ols(FORMULA, clean_data()).fit()


@pytest.mark.parametrize(
    "given", [{"scale": 3.0}, {"r_matrix": np.ones((1, 6)), "scale": 2.0}]
)
def test_a_scale_is_applied_once(pair, given):
    assert_allclose(pair[0].cov_params(**given), pair[1]._results.cov_params(**given))


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"skip_single": True},
        {"combine_terms": ["x1"], "extra_constraints": [("two", np.eye(6)[[1, 4]])]},
    ],
)
def test_terms_are_tested_by_f_in_least_squares(pair, given):
    ours, theirs = (res.wald_test_terms(scalar=True, **given).table for res in pair)
    theirs = theirs.drop("Intercept", errors="ignore").astype(float)
    pd.testing.assert_frame_equal(ours, theirs)
    assert_allclose(pair[0].term_tests().pvalue["x2"], pair[0].pvalues["x2"])


@pytest.mark.parametrize("term", ["g", "C(g, Sum)", "0 + g"])
def test_pairs_of_levels(term):
    formula, name = f"y ~ x1 + {term}", term.removeprefix("0 + ")
    ours = Subject(snl.SLX, formula).fit(durbin=False).t_test_pairwise(name)
    theirs = smf.ols("y ~ x1 + g", clean_data()).fit().t_test_pairwise("g")
    pd.testing.assert_frame_equal(ours.result_frame, theirs.result_frame)


def test_use_t_can_be_changed_back_and_forth():
    res = Subject(snl.SAR).fit()
    for use_t in (True, False, True):
        res.use_t = use_t
        reference = stats.t(res.df_resid) if use_t else stats.norm
        expected = 2 * reference.sf(abs(res.tvalues["g[T.c]"]))
        assert_allclose(res.t_test("g[T.c] = 0").pvalue, expected)
        assert_allclose(res.wald_test("g[T.c] = 0").pvalue, expected)


def test_the_likelihood_takes_whole_vectors_only(any_model):
    res = any_model.clean()
    model, values = res.model, np.ravel(res.params)
    for method in (model.loglike, model.score, model.hessian, model.information):
        for wrong in (values[:-1], [*values, 0.1]):
            with pytest.raises(snl.InputError):
                method(wrong)
    if any_model.spatial and res.estimate.llf is not None:
        assert model.loglike(res.params[::-1]) == model.loglike(values)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [snl.SAR, snl.SAC, snl.SARMA, snl.PSARANN])
def test_derivatives_ignore_units(kind, data, misfit_allowed):
    errors = []
    for unit, shift in [(1, 0), (1e6, 0), (1e-6, 0), (1, 2000)]:
        res = Subject(kind).fit(data.assign(x1=data.x1 * unit + shift))
        information = res.model.information(res.params) * np.outer(res.bse, res.bse)
        errors.append(pd.Series(np.diag(np.linalg.inv(information)), res.bse.index))
        assert np.abs(res.model.score(res.params) * res.bse)[["x1", "rho"]].max() < 1e-2
    for other in errors[1:]:
        assert_allclose(other[["x1", "rho"]], errors[0][["x1", "rho"]], rtol=1e-3)


def test_the_hessian_is_that_of_the_dense_formula():
    res = Subject(snl.SAR).clean()
    y, w, n = res.model.endog, res.model.w.toarray(), res.nobs
    z, params = np.column_stack([res.model.exog, w @ y]), res.params.to_numpy() * 1.05
    e, g = y - z @ params, w @ np.linalg.inv(np.eye(n) - params[-1] * w)
    pull = z.T @ e / (e @ e)
    expected = n * (2 * np.outer(pull, pull) - z.T @ z / (e @ e))
    expected[-1, -1] -= np.trace(g @ g)
    assert_allclose(res.model.hessian(params), expected, rtol=1e-5, atol=1e-4)
    assert_allclose(res.model.score(params)[:-1], n * pull[:-1], rtol=1e-6)


def test_an_optimiser_may_step_where_the_model_is_unstable():
    res = Subject(snl.SAR).clean()
    beyond = [*res.params[:-1], 1.5]
    assert res.model.loglike(beyond) == -np.inf
    assert np.isnan(res.model.score(beyond)).all()


def test_laplace_errors_have_an_information():
    res = Subject(snl.PSARANN).fit(neurons=0, dist="laplace")
    errors = np.sqrt(np.diag(np.linalg.inv(res.model.information(res.params))))
    widening = 1 + 1.6 * np.sqrt(len(errors) / res.nobs)
    assert_allclose(errors * np.sqrt(widening), res.bse, rtol=1e-2)


def test_least_squares_has_what_ols_has(pair):
    ours, theirs = pair
    for name in ["rsquared", "fvalue", "ssr", "HC3_se", "resid_pearson", "df_model"]:
        assert_allclose(getattr(ours, name), getattr(theirs, name))
    for name in ["df_model", "df_resid", "nobs", "rank"]:
        assert getattr(ours.model, name) == getattr(theirs.model, name)
    assert_allclose(
        ours.info_criteria("hqic"), theirs.info_criteria("hqic", dk_params=1)
    )
    pd.testing.assert_frame_equal(*(res.summary2().tables[1] for res in pair))
    assert ours.model.data.row_labels.equals(theirs.model.data.row_labels)
    assert ours.model.data.frame.x1.equals(theirs.model.data.frame.x1)
    with pytest.raises(AttributeError, match="pseudo_rsquared"):
        Subject(snl.SAR).clean().rsquared  # noqa: B018


@also_latent
def test_the_arguments_of_optimisers(any_model, capsys):
    res = any_model.clean()
    start = res.params * 0.9 if any_model.spatial else None
    again = res.model.fit(start_params=start, maxiter=200, disp=0)
    assert np.max(np.abs(again.params - res.params) / res.bse) < 1e-2
    assert not capsys.readouterr().out
    res.model.fit(start_params=start, disp=True)
    assert "converged" in capsys.readouterr().out
    with pytest.raises(TypeError, match="maxitr"):
        res.model.fit(maxitr=9)
    with pytest.raises(snl.InputError, match="start_params"):
        res.model.fit(start_params=[1.0])


def test_a_summary_takes_other_names(weighted_model):
    res = weighted_model.clean()
    names = [f"b{j}" for j in range(len(res.params))]
    for write in (res.summary, res.summary2):
        text = str(write(title="Table 2", yname="price", xname=names))
        assert all(word in text for word in ["Table 2", "price", "b1", "Notes"])
    assert len(res.summary(slim=True).tables) == 2


def public(*objects):
    return {name for one in objects for name in dir(one) if not name.startswith("_")}


@pytest.mark.slow
@also_every_latent
def test_every_attribute_works_or_says_what_to_call(any_model, pair):
    """A newer statsmodels fails here with the names that it has added."""
    ols, glm, res = pair[1], smf.glm(FORMULA, clean_data()).fit(), any_model.clean()
    # These add attributes.
    ols.summary(), ols.HC0_se
    unexplained = []
    for ours, names in [
        (res, public(ols, glm)),
        (res.model, public(ols.model, glm.model)),
    ]:
        for name in sorted(names):
            try:
                member = getattr(ours, name)
                if inspect.ismethod(member) and name not in ("fit", "remove_data"):
                    call_with_usual_arguments(member, res)
            except (AttributeError, snl.InputError) as error:
                if not re.search(r"\. [A-Z]", str(error)):
                    unexplained.append(f"{name}: {error}")
    assert not unexplained


def call_with_usual_arguments(method, res):
    usual = {"params": res.params, "r_matrix": "x1 = 0", "term_name": "g"}
    usual |= {"crit": "aic"}
    parameters = inspect.signature(method).parameters.values()
    needed = [p.name for p in parameters if p.default is p.empty]
    needed = [name for name in needed if name not in ("args", "kwargs")]
    if set(needed) <= set(usual):
        method(*map(usual.get, needed))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize("terms", ["x2", "0 + g + x2"])
def test_what_ols_has_does_not_depend_on_units(data, cov_type, terms):
    subject = Subject(snl.SLX, f"y ~ {terms} + price + I(price**2)")
    plain, large = (
        subject.model(data.assign(price=unit * np.exp(data.x1)), durbin="x2")
        for unit in (1, 1e7)
    )
    res = large.fit(cov_type=cov_type)
    ols = sm.OLS(plain.endog, plain.exog).fit(cov_type=cov_type)
    for name in ["rsquared", "rsquared_adj", "ssr", "mse_model"]:
        assert_allclose(getattr(res, name), getattr(ols, name), err_msg=name)
    assert_allclose(res.params / res.HC3_se, ols.params / ols.HC3_se)
    if "0" not in terms:
        assert_allclose(res.fvalue, ols.fvalue)
