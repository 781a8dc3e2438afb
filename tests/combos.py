"""How to ask for each option in the table of combinations, and data for them."""

import itertools
from functools import cache

import numpy as np
from helpers import dense_inverse, knn, lattice, sample
from scipy import sparse

import spatialnl as snl
from spatialnl.parts.combinations import TABLE

#: SDM and SDEM are SAR and SEM with Durbin terms.
DISTINCT = [row for row in TABLE if row.model not in ("SDM", "SDEM")]
W = lattice(11)
STACKED = sparse.block_diag([W, W], "csr")
#: What a user can ask for, as arguments of the model or of its fit.
MODEL = {
    "Durbin terms": {"durbin": "x1"},
    "varying": {"rho_by": "region"},
    #: `model_arguments` puts in the W that suits the data.
    "several W": {"w_extra": None},
    "aggregate": {"aggregate": "softmax"},
    "neurons": {"neurons": 1},
    "t": {"dist": "t"},
    "Laplace": {"dist": "laplace"},
    "autoregressive": {"spatial_errors": True},
    "fixed": {"panel": ("unit", "year"), "effects": "both"},
    "random": {"panel": ("unit", "year"), "effects": "random"},
    "endogenous": {"endogenous": "x1 ~ z"},
    "absorbed": {"absorb": "g"},
    "slopes": {"absorb": "unit[year]"},
    "factors": {"effects": "both", "factors": True},
    "dynamic": {"effects": "both", "dynamic": True},
    "filled": {"effects": "both", "missing": "fill"},
    "case weights": {"weights": "size"},
}
FIT = {
    "robust": {"cov_type": "robust"},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}},
    "Conley": {"cov_type": "conley"},
    "Driscoll-Kraay": {"cov_type": "driscoll-kraay"},
}
POOLED = {"panel": ("unit", "year"), "effects": None}
#: Options that need a panel of more than two periods, and the W of such a one.
IN_TIME = frozenset(["Driscoll-Kraay", "slopes", "factors", "dynamic", "filled"])
LONG_W = lattice(6)
ALTERNATIVES = [
    ["Durbin terms"],
    ["s()"],
    ["varying"],
    ["several W"],
    ["aggregate"],
    ["neurons", "endogenous"],
    ["t", "Laplace"],
    ["autoregressive"],
    ["fixed", "absorbed", "slopes", "factors", "random"],
    ["dynamic"],
    ["filled"],
    ["case weights"],
    list(FIT),
]


@cache
def combination_data():
    rng, n = np.random.default_rng(0), W.shape[0]
    errors = dense_inverse(STACKED, 0.3) @ rng.normal(0, 0.5, 2 * n)
    errors += np.tile(rng.normal(0, 0.8, n), 2)
    found = sample(STACKED, 0.4, lambda d: d.x1 + 3 * np.tanh(2 * d.x2), errors=errors)
    year, unit = np.divmod(np.arange(2 * n), n)
    return found.assign(
        z=found.x1 + rng.normal(0, 0.3, 2 * n),
        year=year,
        unit=unit,
        size=rng.uniform(1, 2, 2 * n),
        region=unit < n // 2,
    )


@cache
def long_data(periods=20):
    """The same columns for fewer units. y is static, which every option nests."""
    rng, n = np.random.default_rng(0), LONG_W.shape[0]
    stacked = sparse.block_diag([LONG_W] * periods, "csr")
    year, unit = np.divmod(np.arange(n * periods), n)
    errors = rng.normal(0, 0.5, len(unit)) + rng.normal(0, 0.3, n)[unit]
    found = sample(stacked, 0.4, lambda d: d.x1 + 3 * np.tanh(2 * d.x2), errors=errors)
    return found.assign(
        z=found.x1 + rng.normal(0, 0.3, len(unit)),
        year=year,
        unit=unit,
        size=rng.uniform(1, 2, len(unit)),
        region=unit < n // 2,
    )


def complete_data_for(wanted):
    if "Driscoll-Kraay" in wanted:
        return long_data()
    return long_data(10) if wanted & IN_TIME else combination_data()


def data_for(wanted):
    data = complete_data_for(wanted)
    if "filled" in wanted:
        return data.assign(y=data.y.mask(data.index % 31 == 5))
    return data


def w_for(wanted):
    if wanted & IN_TIME:
        return LONG_W
    return W if wanted & {"fixed", "random"} else STACKED


@cache
def unrelated(units):
    return knn(units, 3)


def extra_for(wanted):
    if w_for(wanted) is STACKED:
        return {"other": sparse.block_diag([unrelated(W.shape[0])] * 2, "csr")}
    return {"other": unrelated(w_for(wanted).shape[0])}


def model_arguments(model, wanted):
    arguments = {"neurons": 0} if model == "PSARANN" else {}
    arguments |= POOLED if wanted & IN_TIME else {}
    arguments |= {k: v for o in MODEL if o in wanted for k, v in MODEL[o].items()}
    arguments |= {"w_extra": extra_for(wanted)} if "several W" in wanted else {}
    return arguments | (MODEL["random"] if "random" in wanted else {})


def requests(offered):
    """Every way to ask for some of these options."""
    choices = ([None, *(o for o in some if o in offered)] for some in ALTERNATIVES)
    return [frozenset(options) - {None} for options in itertools.product(*choices)]


def few_at_a_time():
    """Every way to ask for at most two options."""
    pairs = itertools.combinations(itertools.chain(*ALTERNATIVES), 2)
    return list(dict.fromkeys(wanted for pair in pairs for wanted in requests(pair)))


@cache
def covering(row):
    """A few of its requests, among which any two options meet, or are left out.

    Those that an earlier row of the same estimator admits are left to that row.
    SplineSAR's likelihood is that of SAR and SAC, so it needs each option but no pair.
    """
    earlier = [
        other.options
        for other in TABLE[: TABLE.index(row)]
        if (other.model, other.method) == (row.model, row.method)
    ]
    found = _covering(row.offered)
    found = [wanted for wanted in found if not any(wanted <= o for o in earlier)]
    if (row.model, row.method) == ("SplineSAR", "ml"):
        return with_a_new_option(found, set().union(*earlier))
    return found


def with_a_new_option(some, met):
    """The first of `some` requests, and each that adds to `met` and those before it."""
    return [
        wanted
        for i, wanted in enumerate(some)
        if not i or wanted - met.union(*some[:i])
    ]


@cache
def _covering(offered):
    """Greedily, with each pair of options as one bit of an integer."""
    places = {}

    def pairs(wanted):
        chosen = [wanted & {*options} or i for i, options in enumerate(ALTERNATIVES)]
        met = itertools.combinations(chosen, 2)
        return sum(1 << places.setdefault(pair, len(places)) for pair in met)

    found, left = [], {wanted: pairs(wanted) for wanted in requests(offered)}
    while met := left[best := max(left, key=lambda wanted: left[wanted].bit_count())]:
        found.append(best)
        left = {wanted: some & ~met for wanted, some in left.items()}
    return found


def formula_for(wanted):
    return "y ~ x1 + " + ("s(x2, k=6)" if "s()" in wanted else "x2")


def fit_arguments(model, wanted):
    settings = {k: v for o in wanted for k, v in FIT.get(o, {}).items()}
    return settings | ({"starts": 2} if model == "PSARANN" else {})


def fit(model, method, wanted):
    arguments, data, w = model_arguments(model, wanted), data_for(wanted), w_for(wanted)
    built = getattr(snl, model).from_formula(formula_for(wanted), data, w, **arguments)
    settings = fit_arguments(model, wanted)
    return built.fit(**settings, **({"method": method} if method else {}))
