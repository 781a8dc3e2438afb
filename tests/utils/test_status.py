"""A long call says what it is doing in a terminal, and nothing anywhere else."""

import inspect
import io
import pickle
import sys
import threading

import pytest

import spatialnl as snl
from spatialnl.jacobian.core.compiled import Kernel
from spatialnl.utils import status
from spatialnl.utils.parallel import progress


class Screen(io.StringIO):
    """A stream that can be waited on."""

    def __init__(self, terminal):
        super().__init__()
        self.isatty, self.changed = lambda: terminal, threading.Condition()

    def flush(self):
        with self.changed:
            self.changed.notify_all()

    def wait_for(self, text):
        with self.changed:
            assert self.changed.wait_for(lambda: text in self.getvalue(), timeout=60)

    def shown(self):
        """What the carriage returns leave to be seen."""
        line = ""
        for part in self.getvalue().split("\r"):
            line = part + line[len(part) :]
        return line.strip()


@pytest.fixture
def watch(monkeypatch):
    """Put a screen in the place of stderr, on which a line is drawn at once."""

    def watch(terminal=True):
        monkeypatch.setattr(sys, "stderr", screen := Screen(terminal))
        monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
        monkeypatch.setattr(status, "DELAY", 0)
        monkeypatch.setattr(status, "_INTERVAL", 0.001)
        return screen

    return watch


def test_the_line_counts_nested_loops_and_is_erased(watch):
    screen = watch()

    @status.watched
    def work():
        screen.wait_for("work: working [00:")
        for outer in progress(range(2), 2, "starts"):
            for inner in progress(range(3), None, "steps"):
                screen.wait_for(f"work: starts {outer}/2, steps {inner} [")
        assert "left]" in screen.getvalue()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        work()
    assert not screen.shown() and not status.has_line()


def test_a_method_is_named_by_its_outermost_call(watch, monkeypatch, columbus):
    model, screen = snl.SAR.from_formula("CRIME ~ INC", *columbus), watch()
    estimate = model._estimate

    def slow(*args, **kwargs):
        screen.wait_for("SAR.fit: working")
        return estimate(*args, **kwargs)

    monkeypatch.setattr(model, "_estimate", slow)
    assert model.fit().converged and not screen.shown()


def test_nothing_is_written_to_a_file(watch, columbus):
    screen = watch(terminal=False)
    snl.SAR.from_formula("CRIME ~ INC", *columbus).fit().v_test(reps=19)
    assert not screen.getvalue()


def test_compiling_is_announced(watch):
    numba, screen = pytest.importorskip("numba"), watch()
    if numba.config.DISABLE_JIT:
        pytest.skip("nothing is compiled")

    def marker():
        pass

    @numba.extending.overload(marker)
    def while_compiling():
        screen.wait_for("work: compiling")
        return lambda: None

    @status.watched
    def work():
        Kernel(lambda: marker(), fastmath=False)._compile(cache=False)()
        with status.stage("running"):
            screen.wait_for("work: running [")

    work()


def test_every_function_that_can_be_long_is_watched():
    functions = [f for f in map(vars(snl).get, snl.__all__) if inspect.isfunction(f)]
    plain = {f.__name__ for f in functions if not hasattr(f, "__wrapped__")}
    assert plain == {"clear_cache", "differencing_weights"}
    assert pickle.loads(pickle.dumps(functions)) == functions
