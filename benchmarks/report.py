"""Write the tables that the docs include."""

from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"
WORK = Path(__file__).resolve().parent / "work"


def write_table(name, frame):
    """A frame of text as docs/tables/NAME.csv."""
    (DOCS / "tables").mkdir(exist_ok=True)
    frame.fillna("").to_csv(DOCS / "tables" / f"{name}.csv", index=False)
    print(f"\n{name}\n{frame.fillna('').to_string(index=False)}")
