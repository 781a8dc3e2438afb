"""Run the examples of a plot directive as doctests, with pytest's settings.

Sphinx must run these examples to draw them. So pytest leaves it each page that has no
others, and no such page is run twice.
"""

import doctest
import pkgutil
import re
import tomllib
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[2]
PYTEST = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["pytest"]
_PLOT = re.compile(r"^\.\. plot::\n(?:   .*\n|\n)*", re.MULTILINE)


def is_left_to_sphinx(page):
    """Whether the page has plots, and no examples outside them."""
    rest, plots = _PLOT.subn("", page.read_text(encoding="utf-8"))
    return plots > 0 and ">>>" not in rest


def _filter_warnings_as_pytest():
    for entry in PYTEST["ini_options"]["filterwarnings"]:
        action, message, name, module, *_ = *entry.split(":"), "", ""
        path = name if "." in name else f"builtins.{name or 'Warning'}"
        warnings.filterwarnings(action, message, pkgutil.resolve_name(path), module)


def check(text, page, line, names):
    """Run the examples among `names`. Raise if one prints other than it shows."""
    flags = PYTEST["ini_options"]["doctest_optionflags"]
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=sum(getattr(doctest, flag) for flag in flags)
    )
    test, report = doctest.DocTestParser().get_doctest(text, {}, page, page, line), []
    # The next plot of the page needs the names that this one defines.
    test.globs = names
    with warnings.catch_warnings():
        _filter_warnings_as_pytest()
        failed = runner.run(test, out=report.append, clear_globs=False).failed
    if failed:
        raise AssertionError("".join(report))
