"""Every refusal of the table of combinations says why."""

import itertools

import pytest

import spatialnl as snl
from spatialnl.base.calls import Call
from spatialnl.parts import reasons
from spatialnl.parts.combinations import CHOICES, NEEDED_EFFECTS, SPELLING, TABLE

ASKED_FOR = [option for option, how in SPELLING.items() if how]
#: One argument cannot have two values.
EXCLUSIVE = [{"fixed", "random"}, {"t", "Laplace"}, {*CHOICES["covariance"]}]


def requests(method_is_known):
    """Up to three options, which is the most that any clash needs."""
    # The covariance is an argument of fit, as the method is.
    late = () if method_is_known else CHOICES["covariance"]
    options = [option for option in ASKED_FOR if option not in late]
    for size in 1, 2, 3:
        for wanted in map(frozenset, itertools.combinations(options, size)):
            if all(len(wanted & group) < 2 for group in EXCLUSIVE):
                yield wanted


def test_every_refusal_has_a_listed_reason():
    estimators = {(row.model, row.method) for row in TABLE if row.model != "SDEM"}
    unexplained, given = [], set()
    for model, method in estimators | {(model, None) for model, _ in estimators}:
        rows = [r for r in TABLE if r.model == model and method in (None, r.method)]
        for wanted in requests((model, method) in estimators):
            if not any(wanted <= row.options for row in rows):
                found = reasons.reasons_for(rows, wanted)
                given |= {reason.text for reason in found if reason}
                if not any(found) or (len(wanted) < 3 and not all(found)):
                    unexplained.append((model, method, sorted(wanted)))
    assert not unexplained
    assert given == {reason.text for reason in reasons.REASONS}
    assert not any(text.endswith(reasons.NOT_BUILT) for text in given)
    assert reasons.WHY_EFFECTS.keys() == NEEDED_EFFECTS.keys()


PANEL = {"panel": ("unit", "year")}
CONLEY, PERIODS = {"cov_type": "conley"}, {"cov_type": "driscoll-kraay"}


@pytest.mark.parametrize(
    "model, method, arguments, fit, why",
    [
        ("SAR", "ml", {}, CONLEY, "the likelihood of a lag is inconsistent"),
        ("SAC", "gmm", {}, CONLEY, "moments for lambda assume"),
        ("SAR", None, PANEL | {"effects": "random", "dynamic": True}, {}, "is part of"),
        ("SAR", None, PANEL | {"effects": None, "dynamic": True}, {}, "persistence"),
        ("SAR", "2sls", PANEL | {"dynamic": True}, {}, "Nickell"),
        ("SAR", "ml", {"endogenous": "x ~ z"}, {}, "takes the regressors as exogenous"),
        ("YatchewSAR", None, {"rho_by": "z"}, {}, "a function of Wy alone"),
        ("SEM", None, {"rho_by": "z"}, {}, "has no lag"),
        ("SEM", "2sls", {}, {}, "no equation for the errors' coefficient"),
        ("SEM", "mcmc", {}, {}, "not built. It would need a grid in lambda"),
        ("SAC", "mcmc", {}, {}, "not built. It would need a Markov chain"),
        ("SARMA", None, {"absorb": "region"}, {}, "not built.* changes with theta"),
        ("SAR", "mcmc", {}, {}, "SplineSAR is this model"),
        ("SLX", "mcmc", {}, {}, "those of least squares"),
        ("SLX", "gmm", {}, {}, 'those of "2sls"'),
        ("SARMA", "gmm", {}, {}, "moments for theta"),
        ("NonlinearSAR", "2sls", {}, {}, "each column of the spline"),
        ("SplineSAR", "gmm", {}, {}, "SAR takes the same"),
        ("SLX", "ml", PANEL | {"dynamic": True}, PERIODS, "tau inconsistent"),
        ("SplineSAR", "mcmc", PANEL | {"dynamic": True}, {}, "no posterior"),
    ],
)
def test_the_reason_comes_before_the_advice(model, method, arguments, fit, why):
    with pytest.raises(snl.CombinationError, match=f"{why}.* The nearest that works"):
        Call(model, "y ~ x", arguments, method, fit).check()
