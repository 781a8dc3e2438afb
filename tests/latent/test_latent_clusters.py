"""Clustered errors of the latent models: against statsmodels, and by dense algebra."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import knn
from latent_frames import BY_C, FORMULA, KINDS, PANEL, W, draw, grouped, model, panel
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.sparse import csgraph
from statsmodels.base.model import GenericLikelihoodModel

import spatialnl as snl
from spatialnl.latent import clustered


def by(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


@pytest.mark.parametrize("groups", ["c", ["c", "other"]])
def test_a_probit_without_a_spatial_term_is_statsmodels(groups):
    data = grouped("Probit").eval("other = index % 37")
    data.loc[:4, "y"] = np.nan
    seen = data.dropna()
    theirs = smf.probit(FORMULA, seen).fit(disp=0, **by(seen[groups].to_numpy()))
    res = model("Probit", "none", data).fit(**by(groups))
    assert_allclose(res.cov_params(), theirs.cov_params(), atol=2e-6)
    assert res.cov_type == "cluster" and res.df_resid_inference == 29
    margins = theirs.get_margeff().margeff_se
    complete = model("Probit", "none", seen, w=knn(145), align="position")
    ours = complete.fit(**by(groups)).get_margeff(dummy=False).summary_frame()
    assert_allclose(ours.std_err.xs("total", level=1), margins, 1e-3)


def test_a_poisson_without_extra_variance_is_statsmodels():
    data = grouped("Poisson")
    data["y"] = np.round(data["size"] * np.exp(0.3 * data.x1))
    res = model("Poisson", "none", data).fit(**BY_C)
    theirs = smf.poisson(FORMULA, data, exposure=data["size"]).fit(disp=0, **by(data.c))
    assert_allclose(res.bse, theirs.bse, 1e-3)


def test_a_tobit_without_a_spatial_term_is_the_sandwich_of_its_rows():
    class Tobit(GenericLikelihoodModel):
        def loglikeobs(self, params):
            y, z = self.endog, stats.norm(self.exog @ params[:-1], np.exp(params[-1]))
            return np.select(
                [y == -0.5, y == 1.5], [z.logcdf(y), z.logsf(y)], z.logpdf(y)
            )

    data = grouped("Tobit")
    res = model("Tobit", "none", data).fit(**BY_C)
    rows, theta = Tobit(data.y.to_numpy(), res.model.exog), res.estimate.params
    sums = pd.DataFrame(rows.score_obs(theta)).groupby(data.c).sum().to_numpy()
    steps = sums @ np.linalg.inv(rows.hessian(theta))
    expected = 30 / 29 * 149 / 145 * steps.T @ steps
    assert_allclose(np.diag(res.estimate.cov), np.diag(expected), 2e-3)


def dense_parts(res):
    """The sweep; and A, S over all rows, G and M as dense matrices."""
    sweep, w, eye = res._fitted.sweep(), W.toarray(), np.eye(150)
    a, among = eye - sweep.rho * w, np.ix_(*[sweep.likelihood.hidden] * 2)
    s = np.zeros_like(a)
    s[among] = np.linalg.inv((a.T @ a / sweep.scale + np.diag(sweep.sites.tau))[among])
    return sweep, a, s, w @ np.linalg.inv(a), eye - a @ s @ a.T / sweep.scale


@pytest.mark.parametrize("kind, form", [("Tobit", "lag"), ("Poisson", "errors")])
def test_the_covariance_by_dense_algebra(kind, form):
    built = model(kind, form, data := grouped(kind, form))
    plain, res = built.fit(), built.fit(**BY_C)
    sweep, _, _, g, m = dense_parts(plain)
    sigma, x = sweep.scale**0.5, built.exog
    e, trend = sweep.innovations / sigma, x @ plain.params[:-1]
    lag = W @ (sweep.mean - trend * (form == "errors"))
    d = x - sweep.rho * W @ x * (form == "errors")
    u = np.column_stack([d / sigma, lag / sigma, e])
    scores = u * e[:, None]
    scores[:, -2:] -= np.column_stack([np.diag(g @ m), np.diag(m)])
    assert_allclose(sweep.row_scores(), scores, atol=1e-9)
    assert_allclose(scores.sum(axis=0), sweep.score, atol=1e-9)

    information, meat = u.T @ m @ u, np.zeros((6, 6))
    for c in range(30):
        rows = data.c.to_numpy() == c
        own = u[rows].T @ (m @ u)[rows]
        left = information - (own + own.T) / 2
        step = information @ np.linalg.solve(left, scores[rows].sum(axis=0))
        meat += 29 / 30 * np.outer(step, step)
    apart = data.c.to_numpy()[:, None] != data.c.to_numpy()
    across, forms = u.T @ (apart * m) @ u, [g, np.eye(150)]
    across[-2:, -2:] += [[e @ (apart * (b @ m)) @ a @ e for a in forms] for b in forms]
    expected = plain.estimate.cov @ (meat + across) @ plain.estimate.cov
    # The fit takes any leverage below zero as zero.
    assert_allclose(np.diag(res.estimate.cov), np.diag(expected), 0.02)


def test_a_clusters_share_is_the_score_of_its_own_rho():
    """With the clusters apart in W, it is the score of that cluster's own model."""
    part = knn(30)
    data = draw("Probit", w=sparse.block_diag([part] * 5, "csr"))
    res = model("Probit", data=data, w=sparse.block_diag([part] * 5, "csr")).fit()
    alone = model("Probit", data=data[:30], w=part)
    shares = res._fitted.sweep().row_scores()[:30].sum(axis=0)
    moved = [alone.loglike(res.params + step * np.eye(5)[4]) for step in (1e-4, -1e-4)]
    assert_allclose(shares, alone.score(res.params), atol=1e-3)
    assert_allclose(shares[-1], (moved[0] - moved[1]) / 2e-4, atol=1e-3)


