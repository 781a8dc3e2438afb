"""Save a model class of the user's, whose code names our classes by their modules.

Run on the commit f0bbc7c, as make_released.py is.
"""

import doctest
from pathlib import Path

here = Path(__file__).parent
page = (here.parents[1] / "docs" / "architecture.rst").read_text()
for example in doctest.DocTestParser().get_examples(page):
    exec(example.source)
    if "res" in globals():
        break
globals()["res"].save(here / "saved_v3_own_class.pickle")
