"""Sphinx settings."""

import sys
from pathlib import Path

import spatialnl

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "spatialnl"
author = copyright = "the spatialnl developers"
release = spatialnl.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx-mathjax-offline",
    "sphinx_design",
    "sphinxcontrib.bibtex",
    "by_author",
    "checked_plots",
    "notebooks",
    "tick_grid",
]
bibtex_bibfiles = ["references.bib"]
bibtex_reference_style = "round_brackets"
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
html_theme_options = {
    "navbar_align": "left",
    "header_links_before_dropdown": 8,
    "secondary_sidebar_items": {"**": [], "methods": ["page-toc"]},
    "show_toc_level": 2,
}
html_sidebars = {
    page: [] for page in ["index", "methods", "references", "architecture"]
}
html_static_path = ["_static"]
html_css_files = ["tables.css"]
