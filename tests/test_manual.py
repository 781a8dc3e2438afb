"""What the manual generates, and the sources that it and the docstrings cite."""

import doctest
import inspect
import re
import warnings
from pathlib import Path

import nbformat
import notebooks
import plot_examples
import pytest
import tick_grid
from pybtex.database import parse_file

import spatialnl as snl
from spatialnl.parts.combinations import CHOICES, LATENT_TABLE, TABLE

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
ENTRIES = parse_file(DOCS / "references.bib").entries
MODELS = [name for name in snl.__all__ if hasattr(getattr(snl, name), "from_formula")]


def in_words(entry):
    *others, last = (
        " ".join([*person.prelast_names, *person.last_names])
        for person in entry.persons["author"]
    )
    names = f"{', '.join(others)} and {last}" if others else last
    text = f'{names} ({entry.fields["year"]}), "{entry.fields["title"]}".'
    return re.sub("[{}]", "", text)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_cites_the_bibliography(name):
    doc = inspect.getdoc(getattr(snl, name))
    section = doc.split("References\n----------")[1].split("\n\nExamples")[0]
    cited = {" ".join(item.split()) for item in section.split("\n- ")[1:]}
    assert cited
    assert cited <= {in_words(entry) for entry in ENTRIES.values()}


def test_the_pages_cite_the_whole_bibliography():
    text = "".join(page.read_text(encoding="utf-8") for page in DOCS.rglob("*.rst"))
    cited = ",".join(re.findall(r":cite:\w+:`([^`]+)`", text)).split(",")
    assert set(cited) == set(ENTRIES)


def test_the_citation_file_has_this_version():
    assert f"\nversion: {snl.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize("page", notebooks.PAGES, ids=lambda page: page.stem)
def test_a_notebook_has_the_code_of_its_page_and_no_markup(page):
    book = notebooks.notebook(page)
    nbformat.validate(book)
    code, text = (
        "".join(cell.source + "\n" for cell in book.cells if cell.cell_type == kind)
        for kind in ("code", "markdown")
    )
    examples = doctest.DocTestParser().get_examples(page.read_text(encoding="utf-8"))
    assert code == "".join(example.source for example in examples)
    assert not re.search(r"``|:\w+:`|^\s*\.\. |^\s*:\w+:", text, re.MULTILINE)


def test_the_grid_has_every_option_that_is_not_a_default():
    offered = set().union(*(row.offered for row in [*TABLE, *LATENT_TABLE]))
    defaults = {next(iter(choice)) for choice in CHOICES.values()}
    assert offered - defaults == set(tick_grid.COLUMNS)


def test_the_grid_has_every_model_with_a_w():
    grid = tick_grid.grid()
    assert {row.model for row in TABLE} <= set(", ".join(grid["Model"]).split(", "))
    yatchew = grid.set_index("Model").loc["YatchewSAR"]
    assert (yatchew["conley"], yatchew["spatial errors"]) == (tick_grid.OFFERED, "")


def test_a_plots_examples_are_checked_and_keep_their_names():
    names = {}
    plot_examples.check(">>> x = 2\n>>> [x, 3, 4]\n[2, ...]", "page", 0, names)
    with pytest.raises(AssertionError, match=r"Expected:\s+3\s+Got:\s+2"):
        plot_examples.check(">>> x\n3", "page", 0, names)


@pytest.mark.filterwarnings("ignore")
def test_a_plot_fails_on_a_warning_of_ours():
    names = {"warn": warnings.warn, "snl": snl}
    with pytest.raises(AssertionError, match="DataWarning: odd"):
        plot_examples.check(">>> warn(snl.DataWarning('odd'))", "page", 0, names)


@pytest.mark.parametrize("after, left", [("Text.", True), (">>> 2\n2", False)])
def test_pytest_keeps_a_page_with_examples_outside_its_plots(tmp_path, after, left):
    page = tmp_path / "page.rst"
    page.write_text(f".. plot::\n\n   >>> 1\n   1\n\n{after}\n")
    assert plot_examples.is_left_to_sphinx(page) == left
