"""The rules of docs/architecture.md."""

import ast
import inspect
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import choicemodels

PACKAGE = Path(choicemodels.__file__).parent
FAMILIES = ["piecewise", "duration", "binary", "dynamic", "tenure"]
LEVEL = {
    "numerics": 0,
    "core": 1,
    **dict.fromkeys(FAMILIES, 2),
    "workflow": 3,
    "plotting": 3,
    "datasets": 3,
}


def imported(folder):
    for path in (PACKAGE / folder).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module


@pytest.mark.parametrize("folder", LEVEL)
def test_imports_point_down(folder):
    modules = [name.split(".") for name in imported(folder)]
    used = {parts[1] for parts in modules if parts[0] == "choicemodels" and len(parts) > 1} - {
        folder
    }
    assert all(LEVEL[other] < LEVEL[folder] or LEVEL[folder] == 3 for other in used)
    assert not [
        parts for parts in modules if parts[0] == "sklearn" and any(p[0] == "_" for p in parts)
    ]
    if folder == "numerics":
        assert not {"pandas", "sklearn"} & {parts[0] for parts in modules}


@pytest.mark.parametrize("folder", sorted(set(LEVEL) - {"numerics"}))
def test_public_objects_are_documented(folder):
    module = import_module(f"choicemodels.{folder}")
    for name in module.__all__:
        assert inspect.getdoc(getattr(module, name)), name


def test_import_compiles_nothing_and_needs_no_extra():
    code = """
import sys
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    import choicemodels, choicemodels.datasets, choicemodels.plotting
assert not recorder.buffer
assert not {"matplotlib", "dask", "statsmodels", "polars"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
