"""The model that a specification test takes as its null, and its variants."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spatialnl import thresholds
from spatialnl.diagnostics.null import (
    NullFit,
    OneRhoNull,
    SeveralTermsNull,
    independent_part,
)
from spatialnl.estimation.lag_data import LagData
from spatialnl.exceptions import InputError
from spatialnl.jacobian import Jacobian
from spatialnl.parts import combinations
from spatialnl.parts.dynamics import Timeline
from spatialnl.parts.errors import SpatialErrors
from spatialnl.parts.form import LagForm
from spatialnl.parts.gls import GLSTransform
from spatialnl.parts.structure import Structure
from spatialnl.utils.blas import thin_products
from spatialnl.utils.linalg import columns
from spatialnl.utils.types import Array, Sparse
from spatialnl.weights.matched import is_island


def other_terms(s: Structure, islands: bool = True) -> Array:
    """X for a fit's null: a constant, the tangents of g, and any control functions.

    With `islands`, any units without neighbours get a level of their own.
    """
    alone = is_island(s.process.w)
    return columns(
        np.ones(len(s.y)),
        s.trend.tangent()[0],
        s.controls,
        *([alone] if islands and alone.any() else []),
    )


def _null_errors(s: Structure, cov_type: str) -> SpatialErrors | None:
    """The form of the null's errors: spatial, if the fit or its covariance is so."""
    process = s.process
    if combinations.is_spatial_hac(cov_type) and not process.errors:
        return SpatialErrors(process.w, process.lag_terms.backend, 0.0, False)
    return process.errors


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with a linear lag, with all that is allowed for. `null` is its fit.

    Each method that starts with "with" returns another problem, whose fit waits until
    it is asked for. Those that change the errors, y or the lag's terms first make a
    dynamic problem static, by `with_exogenous_past`.
    """

    y: Array
    #: The regressors, which may be collinear.
    x: Array
    #: The back end for W.
    jacobian: Jacobian
    #: It gives the effects, and the form of any spatial errors.
    gls: GLSTransform
    #: Labels of the rows whose errors may be correlated, and a panel's periods.
    groups: Array | None = None
    periods: Array | None = None
    #: A fit's own clusters, a column for each grouping. They may cross the `groups`.
    clusters: Array | None = None
    #: Whether its tests allow for heteroskedasticity.
    robust: bool = False
    #: The lag's other terms, as in `LagForm`.
    modifiers: Array | None = None
    further: tuple[Sparse, ...] = ()
    timeline: Timeline | None = None
    #: A timeline whose time lags count as exogenous, in the place of `timeline`. The
    #: effects must sweep out the rows that have no last period in the sample.
    exogenous_past: Timeline | None = None
    #: The `null` of an earlier problem, if that is this one's too.
    known_null: NullFit | None = None

    @classmethod
    def of(
        cls, s: Structure, errors: SpatialErrors | None, robust: bool = False
    ) -> Problem:
        """The model with a linear lag, a fit's other terms, and the form of `errors`.

        It corrects for any effects, even if the fit did not.
        """
        current = s.lag_terms.current
        if current.terms and not (
            current.is_one_term or current.aggregated or s.sample.further
        ):
            raise InputError(
                "This needs a lag of one term, f(Wy), and the fit has more."
            )
        cells = s.sample.cells
        return cls(
            s.y,
            other_terms(s),
            s.process.jacobian,
            replace(s.gls.with_errors(errors), corrected=True),
            s.groups,
            periods=cells.period if cells and s.groups is cells.unit else None,
            clusters=s.clusters,
            robust=robust,
            modifiers=s.rho_by.matrix if s.rho_by else None,
            further=s.sample.further,
            timeline=s.dynamics.timeline if s.dynamics else None,
        )

    @classmethod
    def under(cls, s: Structure, cov_type: str) -> Problem:
        """The problem of a fit, with the errors that its `cov_type` allows for."""
        return cls.of(s, _null_errors(s, cov_type), combinations.is_sandwich(cov_type))

    def with_fields(self, **fields: Any) -> Problem:
        """With other values of some fields, and so without any `known_null`."""
        return replace(self, known_null=None, **fields)

    def with_regressors(self, extra: Array) -> Problem:
        """With more columns in X."""
        return self.with_fields(x=columns(self.x, extra))

    def with_exogenous_past(self, timeline: Timeline | None = None) -> Problem:
        """With the time lags of `timeline`, or any that it has, among the regressors.

        That makes it static, and so open to spatial errors and to another y, at the
        cost of Nickell bias.
        """
        if not (timeline := timeline or self.timeline):
            return self
        assert self.gls.effects is not None
        effects = self.gls.effects.sweeping_out(timeline.start.previous < 0)
        gls = replace(self.gls, effects=effects)
        return self.with_fields(gls=gls, timeline=None, exogenous_past=timeline)

    def with_errors(self, errors: SpatialErrors | None) -> Problem:
        """With another form of the errors."""
        if errors is self.gls.errors:
            return self
        static = self.with_exogenous_past()
        return static.with_fields(gls=static.gls.with_errors(errors))

    @property
    def spatial_errors(self) -> SpatialErrors:
        """The form of its spatial errors; or else autoregressive ones on W."""
        w = self.jacobian
        return self.gls.errors or SpatialErrors(w.matrix, w.name, 0.0, False)

    def with_unequal_variances(self) -> Problem:
        """With `robust`. That does not change the fit, so it is made now and shared."""
        return self if self.robust else replace(self, robust=True, known_null=self.null)

    def with_response(self, y: Array) -> Problem:
        """With another y."""
        return self.with_exogenous_past().with_fields(y=y)

    def with_modifiers(self, z: Array) -> Problem:
        """With a rho that also varies with the columns `z`."""
        own = np.ones(len(z)) if self.modifiers is None else self.modifiers
        return self.with_exogenous_past().with_fields(modifiers=columns(own, z))

    def with_further(self, w: Sparse) -> Problem:
        """With a lag on one more W."""
        return self.with_exogenous_past().with_fields(further=(*self.further, w))

    @property
    def form(self) -> LagForm:
        """The terms of its lag."""
        return LagForm(
            self.jacobian.matrix,
            modifiers=self.modifiers,
            further=self.further,
            timeline=self.timeline,
        )

    @property
    def has_one_rho(self) -> bool:
        """Whether its lag is rho Wy alone."""
        return self.form.is_one_rho

    @property
    def logdet_for_several(self) -> str:
        """The name of the back end for a sum of W.

        It is W's own, but large sparse factors are chosen afresh, since those of a sum
        may be far larger than W's.
        """
        exact = self.jacobian.name == "sparse"
        large = self.gls.n > thresholds.EXACT_ROWS
        return "auto" if exact and large else self.jacobian.name

    @property
    def exog(self) -> Array:
        """`x`, and the regressors of any `exogenous_past`."""
        past = self.exogenous_past
        return columns(self.x, past.regressors(self.y)) if past else self.x

    def data(self, form: LagForm) -> LagData:
        """What Newton steps need to fit a lag of that form here, with no penalty."""
        logdet = self.logdet_for_several if form.further else self.jacobian.name
        x = independent_part(self.exog, self.gls)
        return LagData(self.y, x, form, logdet, self.gls, smooth_f=False)

    @cached_property
    def null(self) -> NullFit:
        """The fit of this model."""
        if self.known_null:
            return self.known_null
        with thin_products(self.x.shape):
            if self.has_one_rho:
                return OneRhoNull.fit(self.y, self.exog, self.jacobian, self.gls)
            return SeveralTermsNull.fit(self.data(self.form))
