"""The arguments of ``fit`` that all models share, and the dependence they ask for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.design.sample import Sample
from spatialnl.estimation.conley import Overlap
from spatialnl.estimation.dependence import Clusters, Dependence
from spatialnl.exceptions import InputError
from spatialnl.jacobian import get_jacobian
from spatialnl.parts.combinations import COVARIANCES
from spatialnl.parts.filters import Filter
from spatialnl.utils.arguments import check_choice, examples, suggestion
from spatialnl.utils.types import Array, Options

_KEYS = {"cluster": ["groups"], "conley": []}


@dataclass(frozen=True)
class Settings:
    """As an estimate's `options` keep them. `cov_kwds` holds plain arrays."""

    logdet: str = "auto"
    cov_type: str = "nonrobust"
    cov_kwds: Options | None = None
    bias_correction: bool = True

    @classmethod
    def of(cls, options: Options) -> "Settings":
        """From among other options."""
        return cls(**{k: v for k, v in options.items() if k in cls.__annotations__})

    @property
    def sandwich(self) -> bool:
        """Whether the covariance allows for unequal variances."""
        return COVARIANCES.get(self.cov_type, "information") != "information"

    def dependence(self, sample: Sample, noise: Filter, size: int) -> Dependence:
        """What the sandwich allows for, in a model of `size` coefficients."""
        given = self.cov_kwds or {}
        if self.cov_type == "conley":
            assert sample.weights is not None
            jacobian = get_jacobian(sample.weights.matrix, self.logdet)
            return Overlap(noise, jacobian, sample.cells.unit if sample.cells else None)
        if "groups" in given:
            return Clusters(noise, given["groups"], given["names"], size)
        return Dependence(noise)


def for_refits(options: Options) -> Options:
    """A fit's options with the least covariance that leaves the estimates the same."""
    if not Settings.of(options).sandwich:
        return options
    return options | {"cov_type": "robust", "cov_kwds": None}


def as_given(kept: Options | None) -> Options:
    """`cov_kwds` as a fit would take them again."""
    if kept and "groups" in kept:
        return {"groups": kept["groups"].squeeze().copy()}
    return {}


def read_cov_kwds(sample: Sample, cov_type: str, given: Any) -> Options | None:
    """The user's `cov_kwds`, with columns looked up for the rows used."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"cov_kwds must be a dict; got {given!r:.60}.")
    given = dict(given or {})
    if given and cov_type not in _KEYS:
        raise InputError(
            f'cov_kwds goes with cov_type="cluster" or "conley"; got {cov_type!r}.'
        )
    for key in given:
        check_choice(f"A key of cov_kwds for {cov_type!r}", key, _KEYS[cov_type])
    by_unit = sample.effects and sample.effects.by_unit
    # Demeaning a short series correlates its residuals, which spoils a plain sandwich.
    if cov_type == "cluster" or (by_unit and COVARIANCES[cov_type] == "robust"):
        return _read_groups(sample, given.get("groups"))
    return None


def _read_groups(sample: Sample, groups: Any) -> Options:
    if groups is None and not sample.layout.panel:
        raise InputError(
            'cov_type="cluster" needs cov_kwds={"groups": ...}, with the name of a '
            "column or a label for each row."
        )
    groups = (
        sample.layout.panel[0] if groups is None and sample.layout.panel else groups
    )
    table = columns_for(sample, groups, "groups")
    if not 1 <= table.shape[1] <= 2:
        raise InputError(f"groups must be one or two groupings; got {table.shape[1]}.")
    codes = np.column_stack([pd.factorize(column)[0] for _, column in table.items()])
    if (gaps := (codes < 0).any(axis=1)).any():
        raise InputError(
            f"groups is missing at index {examples(sample.frame.index[gaps])}. Fill "
            "it, or leave those rows out with subset=."
        )
    if not codes.max(axis=0).all():
        raise InputError("groups puts every row in one cluster. Use a finer grouping.")
    names = [name if isinstance(name, str) else "group" for name in table.columns]
    return {"groups": codes, "names": names}


def columns_for(sample: Sample, given: Any, name: str) -> pd.DataFrame:
    """Values for the rows used: from names, or for those rows or all rows given."""
    if isinstance(given, list | tuple) and 0 < len(given) <= 2:
        return pd.concat([columns_for(sample, one, name) for one in given], axis=1)
    if pd.api.types.is_scalar(given):
        return pd.DataFrame({given: _named(sample, given, name)})
    table = pd.DataFrame(given if hasattr(given, "iloc") else np.asarray(given))
    rows: Array = sample.kept
    if len(table) == len(rows):
        rows = np.arange(len(rows))
    elif len(table) != len(sample.labels_given):
        raise InputError(
            f"{name} has {len(table)} rows, but the data has "
            f"{len(sample.labels_given)}. Give a value for each, or a column's name."
        )
    if hasattr(given, "iloc") and not table.index[rows].equals(sample.frame.index):
        raise InputError(f"{name} has another index than the data. Reindex it.")
    return table.iloc[rows].reset_index(drop=True)


def _named(sample: Sample, column: Any, name: str) -> Any:
    if column in sample.frame.columns:
        return sample.frame[column].array
    if column in sample.frame.index.names:
        return sample.frame.index.get_level_values(column).array
    if sample.given is not None and column in sample.given.columns:
        return sample.given[column].array[sample.kept]
    if sample.given is None:
        raise InputError(
            f"A loaded model has only the columns that it uses, and {column!r} is not "
            f"one. Pass its values as {name}."
        )
    raise InputError(
        f"{name} names {column!r}, which is not a column of the data."
        f"{suggestion(column, sample.given.columns)}"
    )
