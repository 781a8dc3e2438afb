"""The coefficients that mean nothing one by one, which tables leave out."""

import numpy as np
import pandas as pd

from spatialnl.base.protocols import Tabulated, has_structure
from spatialnl.design.regressors import Regressors

#: A spline term with more columns than this is shown by its test alone.
_LONG_BASIS = 6


def basis_params(results: Tabulated) -> list[int]:
    """Their positions: those of X's long bases, of f, and of a smooth rho."""
    found = long_bases(results.model.regressors)
    if has_structure(results):
        found += results.model.lag_basis(results.estimate)
    if has_structure(results) and (rho_by := results.model.rho_by):
        smooth = [rho_by.terms[group[0]] for group in rho_by.penalties()]
        is_smooth = np.isin(rho_by.terms[1:], smooth)
        found += list(results.structure.rho_by_index[is_smooth])
    return found


def long_bases(regressors: Regressors) -> list[int]:
    """The columns of penalised terms and of long splines."""
    terms = pd.Series(regressors.terms, dtype=object)
    widths = terms.map(terms.value_counts()).to_numpy(int)
    blocks = [b for design in regressors.designs for b in design.blocks]
    splines = [
        p + b.term
        for b in blocks
        for p in ("", "W_")
        if any(f.is_spline for f in b.factors)
    ]
    smooths = terms[np.concatenate([[], *regressors.penalties()]).astype(int)]
    long = terms.isin(smooths) | (terms.isin(splines) & (widths > _LONG_BASIS))
    return np.flatnonzero(long).tolist()
