"""The results of NonlinearSAR."""

from spatialnl.report.tables import Table
from spatialnl.results.spatial import SpatialResults
from spatialnl.results.summary import lag_table


class NonlinearResults(SpatialResults):
    """The results of :class:`NonlinearSAR`; see :class:`SpatialResults` for the rest.

    The level of f cannot be told from the intercept, so the band of
    ``lag_function`` is that of f plus the mean of g. Its bands are centred on a less
    smoothed fit, so that they hold where weak nonlinearity was shrunk away.

    Examples
    --------
    >>> res = snl.NonlinearSAR.from_formula("CRIME ~ INC + HOVAL", *columbus).fit()
    >>> res.constrained
    False
    """

    @property
    def lag_edf(self) -> float:
        """The effective degrees of freedom of f; 1 is the linear SAR."""
        assert self.estimate.smoothing is not None
        return float(self.estimate.smoothing.edf[self.estimate.details.basis].sum())

    @property
    def _shares_level(self) -> bool:
        return self.estimate.details.level

    @property
    def constrained(self) -> bool:
        """Whether the slope of f was held back to keep the equilibrium stable."""
        return self.estimate.details.constrained

    def _facts(self) -> dict[str, object]:
        binds = "binds" if self.constrained else "slack"
        return {"Df of f": f"{self.lag_edf:.2f}", "Stability constraint": binds}

    def _leading_tables(self, alpha: float) -> list[Table]:
        return [lag_table(self, alpha)]
