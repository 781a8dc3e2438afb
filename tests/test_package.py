"""The package as a whole: its layers, its docstrings and its demo."""

import ast
import inspect
from pathlib import Path

import pytest

import spatialnl as snl
from spatialnl.demo import main

ROOT = Path(snl.__file__).parent
LAYERS = [
    ["linear", "nonlinear", "datasets", "demo"],
    ["base"],
    ["effects", "inference", "graphics"],
    ["design", "saving"],
    ["jacobian"],
    ["weights"],
    ["utils"],
    ["exceptions"],
]


def test_imports_point_down():
    depth = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for path in ROOT.rglob("*.py"):
        own = depth.get(path.relative_to(ROOT).parts[0].removesuffix(".py"), 0)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(
                "spatialnl."
            ):
                assert depth[node.module.split(".")[1]] >= own, f"{path}: {node.module}"


@pytest.mark.parametrize("name", [name for name in snl.__all__ if name != "datasets"])
def test_public_names_have_examples(name):
    assert ">>>" in inspect.getdoc(getattr(snl, name))


def test_demo(tmp_path, capsys):
    main([str(tmp_path)])
    printed = capsys.readouterr().out
    assert all(
        f"{n} Regression Results" in printed
        for n in ("YatchewSAR", "SplineSAR", "PSARANN")
    )
    assert len(list(tmp_path.glob("*.png"))) == 7
