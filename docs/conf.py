"""Sphinx settings."""

from pathlib import Path

import pandas as pd

import spatialnl
from spatialnl.parts import combinations

project = "spatialnl"
author = copyright = "the spatialnl developers"
release = spatialnl.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "sphinx-mathjax-offline",
]
exclude_patterns = ["_build"]
default_role = "code"
templates_path = ["_templates"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
plot_include_source = True
plot_html_show_source_link = plot_html_show_formats = False
plot_formats = [("png", 90)]
html_theme = "pydata_sphinx_theme"
html_title = project
html_show_sourcelink = False
html_theme_options = {"navbar_align": "left", "secondary_sidebar_items": []}
html_sidebars = {"index": [], "architecture": []}
html_static_path = ["_static"]
html_css_files = ["tables.css"]


def write_combinations(app):
    """The manual's table of what combines is the code's own."""
    folder = Path(app.srcdir) / "generated"
    folder.mkdir(exist_ok=True)
    table = pd.DataFrame(combinations.listing())
    table.to_csv(folder / "combinations.csv", index=False)


def setup(app):
    app.connect("builder-inited", write_combinations)
