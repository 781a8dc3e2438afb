"""Write the tables that the docs include."""

from pathlib import Path

import pandas as pd

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
WORK = ROOT / "benchmarks" / "work"


def write_table(name, frame, keys=()):
    """Print a frame of text, and write it as docs/tables/NAME.csv.

    The targets are for developers: the file has no "needed" column and no bold misses.
    Given the columns `keys` that name a row, rows that it lacks stay as they were.
    """
    path, frame = DOCS / "tables" / f"{name}.csv", frame.fillna("").astype(str)
    if frame.empty:
        return
    print(f"\n{name}\n{frame.to_string(index=False)}")
    frame = frame.drop(columns="needed", errors="ignore").replace(
        r"\*\*", "", regex=True
    )
    if (keys := [key for key in keys if key in frame]) and path.exists():
        both = pd.concat([pd.read_csv(path, dtype=str, keep_default_na=False), frame])
        frame = both.groupby(keys, sort=False, as_index=False).last()[list(both)]
    path.parent.mkdir(exist_ok=True)
    frame.to_csv(path, index=False)
