"""What the latent models do not take of the others' arguments, and why."""

import pandas as pd

from spatialnl.base.arguments import Shared
from spatialnl.design.effects.layout import Layout, prefer_columns, read_layout
from spatialnl.exceptions import CombinationError
from spatialnl.parts.combinations import COVARIANCES
from spatialnl.parts.reasons import not_built
from spatialnl.utils.arguments import check_choice
from spatialnl.utils.types import Options

_SLOPES = (
    "Slopes and loadings for each group cannot be swept out of a latent model, and "
    "estimates of them bias all the others: the incidental parameters problem. For a "
    "few large groups, put C(group):x in the formula."
)
_SEVERAL_TERMS = not_built(
    "the score and the information of expectation propagation in several spatial "
    "coefficients, which are derived for one"
)
_LAG_AND_ERRORS = not_built(
    "expectation propagation with two spatial coefficients, on a precision matrix that "
    "links neighbours of the fourth order"
)
_RANDOM = not_built(
    "the units' effects among the latent variables, and the score of their variance"
)
#: Each argument of `Shared` that is refused, with the reason.
_REFUSED = {
    "factors": _SLOPES,
    "dynamic": "Last period's z is not seen. For a continuous y, fit SAR.",
    "weights": "The latent errors have one variance. Counts take exposure= or trials=.",
    "endogenous": 'The likelihood takes X as exogenous. SAR by "2sls" has instruments.',
    "rho_by": f"{_SEVERAL_TERMS} For a continuous y, fit SAR.",
    "aggregate": "Under a nonlinear lag the latent z are not jointly normal, as "
    "expectation propagation needs them to be. For a continuous y, fit SAR.",
    "w_extra": f"{_SEVERAL_TERMS} For a continuous y, fit SAR.",
    "w_error": f"A second W is for errors beside a lag. {_LAG_AND_ERRORS} For errors "
    "alone on those weights, pass them as w=.",
}


def read_options(model: str, lag: bool, shared: Options) -> tuple[Shared, Layout]:
    """Return the `shared` arguments and the layout of the rows, or refuse some.

    `model` is the class's name, for the messages.
    """
    given = Shared(**shared)
    for name, reason in _REFUSED.items():
        value = getattr(given, name)
        if value is not None and value is not False:
            raise CombinationError(f"{model} does not combine with {name}=. {reason}")
    if isinstance(given.effects, str) and given.effects == "random":
        raise CombinationError(
            f'{model} does not combine with effects="random". {_RANDOM} Pool the '
            'periods with effects=None, and fit with cov_type="cluster".'
        )
    check_choice("lag", lag, [True, False])
    check_choice("spatial_errors", given.spatial_errors, [None, True, False])
    if lag and given.spatial_errors:
        raise CombinationError(
            f"{model} has a lag or spatial errors, and not both. {_LAG_AND_ERRORS} "
            "For the errors alone, pass lag=False, spatial_errors=True."
        )
    check_choice("missing", given.missing, ["drop", "raise", "none"])
    # Unit effects need a long panel, so by default the periods are pooled.
    is_default = isinstance(given.effects, str) and given.effects == "auto"
    effects = None if is_default else given.effects
    return given, read_layout(given.panel, effects, given.absorb)


def refuse_slopes(model: str, layout: Layout, columns: pd.Index) -> None:
    """Refuse slopes for the levels, as in "state[year]", unless that names a column."""
    if prefer_columns(layout, columns).slopes:
        raise CombinationError(
            f"{model} does not combine with slopes in absorb=. {_SLOPES}"
        )


def check_covariance(model: str, cov_type: str) -> None:
    """Refuse any covariance but the inverse of the information, and the clustered."""
    check_choice("cov_type", cov_type, COVARIANCES)
    if cov_type not in ("nonrobust", "cluster"):
        raise CombinationError(
            f"{model} does not combine with cov_type={cov_type!r}. Heteroskedasticity "
            "biases a latent model's estimates, and no standard error removes that "
            'bias. For errors that are correlated in groups, use cov_type="cluster".'
        )
