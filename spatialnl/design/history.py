"""What a panel's time lags read beyond the rows of its sample."""

from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False)
class History:
    """Saved results keep it."""

    #: One column, with every period that was given. It sets the calendar.
    periods: pd.DataFrame
    #: For each column that ``tlag()`` lags, its values beside their units and periods.
    sources: dict[Hashable, pd.DataFrame]
