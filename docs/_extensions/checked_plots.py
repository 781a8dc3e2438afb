"""A plot directive that fails if an example prints other than the page shows."""

import os

from docutils import nodes
from matplotlib.sphinxext.plot_directive import PlotDirective


class CheckedPlot(PlotDirective):
    """Shows the examples itself, and has Matplotlib draw the figures they open."""

    def run(self):
        text = "\n".join(self.content)
        if ">>>" not in text:
            return super().run()
        place = self.state.document["source"], self.content_offset
        self.content = [
            "import plot_examples",
            f"plot_examples.check({text!r}, *{place!r}, globals())",
        ]
        self.options["include-source"] = False
        return [nodes.doctest_block(text, text), *super().run()]


def setup(app):
    # pandas fits its tables to the terminal.
    os.environ["COLUMNS"] = "80"
    app.setup_extension("matplotlib.sphinxext.plot_directive")
    app.add_directive("plot", CheckedPlot, override=True)
    return {"parallel_read_safe": True}
