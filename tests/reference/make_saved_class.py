"""Save a model class of the user's, whose code names our classes by their modules.

Run on the commit f0bbc7c, as make_released.py is. Use NumPy 2 and cloudpickle 2.2,
whose file opens under both the oldest and the newest dependencies.
"""

import doctest
from pathlib import Path

here = Path(__file__).parent
page = (here.parents[1] / "docs" / "architecture.rst").read_text()
for example in doctest.DocTestParser().get_examples(page):
    exec(example.source)
    if "res" in globals():
        break
del globals()["__file__"]  # The class would take this path into the file.
globals()["res"].save(here / "saved_v3_own_class.pickle")
