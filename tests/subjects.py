"""Every public model, with clean data that it fits without complaint."""

import inspect
from dataclasses import dataclass
from functools import cache

import libpysal
import numpy as np
import pytest
from helpers import sample

import spatialnl as snl
from spatialnl.base.model import FormulaModel, SpatialModel
from spatialnl.latent.model import LatentModel

_PUBLIC = [
    value
    for value in map(snl.__dict__.get, snl.__all__)
    if inspect.isclass(value) and issubclass(value, FormulaModel)
]
#: Those of a continuous response. The others join a check through `also_latent`.
MODELS = [kind for kind in _PUBLIC if not issubclass(kind, LatentModel)]
LATENT_MODELS = [kind for kind in _PUBLIC if issubclass(kind, LatentModel)]
WEIGHTED_MODELS = [kind for kind in MODELS if issubclass(kind, SpatialModel)]
#: How each latent model sees the clean y: its response, and its own arguments.
_VIEWS = {
    snl.SpatialProbit: ("I(y > 2)", {}),
    snl.SpatialTobit: ("np.maximum(y, 0)", {}),
    snl.SpatialPoisson: ("np.round(np.exp(y / 2))", {}),
    snl.SpatialBinomial: ("np.round(20 / (1 + np.exp(1 - y / 2)))", {"trials": 20}),
}
SIDE = 12
#: One model for each way to read data, and one whose lag bends.
_QUICK = snl.SAR, snl.NonlinearSAR, snl.GWR, snl.SpatialPoisson


def case_of(kind, *values):
    """A case in a sweep over the models. The quick tests run those of `_QUICK`."""
    marks = [] if kind in _QUICK else [pytest.mark.slow]
    name = "-".join([kind.__name__, *map(str, values)])
    return pytest.param(kind, *values, id=name, marks=marks)


def grid_weights(ids=None):
    """Row-standardised rook weights, with `ids` in place of 0..n-1."""
    w = libpysal.weights.lat2W(SIDE, SIDE)
    if ids is not None:
        neighbors = {ids[i]: [ids[j] for j in w.neighbors[i]] for i in range(w.n)}
        w = libpysal.weights.W(neighbors, id_order=list(ids))
    w.transform = "r"
    return w


@cache
def clean_data():
    def trend(d):
        return 1 + d.x1 + 3 * np.tanh(2 * d.x2) + (d.g == "b")

    data = sample(grid_weights().sparse, 0.4, trend, scale=0.3)
    east, north = np.divmod(np.arange(SIDE**2), SIDE)
    return data.assign(east=east + data.x1 / 9, north=north + data.x2 / 9)


@dataclass(frozen=True)
class Subject:
    """A model class, and how to fit it to the clean data or a variant."""

    kind: type
    formula: str = "y ~ x1 + x2 + g"

    @property
    def spatial(self):
        return issubclass(self.kind, SpatialModel | LatentModel)

    def arguments(self, w=None):
        if self.spatial:
            return {"w": grid_weights() if w is None else w}
        return {"coords": ["east", "north"], "bandwidth": 80}

    def model(self, data=None, w=None, formula=None, **options):
        data = clean_data() if data is None else data
        formula, arguments = formula or self.formula, self.arguments(w)
        if self.kind in LATENT_MODELS:
            response, own = _VIEWS[self.kind]
            formula, arguments = (
                formula.replace("y ~", f"{response} ~"),
                arguments | own,
            )
        return self.kind.from_formula(
            formula, data, eval_env=2, **(arguments | options)
        )

    def fit(self, *args, **options):
        return self.model(*args, **options).fit()

    @cache  # noqa: B019
    def clean(self):
        return self.fit()


def _also(*kinds):
    """A decorator that adds these to a test's `any_model` or `weighted_model`."""

    def decorate(test):
        name, usual = "weighted_model", WEIGHTED_MODELS
        if "any_model" in inspect.signature(test).parameters:
            name, usual = "any_model", MODELS
        cases = [case_of(kind) for kind in [*usual, *kinds]]
        return pytest.mark.parametrize(name, cases, indirect=True)(test)

    return decorate


#: The families share all but how y is seen, so one stands for them where a check makes
#: fits of its own. The Poisson has both a sigma and quadrature.
also_latent = _also(snl.SpatialPoisson)
also_every_latent = _also(*LATENT_MODELS)


def in_turn(name, cases, kinds=(*MODELS, snl.SpatialPoisson)):
    """A decorator for cases that code common to all models deals with.

    SAR, GWR and the Poisson, which each read data their own way, get every case. The
    other models get one each, in turn.
    """
    cases, readers = list(cases), (snl.SAR, snl.GWR, snl.SpatialPoisson)
    pairs = [
        case_of(kind, case)
        for turn, kind in enumerate(kinds)
        for case in (cases if kind in readers else [cases[turn % len(cases)]])
    ]
    return pytest.mark.parametrize(["any_model", name], pairs, indirect=["any_model"])
