"""The results of YatchewSAR."""

from dataclasses import dataclass

from spatialnl.diagnostics.hypothesis import HypothesisTest, first_stage_test
from spatialnl.report.tables import Table
from spatialnl.results.spatial import SpatialResults
from spatialnl.results.summary import lag_table
from spatialnl.utils.types import Array


@dataclass(frozen=True, eq=False)
class YatchewDetails:
    """What a fit by differencing keeps."""

    knots: Array
    order: int
    first_stage: dict[str, float] | None
    lag_edf: float
    bandwidth: float | None
    #: What f, g and the control leave of y.
    noise: Array


class YatchewResults(SpatialResults):
    """The results of :class:`YatchewSAR`; see :class:`SpatialResults` for the rest.

    The z test of ``params["control"]`` is the test that Wy is exogenous. `resid` is
    y - f(Wy) - X b, which keeps the part that the control explains.

    Examples
    --------
    >>> model = snl.YatchewSAR.from_formula("CMEDV ~ RM + LSTAT", *boston)
    >>> model.fit().first_stage.statistic > 10
    True
    """

    @property
    def order(self) -> int:
        """The order of differencing that was used."""
        return self.estimate.details.order

    @property
    def first_stage(self) -> HypothesisTest | None:
        """The F test of the instruments, if there is a control function."""
        return first_stage_test(
            self.estimate.details.first_stage, *self.model.instrumented_names[-1:]
        )

    @property
    def lag_edf(self) -> float:
        """The effective degrees of freedom of f; 2 is a straight line."""
        return self.estimate.details.lag_edf

    @property
    def bandwidth(self) -> float | None:
        """The kernel's standard deviation, with ``smoother="kernel"``."""
        return self.estimate.details.bandwidth

    def _facts(self) -> dict[str, object]:
        facts = {"Order": self.order, "Smoother": self.estimate.options["smoother"]}
        facts["Df of f"] = f"{self.lag_edf:.2f}"
        if test := self.first_stage:
            facts["First-stage F"] = f"{test.statistic:.4g}"
        return facts

    def _leading_tables(self, alpha: float) -> list[Table]:
        return [lag_table(self, alpha)]

    def _linear_reference(self) -> tuple[float, str]:
        return self.model.linear_reference(self.estimate)

    def _lag_noise(self) -> Array:
        return self.estimate.details.noise
