"""A lag of several terms gets all that follows from a fit, against dense algebra."""

from dataclasses import dataclass

import numpy as np
import pytest
from helpers import knn, lattice, numeric_jacobian, sample
from long_frames import annihilator, dummies
from numpy.testing import assert_allclose
from scipy import optimize

import spatialnl as snl
from spatialnl.base.estimate import Estimate
from spatialnl.base.model import SpatialModel
from spatialnl.design.regressors import Regressors
from spatialnl.estimation.feedback import Feedback
from spatialnl.estimation.pairs import row_pairs
from spatialnl.estimation.positive import positive_part
from spatialnl.parts.lags import FittedLag, LinearLag
from spatialnl.parts.terms import Term

N = 81
W, OTHER, DATA = lattice(9), knn(N, 3), sample(lattice(9))
WEST = np.arange(N) < 40
#: x1, x2, W_x1, and then the three terms' coefficients.
PARAMS = np.array([1.0, -0.7, 0.4, 0.3, 0.25, 0.2])
# The toy model has no intercept, and the data have one.
pytestmark = pytest.mark.filterwarnings("ignore:The mean prediction of y")


@dataclass(frozen=True, eq=False)
class Basis(FittedLag):
    """theta b(u), for a function b with the slope `b_slope`."""

    b: object
    b_slope: object
    theta: float
    index: np.ndarray

    def value(self, u):
        return self.theta * self.b(u)

    def slope(self, u):
        return self.theta * self.b_slope(u)

    def value_gradient(self, u):
        return self.b(u)[:, None]

    def slope_gradient(self, u):
        return self.b_slope(u)[:, None]


BASES = [
    (np.tanh, lambda u: np.cosh(u) ** -2),
    (lambda u: WEST * u, lambda u: 1.0 * WEST),
]


class ThreeTerms(SpatialModel):
    """A second W, a nonlinear term, and a rho that varies, at given parameters."""

    results_class = snl.SpatialResults

    def __init__(self, endog, exog=None, w=None, **shared):
        sample, options = self._read(endog, exog, w, shared, "x1")
        super().__init__(sample, Regressors(sample, "x1"), ["a", "b", "c"], options)

    def fit(self):
        return self._finish(Estimate(PARAMS, np.eye(6) / 1e3, 1.0, "given", {}, size=7))

    def _terms(self, estimate):
        p, w = estimate.params, self.sample.w
        bent, varying = (Basis(*BASES[j], p[4 + j], np.array([4 + j])) for j in (0, 1))
        linear = LinearLag(p[3], np.array([3]))
        return [Term(OTHER, linear), Term(w, bent), Term(w, varying)]


def lag(y, p=PARAMS):
    return p[3] * OTHER @ y + p[4] * np.tanh(W @ y) + p[5] * WEST * (W @ y)


def trend(data, p=PARAMS):
    return (p[0] * data.x1 + p[1] * data.x2 + p[2] * (W @ data.x1)).to_numpy()


def equilibrium(shift, p=PARAMS):
    return optimize.fixed_point(
        lambda y: lag(y, p) + shift, shift, method="iteration", xtol=1e-13
    )


def multiplier(y, p=PARAMS):
    return np.linalg.inv(np.eye(N) - numeric_jacobian(lambda y: lag(y, p), y, 1e-4))


Y = DATA.y.to_numpy()


@pytest.fixture(scope="module")
def res():
    return ThreeTerms.from_formula("y ~ 0 + x1 + x2", DATA, W).fit()


def test_impacts_and_their_errors(res):
    def impacts(p):
        whole = multiplier(Y, p) @ (p[0] * np.eye(N) + p[2] * W.toarray())
        direct, total = np.diag(whole), whole.sum(axis=1)
        return np.array([direct, total - direct, total])

    found = res.impacts()
    units = found.individual("x1")[["direct", "indirect", "total"]]
    assert_allclose(units.T, impacts(PARAMS), 1e-6)
    table = found.summary_frame().loc["x1"]
    gradient = numeric_jacobian(lambda p: impacts(p).mean(axis=1), PARAMS, 1e-4)
    assert_allclose(table.estimate, impacts(PARAMS).mean(axis=1), 1e-6)
    assert_allclose(table.std_err, np.linalg.norm(gradient, axis=1) / 1e3**0.5, 1e-5)


def test_predictions_simulation_and_the_likelihood(res):
    e = Y - lag(Y) - trend(DATA)
    assert_allclose(res.resid, e)
    assert_allclose(snl.simulate(res, errors=e), Y)
    changed = DATA.assign(x1=DATA.x1 + WEST)
    assert_allclose(
        res.counterfactual(changed), equilibrium(trend(changed) + e) - Y, 1e-6
    )
    mean, found = equilibrium(trend(DATA)), res.get_prediction()
    gradient = numeric_jacobian(lambda p: equilibrium(trend(DATA, p), p), PARAMS)
    assert_allclose(found.predicted_mean, mean)
    assert_allclose(found.se_mean, np.linalg.norm(gradient, axis=1) / 1e3**0.5, 1e-3)
    spread = e @ e / (N - 6) * np.sum(multiplier(mean) ** 2, axis=1)
    assert_allclose(found.var_resid, spread, 1e-6)
    gaussian = -N / 2 * (np.log(2 * np.pi * e @ e / N) + 1)
    assert_allclose(
        res.model.loglike(PARAMS), gaussian - np.linalg.slogdet(multiplier(Y))[1]
    )
    assert "Leftover autocorrelation" in str(res.summary())


@pytest.mark.parametrize("absorb", [None, "g"])
def test_the_traces_of_the_estimating_equation(absorb):
    s = (
        ThreeTerms.from_formula("y ~ 0 + x1 + x2", DATA, W, absorb=absorb)
        .fit()
        .structure
    )
    m = annihilator(dummies(DATA, "g")) if absorb else np.eye(N)
    slopes = [np.ones(N), *(b_slope(W @ Y) for _, b_slope in BASES)]
    h = [
        b[:, None] * (a @ multiplier(Y))
        for b, a in zip(slopes, [OTHER, W, W], strict=True)
    ]
    feedback = Feedback(s.lag_terms.derivative(Y), s.gls)
    assert_allclose(feedback.diagonals.sum(axis=0), [np.trace(m @ a) for a in h], 1e-6)
    squares = [[np.trace(m @ a @ m @ b) for a in h] for b in h]
    assert_allclose(feedback.products().square, squares, 1e-6)
    d = np.linspace(0.5, 2, N)
    middle = m @ ((d / s.gls.hc2_divisor)[:, None] * m)
    whole = [[np.trace(middle @ a @ middle @ b) for a in h] for b in h]
    own = (d / s.gls.hc2_divisor)[:, None] * feedback.own
    assert_allclose(row_pairs(feedback, d), positive_part(whole - own.T @ own), 1e-4)


def test_what_needs_one_term_refuses_several(res):
    for call in (res.v_test, res.linearity_test, res.lag_function, res.diagnose):
        with pytest.raises(snl.InputError, match="one term"):
            call()
    with pytest.raises(snl.InputError, match="other weights than W"):
        res.predict(DATA, w=knn(N))
    assert res.model.loglike(PARAMS * 4) == -np.inf
