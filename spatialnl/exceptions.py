"""The errors and warnings that spatialnl raises."""

import os
import sys
import warnings

from statsmodels.tools import sm_exceptions


class InputError(ValueError):
    """The data, the weights or an argument cannot be used as given.

    Examples
    --------
    >>> snl.SAR.from_formula("CRIME ~ INC", columbus.data[:9], w=columbus.w)
    Traceback (most recent call last):
    spatialnl.exceptions.InputError: ...
    """


class SizeError(InputError, MemoryError):
    """The request would not fit in memory, and was refused before it began.

    Examples
    --------
    >>> data, w = snl.datasets.load_lucas()
    >>> snl.SAR.from_formula("price ~ age", data, w=w).fit(logdet="eigen")
    Traceback (most recent call last):
    spatialnl.exceptions.SizeError: ...
    """


class EquilibriumError(ValueError, RuntimeError):
    """No stable solution of y = f(Wy) + g(X) + error was found.

    Examples
    --------
    >>> snl.simulate(lambda u: 1 + u**2, columbus.w)
    Traceback (most recent call last):
    spatialnl.exceptions.EquilibriumError: ...
    """


class SpatialWarning(UserWarning):
    """Base of every warning. Those raised by a fit are repeated in its summary.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", snl.SpatialWarning)
    ...     res = snl.SAR.from_formula("CRIME ~ INC", columbus.data, columbus.w).fit()
    """


class DroppedWarning(SpatialWarning):
    """Rows or columns were left out of the model."""


class ConvergenceWarning(SpatialWarning, sm_exceptions.ConvergenceWarning):
    """An optimiser stopped before it reached an optimum."""


class BoundaryWarning(SpatialWarning):
    """An estimate lies on or beyond the edge of its admissible range."""


class WeakInstrumentWarning(SpatialWarning):
    """The instruments say little or nothing about Wy."""


class StabilityWarning(SpatialWarning):
    """The fitted lag has no stable equilibrium, or was held to one."""


class IdentificationWarning(SpatialWarning):
    """The data do not pin a parameter down, as with a dead or saturated neuron."""


class ExtrapolationWarning(SpatialWarning):
    """A spline was evaluated beyond the data it was fitted on."""


class AccuracyWarning(SpatialWarning):
    """A number is less exact, or means less, than usual."""


def warn(warning: SpatialWarning) -> None:
    """Issue `warning`, attributed to the first caller outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
