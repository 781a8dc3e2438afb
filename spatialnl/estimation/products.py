"""The traces of products of H, in the covariance of a linear lag and of lambda.

`feedback.py` finds them by probes in any model. Here are the cases in which the
log-determinant's curve gives all of them, or the most part.
"""

import numpy as np

from spatialnl import thresholds
from spatialnl.estimation.correction import Balanced, factorised_dummies, within_gram
from spatialnl.estimation.feedback import Feedback, Products
from spatialnl.jacobian import Curve
from spatialnl.utils.linalg import probes
from spatialnl.utils.types import Array

#: A tenth of the usual probes will do for traces that are at most this share of all.
_SMALL_SHARE = 0.1
#: If rho and lambda are closer than this share of the way to the bound, their divided
#: difference would cancel, and the mean of the two curvatures stands for it.
_CLOSE = 1e-3


def trace_products(feedback: Feedback, value: float, curve: Curve) -> Products:
    """The `Products` of all the spatial parameters, by the cheapest route that holds.

    `value` and `curve` are those of rho, or of lambda if there is no lag.
    """
    gls = feedback.gls
    if feedback.of_errors:
        return _of_one_w(feedback, value, curve) or feedback.products()
    form = Balanced.of(gls, curve.jacobian.matrix)
    if gls.root is not None or not form.exact:
        return _of_moving_effects(feedback, value, curve) or feedback.products()
    plain = np.array([[curve.jacobian.gram_trace(value)]])
    gram = within_gram(plain, [curve.jacobian.at(value)], gls, form)
    return _of_one_parameter(-curve(value)[2], gram.item())


def _of_one_parameter(square: float, gram: float) -> Products:
    """The `Products` with these tr(MHMH) and tr(MH'MH), and no excess."""
    return Products(np.array([[square]]), np.array([[gram]]), np.zeros((1, 1)))


def _of_one_w(feedback: Feedback, rho: float, curve: Curve) -> Products | None:
    """Those of a lag and errors on one W, whose H are G(rho) and +-G(lambda).

    G(rho) G(lambda) is (G(rho) - G(lambda)) / (rho - lambda), and tr(G) is -L'. The
    result is None for two W, case weights, or effects whose form is not `Balanced`.
    """
    gls, jacobian = feedback.gls, curve.jacobian
    errors = gls.errors
    assert errors is not None
    form = Balanced.of(gls, jacobian.matrix)
    if errors.jacobian is not jacobian or gls.root is not None or not form.exact:
        return None
    lam = errors.coefficient
    if (cross := jacobian.cross_trace(rho, lam)) is None:
        return None
    at_rho, at_lam = (form(x, jacobian.curve_near(x, 0)(x)) for x in (rho, lam))
    mixed = -(at_rho[2] + at_lam[2]) / 2
    if abs(rho - lam) > _CLOSE * abs(curve.upper - abs(rho)):
        mixed = -(at_rho[1] - at_lam[1]) / (rho - lam)
    square = np.array([[-at_rho[2], mixed], [mixed, -at_lam[2]]])
    grams = jacobian.gram_trace(rho), jacobian.gram_trace(lam)
    plain = np.array([[grams[0], cross], [cross, grams[1]]])
    gram = within_gram(plain, [jacobian.at(rho), errors.operator], gls, form)
    signs = np.array([[1, errors.sign], [errors.sign, 1]])
    return Products(signs * square, signs * gram, np.zeros((2, 2)))


def _of_moving_effects(feedback: Feedback, lam: float, curve: Curve) -> Products | None:
    """Those of lambda alone, where it moves M but little, as in an unbalanced panel.

    The corrected curve has the slope -tr(MH). With C for minus its curvature,

        tr(MHMH) = C - 2 tr(MHPH) - ||MHP||^2,
        tr(MH'MH) = tr(MHMH) + ||M(H - H')M||^2 / 2,

    and only the terms beside C are probed. The result is None unless those are small.
    """
    gls = feedback.gls
    if gls.n <= thresholds.EXACT_ROWS or not (gls.corrects and factorised_dummies(gls)):
        return None
    if curve.shortfall or curve.at_bound(lam):
        return None
    through_effects = asymmetry = 0.0
    for z in probes(gls.n, columns=4, rows=40_000):
        (mh, ph), (mt, pt) = feedback.images(z)
        through_effects += np.sum(pt * (2 * ph + pt))
        asymmetry += np.sum((mh - mt) ** 2) / 2
    square = -curve(lam)[2] - through_effects
    gram = square + asymmetry
    if 2 * abs(through_effects) + asymmetry > _SMALL_SHARE * (square + gram):
        return None
    return _of_one_parameter(square, gram)


def with_excess(inverse: Array, excess: Array, spatial: Array) -> Array:
    """(V + E)^-1 V: the factor by which the `excess` E changes an estimate's error.

    `inverse` is that of V, the covariance of the scores, and E has the positions
    `spatial`. E is zero if the lag of any effects is again such effects.
    """
    part, size = inverse[:, spatial], len(spatial)
    pushed = np.linalg.solve(np.eye(size) + excess @ part[spatial], excess)
    factor = np.eye(len(inverse))
    factor[:, spatial] -= part @ pushed
    return factor


def with_moving_effects(
    inverse: Array, feedback: Feedback, spatial: Array | None = None
) -> Array:
    """`with_excess`, from the `inverse` of a symmetric information.

    Where lambda moves M it also moves the mean of the lag's scores, while the lag does
    not move that of lambda's. No symmetric matrix holds both. By default the
    `spatial` parameters are the last.
    """
    if (excess := feedback.excess_in_lambda) is None:
        return np.eye(len(inverse))
    last = np.arange(len(inverse) - len(excess), len(inverse))
    return with_excess(inverse, excess, last if spatial is None else spatial)
