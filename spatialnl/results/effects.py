"""A fit's fixed or random effects."""

from collections.abc import Hashable

import pandas as pd

from spatialnl.base.protocols import Results


def fixed_effects(self: Results) -> pd.Series | dict[Hashable, pd.Series]:
    """The estimated effects by level; for several categories, a dict of those.

    They stand in the equation beside g, before any feedback. The first category
    holds the level, and each of the others averages zero over the rows.
    """
    if not self.model.sample.fixed_effects:
        mend = "Fit with panel= or absorb="
        mend = "Use random_effects" if self.model.sample.effects else mend
        raise AttributeError(f"This fit has no fixed effects. {mend}.")
    effects, values = self.model.sample.effects, self.structure.effects
    assert effects is not None and values is not None
    found = effects.labelled(values)
    return found if len(found) > 1 else next(iter(found.values()))


def random_effects(self: Results) -> pd.Series:
    """The best linear prediction of each unit's effect."""
    _variance_ratio(self)
    effects = self.model.sample.effects
    assert effects is not None
    units = effects.levels[0]
    return pd.Series(self.structure.effects, units, name="effect", copy=True)


def effects_variance(self: Results) -> float:
    """The variance of random effects."""
    return float(_variance_ratio(self) * self.scale)


def _variance_ratio(results: Results) -> float:
    """That of random effects to the innovations; an AttributeError without any."""
    if results.estimate.variance_ratio is None:
        raise AttributeError('Only a fit with effects="random" has random effects.')
    return results.estimate.variance_ratio
