"""Clustered errors and case weights, against statsmodels and dense formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same_fit, dense_inverse, lattice, numeric_jacobian, sample
from long_frames import FORMULA, PANEL, annihilator, draw, dummies, stacked
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import IV2SLS

import spatialnl as snl

W = lattice(15)
RNG = np.random.default_rng(0)
DATA = sample(W).assign(
    h=np.arange(225) // 5,
    other=RNG.integers(40, size=225),
    size=RNG.lognormal(size=225),
)


@pytest.mark.parametrize("weights", [None, "size"])
@pytest.mark.parametrize("groups", [None, "h", ["h", "other"]])
def test_least_squares_equals_statsmodels(groups, weights):
    ours = theirs = {}
    if groups:
        ours = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
        theirs = ours | {"cov_kwds": {"groups": DATA[groups].to_numpy()}}
    res = snl.SLX.from_formula(FORMULA, DATA, W, weights=weights).fit(**ours)
    peer = sm.WLS(DATA.y, res.model.exog, DATA[weights] if weights else 1.0)
    peer = peer.fit(use_t=True, **theirs)
    for name in (
        "params",
        "bse",
        "pvalues",
        "resid",
        "llf",
        "scale",
        "rsquared",
        "fvalue",
    ):
        assert_allclose(
            getattr(res, name), getattr(peer, name), rtol=1e-7, err_msg=name
        )
    assert_allclose(res.pseudo_rsquared, peer.rsquared)
    table = peer.get_prediction().summary_frame()
    assert_allclose(res.get_prediction().summary_frame()["mean_se"], table["mean_se"])
    if not groups:
        assert_allclose(res.get_prediction().summary_frame(), table)


def test_two_stage_clusters_are_those_of_its_second_stage():
    z = W @ DATA[["x1", "x2"]].to_numpy()
    model = snl.SAR.from_formula(FORMULA, DATA, W)
    res = model.fit(
        "2sls", instruments=z, cov_type="cluster", cov_kwds={"groups": DATA.h}
    )
    peer = IV2SLS(DATA.y, np.c_[model.exog, W @ DATA.y], np.c_[model.exog, z]).fit()
    second = sm.OLS(peer.exog_hat @ peer.params + peer.resid, peer.exog_hat)
    assert_allclose(
        res.bse, second.fit(cov_type="cluster", cov_kwds={"groups": DATA.h}).bse
    )


def test_the_likelihoods_clustered_sandwich_is_the_dense_one():
    w = lattice(6)
    data = draw(w, 4, serial=0.6)
    model = snl.SAR.from_formula(FORMULA, data, w, panel=PANEL)
    res, big = model.fit(cov_type="cluster"), stacked(data, w)
    members, n = dummies(data, "unit"), len(data)
    m, e = annihilator(members), res.resid.to_numpy() / res.scale**0.5
    z = m @ np.c_[model.exog, big @ data.y] / res.scale**0.5
    g = m @ big @ np.linalg.inv(np.eye(n) - res.params["rho"] * big)
    hessian = z.T @ z
    hessian[-1, -1] += np.trace(g @ g) - 2 * np.trace(g) ** 2 / np.trace(m)
    bread = np.linalg.inv(hessian)
    scores = z * (e / (1 - np.diag(z @ bread @ z.T)))[:, None]
    scores[:, -1] -= np.diag(g) + (e**2 - np.diag(m)) * np.trace(g) / np.trace(m)
    sums, cross = members.T @ scores, members.T @ (np.outer(e, e) * g) @ members
    meat = sums.T @ sums * 36 / 35 * (n - 1) / (n - 3)
    meat[-1, -1] += np.sum(cross * cross.T) - np.sum(np.diag(cross) ** 2)
    assert_allclose(res.cov_params(), bread @ meat @ bread, rtol=1e-6)
    assert_allclose(model.fit(cov_type="robust").bse, res.bse)
    assert "clustered by unit (36 clusters)" in str(res.summary())


@pytest.mark.parametrize(
    "kind, mend",
    [(snl.SAR, '"2sls"'), (snl.PSARANN, '"2sls"'), (snl.NonlinearSAR, "Yatchew")],
)
def test_a_likelihood_refuses_clusters_of_neighbours(kind, mend):
    model = kind.from_formula(FORMULA, DATA, W)
    with pytest.raises(snl.CombinationError, match=f"hold neighbours.*{mend}"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "h"})


def test_doubts_and_bad_groups():
    model = snl.SLX.from_formula(FORMULA, DATA.assign(gap=DATA.h.mask(DATA.h == 3)), W)
    with pytest.warns(snl.AccuracyWarning) as caught:
        model.fit(cov_type="cluster", cov_kwds={"groups": ["g", DATA.other % 2]})
    text = " ".join(str(c.message) for c in caught)
    assert "only 2 clusters" in text and "not positive" in text
    for keywords, message in [
        (None, "needs cov_kwds"),
        ({"group": "h"}, "Did you mean 'groups'"),
        ({"groups": "hh"}, "Did you mean 'h'"),
        ({"groups": "gap"}, "missing at index 15"),
        ({"groups": np.ones(225)}, "one cluster"),
        ({"groups": np.arange(9)}, "has 9 rows"),
        ({"groups": DATA.h[::-1]}, "another index"),
    ]:
        with pytest.raises(snl.InputError, match=message):
            model.fit(cov_type="cluster", cov_kwds=keywords)
    with pytest.raises(snl.InputError, match="goes with"):
        model.fit(cov_kwds={"groups": "h"})


@pytest.mark.usefixtures("misfit_allowed")
def test_only_the_ratios_of_case_weights_matter(weighted_model, data):
    res = weighted_model.fit(data, weights=np.full(len(data), 7.0))
    assert_same_fit(res, weighted_model.clean(), 1e-4)
    assert_allclose(res.scale, 7 * weighted_model.clean().scale, rtol=1e-4)
    assert_allclose(getattr(res, "llf", 0), getattr(weighted_model.clean(), "llf", 0))


@pytest.mark.usefixtures("misfit_allowed")
@pytest.mark.parametrize("kind", [snl.SAR, snl.SEM, snl.SAC, snl.SARMA, snl.PSARANN])
def test_weighted_likelihoods_are_at_the_dense_maximum(kind):
    options = {"neurons": 0} if kind is snl.PSARANN else {}
    res = kind.from_formula(FORMULA, DATA, W, weights="size", **options).fit()

    def loglike(params):
        p = dict(zip(res.params.index, params, strict=True))
        a, b, c = (dense_inverse(W, p.get(k, 0)) for k in ("rho", "lambda", "theta"))
        f = np.sqrt(DATA[["size"]].to_numpy()) * c @ np.linalg.inv(b)
        e = f @ (np.linalg.solve(a, DATA.y) - res.model.exog @ params[:3])
        logdet = np.linalg.slogdet(f)[1] - np.linalg.slogdet(a)[1]
        return logdet - 225 / 2 * (np.log(2 * np.pi * np.mean(e**2)) + 1)

    params = res.params.to_numpy()
    assert_allclose([res.llf, res.model.loglike(params)], loglike(params))
    assert np.abs(numeric_jacobian(loglike, params) * res.bse).max() < 1e-4


@pytest.mark.slow
@pytest.mark.usefixtures("misfit_allowed")
@pytest.mark.filterwarnings("ignore::spatialnl.AccuracyWarning")
@pytest.mark.parametrize("kind", [snl.SAR, snl.YatchewSAR, snl.NonlinearSAR])
def test_case_weights_give_calibrated_and_narrower_errors(kind):
    found = []
    for seed in range(80):
        errors = np.random.default_rng([7, seed]).normal(size=225) / DATA["size"] ** 0.5
        data = sample(W, seed=seed, errors=errors).assign(size=DATA["size"])
        res = kind.from_formula(FORMULA, data, W, weights="size").fit()
        table = res.impacts().summary_frame().loc["x1"]
        truth = [np.trace(dense_inverse(W, 0.5)) / 225, 2]
        rows = table.loc[["direct", "total"]]
        found.append([*((rows.estimate - truth) / rows.std_err), res.bse["x1"]])
    *ratios, bse = np.array(found).T
    assert np.abs(np.sqrt(np.mean(np.square(ratios), axis=1)) - 1).max() < 0.27
    assert bse.mean() < 0.85 * np.sqrt(np.mean(1 / DATA["size"]) / 225)


@pytest.mark.parametrize(
    "weights, message",
    [
        (DATA["size"].mask(DATA.index == 4), "missing .* at index 4"),
        (DATA["size"].mask(DATA.index == 4, 0), "zero, at index 4.*subset="),
        (-DATA["size"], "negative"),
        ("g", "not finite numbers"),
        ("szie", "Did you mean 'size'"),
        (np.ones(7), "7 values for the 225 rows"),
        (DATA["size"][::-1], "another index"),
        (W, "Pass it as w="),
        (W.toarray(), "Pass it as w="),
        (snl.datasets.load_columbus().w, "Pass it as w="),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_case_weights(weights, message):
    with pytest.raises(snl.InputError, match=message):
        snl.SAR.from_formula(FORMULA, DATA, W, weights=weights)
    if "as w=" in message:
        with pytest.raises(snl.InputError, match=message):
            snl.SAR.from_formula(FORMULA, DATA, weights=weights)


def within(data, **options):
    options = {"durbin": False, "panel": PANEL, "align": "unit"} | options
    return snl.SLX.from_formula(FORMULA, data, lattice(10), **options)


@pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")
@pytest.mark.filterwarnings("ignore:.*are singletons")
@pytest.mark.parametrize("effects", ["unit", "both"])
@pytest.mark.parametrize("groups", ["unit", "region", ["unit", "g"]])
def test_singletons_are_not_clusters(effects, groups):
    data = draw(lattice(10), 8)
    followed = data[(data.unit < 6) & (data.year < 2007)]
    # Unit 50 is alone in 2007, and so becomes a singleton in 2000 too.
    chained = (data.unit == 50) & (data.year == 2007) & (effects == "both")
    once = data[(data.unit >= 6) & ((data.year == 2000) | chained)]
    fits = []
    for rows in (followed, pd.concat([followed, once])):
        with pytest.warns(snl.AccuracyWarning) as caught:
            model = within(rows, effects=effects)
            fits.append(model.fit(cov_type="cluster", cov_kwds={"groups": groups}))
        assert any("only 6 clusters" in str(c.message) for c in caught)
    assert_allclose(fits[1].conf_int(), fits[0].conf_int())
    assert_allclose(fits[1].pvalues, fits[0].pvalues)


def test_all_effects_within_clusters_are_left_out_of_k():
    data = draw(lattice(10), 3).eval("pair = unit // 2")
    model = within(data, effects="unit", absorb="pair:year")
    res = model.fit(cov_type="cluster", cov_kwds={"groups": "pair"})
    cells = data.assign(cell=10 * data.pair + data.year % 10)
    x = annihilator(dummies(cells, "unit", "cell")) @ model.exog
    sums = dummies(data, "pair").T @ (
        np.linalg.pinv(x).T * res.resid.to_numpy()[:, None]
    )
    assert_allclose(res.cov_params(), 50 / 49 * 299 / 298 * sums.T @ sums)


def test_intervals_take_statsmodels_weights():
    res = snl.SLX.from_formula(FORMULA, DATA, W, weights="size", durbin=False).fit()
    peer, new = (
        sm.WLS(DATA.y, res.model.exog, DATA["size"]).fit(),
        DATA[["x1", "x2"]][:5],
    )
    for weights in (np.arange(1.0, 6), 2.0):
        expected = peer.get_prediction(sm.add_constant(new), weights=weights)
        found = res.get_prediction(new, weights=weights)
        assert_allclose(found.conf_int(obs=True), expected.conf_int(obs=True))
