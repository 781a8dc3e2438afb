"""The methods of a fit that predict."""

import pandas as pd

from spatialnl.base.structural import StructuralResults
from spatialnl.effects import prediction
from spatialnl.utils.arguments import unnamed
from spatialnl.utils.types import (
    Align,
    Array,
    FrameLike,
    Values,
    WeightsLike,
)


@unnamed
class Predictions(StructuralResults):
    """Predictions and counterfactuals."""

    def predict(
        self,
        exog: Values = None,
        w: WeightsLike = None,
        kind: str = "reduced",
        *,
        w_error: WeightsLike = None,
        align: Align = None,
    ) -> pd.Series:
        """Predict y, for the units of the fit or for others.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New values. Without `w` they must be for the units of the fit, unless
            the prediction does not involve W.
        w : W, Graph, sparse matrix or array, optional
            Weights for the rows of `exog`. For "blup", weights for the observed
            and the new units together.
        kind : {"reduced", "trend", "signal", "blup"}
            The equilibrium at zero error; g(X) alone; the fit given the
            neighbours' observed y; or the best prediction of new units among the
            observed ones. For "blup", `exog` holds either the new units alone
            (last in `w`, if it has no ids) or all of them.
        w_error : optional
            New weights for the errors, if the fit had its own.
        align : str, optional
            How to match `w` to `exog`, as for the models.

        Returns
        -------
        Series
            With the index of `exog`.

        Examples
        --------
        >>> sar.predict(kind="signal").round(6).equals(sar.fittedvalues.round(6))
        True
        """
        return prediction.predict(self.structure, exog, w, kind, w_error, align)

    def counterfactual(
        self, new_data: FrameLike, *, errors: str = "observed"
    ) -> pd.Series:
        """The equilibrium change in y if the data were `new_data`.

        Parameters
        ----------
        new_data : DataFrame
            The units of the fit, with some values changed.
        errors : {"observed", "zero"}
            Whether each unit keeps its estimated error. It matters only for a
            nonlinear lag; "zero" gives the difference of two ``predict`` calls.

        Examples
        --------
        >>> richer = columbus.data.copy()
        >>> richer.loc[10, "INC"] *= 2
        >>> int(sar.counterfactual(richer).idxmin())
        10
        """
        return prediction.counterfactual(self.structure, new_data, errors)

    def _held_out(self, test: Array) -> tuple[Array, bool]:
        """Predictions for the rows in a mask, and whether the refit warned."""
        sample, rows = self.model.sample.without(test)
        model = type(self.model)(sample, **self.model.options)
        estimate = model._estimate_like(self.estimate, rows)
        refit = model.structure(model.endog, estimate)
        return prediction.held_out(refit, self.structure, test), bool(estimate.problems)
