"""A fit with weights as f, g and the errors, for the methods built on them."""

from functools import cached_property

import pandas as pd

from spatialnl.base.coefficients import CoefficientResults
from spatialnl.exceptions import InputError
from spatialnl.parts.errors import SpatialErrors
from spatialnl.parts.structure import Structure


class StructuralResults(CoefficientResults):
    """Results that have a `structure`."""

    #: The density of the innovations, and its degrees of freedom.
    dist: str = "normal"
    df: float | None = None

    @cached_property
    def structure(self) -> Structure:
        """f, g and the errors, as the shared routines take them."""
        return self.model.structure(self.model.endog, self.estimate)

    @cached_property
    def resid(self) -> pd.Series:  # type: ignore[override]
        """The estimated innovations."""
        return pd.Series(self.structure.innovations, self.model.index, name="resid")

    @property
    def logdet(self) -> str | None:
        """The back end that gave the log-determinant, if the fit needed one."""
        return ", ".join(dict.fromkeys(self.estimate.backends.values())) or None

    @property
    def rho_bounds(self) -> tuple[float, float]:
        """The range of rho that W's spectrum allows."""
        spectrum = self.structure.process.jacobian.spectrum
        return spectrum.lower_bound, spectrum.upper_bound

    def _require_lag(self, what: str) -> Structure:
        if not self.structure.lag.index.size:
            raise InputError(
                f"{type(self.model).__name__} has no lag of y, so {what} does not "
                "apply. Fit SAR, SDM or another model with a lag."
            )
        return self.structure

    @property
    def _null_errors(self) -> SpatialErrors | None:
        """The form of the errors in the linear model that the tests draw from."""
        process = self.structure.process
        if self.cov_type == "conley" and not process.errors:
            return SpatialErrors(process.w, process.backend, 0.0, False)
        return process.errors
