"""Standard errors for the data of `combos.py`, from the truth and dense algebra."""

from functools import cache

import numpy as np
import pandas as pd
from combos import complete_data_for, extra_for, w_for
from helpers import dense_inverse
from scipy import linalg, sparse

RHO = 0.4
#: The options that change the columns of the regression or its rows.
_MATTER = frozenset(
    ["s()", "neurons", "Durbin terms", "Driscoll-Kraay", "dynamic", "filled"]
    + ["fixed", "random", "absorbed", "slopes", "factors"]
    + ["varying", "several W"]
)


def _effects(data, wanted):
    """The dummies for the effects that are asked for, or a constant."""
    unit, year, g = (
        pd.get_dummies(data[c]).to_numpy(float) for c in ("unit", "year", "g")
    )
    columns = [np.ones((len(data), 1))]
    if wanted & {"fixed", "factors", "dynamic", "filled"}:
        columns += [unit, year]
    if "random" in wanted:
        columns += [unit]
    if "absorbed" in wanted:
        columns += [g]
    if "slopes" in wanted:
        columns += [unit, unit * data[["year"]].to_numpy()]
    return np.hstack(columns)


def _operators(data, w, wanted):
    """What each of the lag's coefficients multiplies y by. All but rho are zero."""
    found = [w]
    if "varying" in wanted:
        found.append(sparse.diags_array(1.0 * data.region.to_numpy()) @ w)
    if "several W" in wanted:
        other = extra_for(wanted)["other"]
        found.append(sparse.block_diag([other] * (len(data) // other.shape[0]), "csr"))
    return found


def textbook_errors(wanted, is_spatial=True):
    """Those of x1's coefficient, rho, and x1's total impact, by Anselin's information.

    The model is a linear SAR with these options' columns, lags and dummies, and
    independent errors. What its columns leave of the true trend counts as noise, and so
    does the lag if the model `is_spatial` neither in y nor in its errors.
    """
    return _errors(wanted & _MATTER, is_spatial)


@cache
def _errors(wanted, is_spatial):
    data, w = complete_data_for(wanted), w_for(wanted)
    w = sparse.block_diag([w] * (len(data) // w.shape[0]), "csr")
    bends = wanted & {"s()", "neurons"}
    x = [data.x1, np.tanh(2 * data.x2) if bends else data.x2]
    x = np.column_stack(x + [w @ data.x1] * ("Durbin terms" in wanted))
    effects = linalg.orth(_effects(data, wanted))

    def swept(z):
        return z - effects @ (effects.T @ z)

    net = data.y.to_numpy() - is_spatial * RHO * (w @ data.y)
    beta, (squares,), *_ = np.linalg.lstsq(swept(x), swept(net), rcond=None)
    scale = squares / (len(x) - effects.shape[1] - x.shape[1])
    multiplier, k = dense_inverse(w, RHO), x.shape[1]
    feedbacks = [a @ multiplier for a in _operators(data, w, wanted)]
    z = swept(np.column_stack([x, *(g @ x @ beta for g in feedbacks)]))
    information = z.T @ z / scale
    information[k:, k:] += [
        [np.sum(net_g * (h + h.T)) for h in feedbacks]
        for net_g in map(swept, feedbacks)
    ]
    cov = np.linalg.inv(information)
    # The total impact is the sum of the slopes in x1 and W x1, over 1 - rho.
    of_lag = [multiplier.mean(axis=0) @ g.sum(axis=1) for g in feedbacks]
    gradient = np.append(np.array([1, 0, 1][:k]) / (1 - RHO), of_lag)
    variances = {
        "x1": cov[0, 0],
        "rho": cov[k, k],
        "total": gradient @ cov @ gradient,
    }
    return pd.Series(variances) ** 0.5
