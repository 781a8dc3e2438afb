"""Refuse regressors that predict some responses perfectly.

The estimates do not exist if a direction d has side_i x_i'd >= 0 in every row, with
x_i'd = 0 where the response is at neither extreme (Albert and Anderson, "On the
existence of maximum likelihood estimates in logistic regression models"). That is a
linear program.
"""

import numpy as np
from scipy import linalg, optimize

from spatialnl.design.regressors import refuse_collinear
from spatialnl.exceptions import InputError
from spatialnl.utils.arguments import examples
from spatialnl.utils.linalg import independent_columns, r_factor, solve_upper
from spatialnl.utils.types import Array

#: If so many rows show no separation there is none, and the rest need no program.
_GLANCE = 500


def _direction(x: Array, side: Array) -> Array | None:
    """A d that separates, for an `x` of full rank."""
    axes = solve_upper(r_factor(x), np.eye(x.shape[1]))
    if not side.all():
        _, sizes, vectors = linalg.svd(r_factor(x[side == 0] @ axes))
        axes = axes @ vectors[sizes < 1e-9].T
    if not axes.size or not side.any():
        return None
    margins = (side[:, None] * x @ axes)[side != 0] * np.sqrt(len(x))
    best = optimize.linprog(
        -margins.sum(axis=0), -margins, np.zeros(len(margins)), bounds=(-1, 1)
    )
    return axes @ best.x if best.success and best.fun < -1e-4 else None


def _separates(x: Array, side: Array) -> bool:
    step = len(x) // _GLANCE + 1
    glance = step > 1 and independent_columns(r_factor(x[::step])).all()
    if glance and _direction(x[::step], side[::step]) is None:
        return False
    return _direction(x, side) is not None


def require_overlap(x: Array, side: Array, names: list[str], response: str) -> None:
    """`x` has the unpenalised columns, at the rows whose response was observed."""
    if not x.size:
        return
    r = r_factor(x)
    if (dependent := np.flatnonzero(~independent_columns(r))).size:
        try:
            refuse_collinear(r, names, dependent[0])
        except InputError as error:
            raise InputError(f"Where {response} is observed: {error}") from None
    if not _separates(x, side):
        return
    # Leave out each column that the separation can do without.
    needed, varies = np.ones(len(names), bool), np.ptp(x, axis=0) > 0
    for j in np.flatnonzero(varies)[::-1]:
        needed[j] = False
        needed[j] = not (needed.any() and _separates(x[:, needed], side))
    culprits = [names[j] for j in np.flatnonzero(needed & varies)] or names
    raise InputError(
        f"There is separation: {examples(culprits)} predicts {response} perfectly in "
        "some rows, so a coefficient would be infinite. Remove that term, or merge "
        "the categories in which the response never varies."
    )
