"""The results of PSARANN: its test, and plots against the fitted density."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from spatialnl.base.estimate import Estimate
from spatialnl.base.protocols import AnyModel
from spatialnl.diagnostics.hypothesis import HypothesisTest
from spatialnl.graphics import curves
from spatialnl.parts.densities import make_density
from spatialnl.results.spatial import SpatialResults
from spatialnl.utils.types import Array, Axes, Figure


@dataclass(frozen=True, eq=False)
class NetworkDetails:
    """What a fit of a network keeps."""

    #: The t's degrees of freedom.
    df: float | None
    #: Log sigma and log(df - 2) as the search has them, to start a refit.
    tail: Array
    selection: pd.DataFrame | None = None
    decay: float = 0.0


class PSARANNResults(SpatialResults):
    """The results of :class:`PSARANN`; see :class:`SpatialResults` for the rest.

    Attributes
    ----------
    dist : str
    df : float or None
        The t's degrees of freedom, as given or estimated.
    neurons : int
    decay : float
        The precision of the prior on the standardised weights; 0 if there is none.

    Examples
    --------
    >>> model = snl.PSARANN.from_formula("CMEDV ~ RM + LSTAT", *boston, dist="t")
    >>> 2 < model.fit().df < 6
    True
    """

    def __init__(self, model: AnyModel, estimate: Estimate) -> None:
        super().__init__(model, estimate)
        self.dist, self.df = model.options["dist"], estimate.details.df
        self.neurons = model.options["neurons"]
        self.decay = estimate.details.decay

    @property
    def selection(self) -> pd.DataFrame:
        """After ``select_neurons``, the fit of each number of neurons tried."""
        if self.estimate.details.selection is None:
            raise AttributeError("Only the result of select_neurons() has a selection.")
        return self.estimate.details.selection.copy()

    def _facts(self) -> dict[str, object]:
        errors = self.dist if self.df is None else f"t({self.df:.3g})"
        return {"Neurons": self.neurons, "Errors": errors}

    def neuron_test(self) -> HypothesisTest:
        """Test the linear SAR, with the same density, against one with neurons.

        It is a score test, which holds its size where the likelihood ratio does
        not: without a neuron, the hidden weights are not identified.

        Examples
        --------
        >>> res = snl.PSARANN.from_formula("CMEDV ~ RM", *boston, neurons=0).fit()
        >>> res.neuron_test().pvalue < 0.01
        True
        """
        return self.model.neuron_score_test(
            self.estimate.options, self.structure.groups
        )

    def _standardized(self) -> tuple[Array, Any, str]:
        density = make_density(self.dist, self.df).frozen()
        name = str(self._facts()["Errors"])
        return self.resid_pearson.to_numpy(), density, name

    def plot_residuals(self, ax: Axes = None) -> Figure:
        """Plot a histogram of the residuals against the fitted density.

        Examples
        --------
        >>> res = snl.PSARANN.from_formula("CMEDV ~ RM", *boston, neurons=0).fit()
        >>> figure = res.plot_residuals()
        """
        return curves.plot_histogram(*self._standardized(), ax)

    def plot_qq(self, ax: Axes = None) -> Figure:
        """Plot the residuals' quantiles against those of the fitted density.

        Examples
        --------
        >>> res = snl.PSARANN.from_formula("CMEDV ~ RM", *boston, neurons=0).fit()
        >>> figure = res.plot_qq()
        """
        return curves.plot_quantiles(*self._standardized(), ax)