@pytest.mark.slow
def test_it_is_near_the_jackknife_that_refits():
    data, w = panel("Tobit", units=20, periods=30)
    built = model("Tobit", data=data, w=w, **PANEL)
    with pytest.warns(snl.IdentificationWarning, match="hold neighbours"):
        res = built.fit(**by("year"))
    refits = [built.without(data.year == t, res.estimate) for t in data.year.unique()]
    steps = np.array([refit.params for refit in refits]) - res.estimate.params
    assert_allclose(res.bse, np.sqrt(29 / 30 * np.sum(steps**2, axis=0))[:-1], 0.05)


def test_under_a_true_model_single_rows_give_the_plain_errors(monkeypatch):
    """Every link then crosses a border, so this rests on the term for those."""
    w = knn(1500, 5)
    data = draw("Probit", w=w, rho=0.7).eval("c = index")
    built = model("Probit", data=data, w=w)
    plain = built.fit().bse
    ratio = built.fit(**BY_C).bse / plain
    assert_allclose(ratio.drop("rho"), 1, 0.08)
    # The term takes e as normal, which in a probit errs on the wide side for rho.
    assert 1 < ratio["rho"] < 1.2
    monkeypatch.setattr(clustered, "_MOST_LOTS", 1)
    assert built.fit(**BY_C).bse["rho"] < 0.7 * plain["rho"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_spelling_and_history_do_not_matter(kind):
    data = grouped(kind).eval("c = index % 60")
    expected = model(kind, data=data, absorb="g").fit(**BY_C)
    spelt = data.assign(
        c="k" + (99 - data.c).astype(str),
        g=pd.Categorical(data.g.map({"a": 9, "b": 2, "c": 5})),
        x1=1e6 * (data.x1 + 2000),
    ).sample(frac=1, random_state=0)
    res = model(kind, data=spelt, absorb="g", align="index").fit(**by(spelt.c))
    assert_allclose(res.tvalues, expected.tvalues, atol=2e-3)
    table = expected.impacts().summary_frame()
    assert_allclose(res.impacts().summary_frame().loc["d"], table.loc["d"], atol=1e-3)
    for again in copy.deepcopy(expected), pickle.loads(pickle.dumps(expected)):
        assert_allclose(again.impacts().summary_frame(), table)
        assert "clustered by c (60 clusters)" in str(again.summary())
        refit = again.model.fit(cov_type=again.cov_type, cov_kwds=again.cov_kwds)
        assert_allclose(refit.bse, expected.bse)


def test_effects_within_clusters_keep_their_variance():
    data = draw("Probit", "none", w := knn(900)).eval("c = index % 30")
    built = model("Probit", "none", data, w=w, absorb="c")
    with pytest.warns(snl.AccuracyWarning, match="30 rows for each effect"):
        res, plain = built.fit(**BY_C), built.fit()
    theirs = smf.probit(f"{FORMULA} + C(c)", data).fit(disp=0, **by(data.c))
    # statsmodels counts the 30 effects among the parameters of its factor.
    assert_allclose(res.bse, theirs.bse[res.bse.index] * (867 / 897) ** 0.5, 1e-3)
    errors = (fit.get_prediction().se_mean for fit in (res, plain))
    assert_allclose(*errors, 0.2)


def test_a_panels_clusters_are_its_units():
    data, w = panel("Poisson", units=30, periods=4)
    built = model("Poisson", data=data, w=w, **PANEL)
    res = built.fit(cov_type="cluster")
    assert_allclose(res.bse, built.fit(**by(data.unit.to_numpy())).bse)
    assert "pooled as if independent" not in " ".join(str(res.summary()).split())


def test_the_usual_checks():
    data = grouped("Poisson").eval("few = index % 10").eval("two = 1 * (c == 3)")
    built = model("Poisson", "errors", data.assign(gap=data.c.mask(data.index == 3)))
    with pytest.warns(snl.AccuracyWarning, match="only 10 clusters"):
        built.fit(**by("few"))
    with pytest.warns(snl.IdentificationWarning, match="carry coefficients of 'two'"):
        model("Poisson", data=data, formula="y ~ x1 + two").fit(**BY_C)
    for arguments, message in [
        ({"cov_type": "cluster"}, "needs cov_kwds"),
        ({"cov_kwds": {"groups": "c"}}, "cov_kwds goes with"),
        (by("gap"), "missing at index 3"),
        (by(np.zeros(150)), "one cluster"),
        ({"cov_type": "clustered"}, "Did you mean 'cluster'"),
    ]:
        with pytest.raises(snl.InputError, match=message):
            built.fit(**arguments)


def test_clusters_that_hold_neighbours_warn_unless_they_are_absorbed():
    w = knn(480)
    place = np.argsort(csgraph.reverse_cuthill_mckee(sparse.csr_array(w + w.T)))
    data = draw("Poisson", w=w).assign(c=place // 16)
    with pytest.warns(snl.IdentificationWarning, match="read as a lag"):
        res = model("Poisson", data=data, w=w).fit(**BY_C)
    assert "read as a lag" in " ".join(str(res.impacts()).split())
    assert not model("Poisson", data=data, w=w, absorb="c").fit(**BY_C).warnings
    assert not model("Poisson", "errors", data, w=w).fit(**BY_C).warnings


def test_a_glm_can_head_a_comparison():
    data = grouped("Binomial")
    x, counts = (
        sm.add_constant(data[["x1", "x2", "d"]]),
        data[["y"]].assign(n=data["size"] - data.y),
    )
    binary = data.assign(y=1 * (data.y > data["size"] / 2))
    exposure = {"exposure": data["size"]}
    poisson = smf.glm(FORMULA, data, family=sm.families.Poisson(), **exposure)
    ours = {
        kind: model(kind, data=binary if kind == "Probit" else data).fit()
        for kind in ("Probit", "Poisson", "Binomial")
    }
    for kind, theirs, is_other_scale in [
        ("Probit", smf.probit(FORMULA, binary).fit(disp=0, **by(data.c)), False),
        ("Probit", smf.logit(FORMULA, binary).fit(disp=0), True),
        ("Poisson", smf.poisson(FORMULA, data, **exposure).fit(disp=0), False),
        ("Poisson", poisson.fit(), False),
        ("Binomial", sm.GLM(counts, x, sm.families.Binomial()).fit(), False),
    ]:
        table = snl.compare(theirs, ours[kind], impacts=True)
        first = table.to_frame().iloc[:, 0]
        expected = theirs.params["x1"], theirs.bse["x1"], theirs.aic, 150
        assert_allclose(first[["x1", "x1 (se)", "AIC", "N"]], expected)
        assert ("another scale" in " ".join(str(table).split())) == is_other_scale
    quasi = snl.compare(poisson.fit(scale="X2"), ours["Poisson"])
    assert np.isnan(quasi.to_frame().loc["AIC"].iloc[0])
    with pytest.warns(snl.AccuracyWarning, match="densities"):
        snl.compare(smf.glm(FORMULA, data).fit(), ours["Poisson"])
    with pytest.warns(snl.AccuracyWarning, match="differ in their rows"):
        snl.compare(smf.probit(FORMULA, binary[5:]).fit(disp=0), ours["Probit"])
    with pytest.raises(snl.InputError, match="lag=False"):
        snl.lr_test(poisson.fit(), ours["Poisson"])
