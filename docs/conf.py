"""Sphinx settings."""

import spatialnl

project = "spatialnl"
author = copyright = "the spatialnl developers"
release = spatialnl.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
]
exclude_patterns = ["_build"]
default_role = "code"
templates_path = ["_templates"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
plot_include_source = True
plot_html_show_source_link = plot_html_show_formats = False
plot_formats = [("png", 90)]
html_theme = "alabaster"
html_theme_options = {"page_width": "1180px", "description": "Nonlinear spatial models"}
html_static_path = ["_static"]
html_css_files = ["tables.css"]
