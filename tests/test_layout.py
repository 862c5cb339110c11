"""The rules of docs/architecture.md."""

import inspect
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PUBLIC = "binary core datasets duration dynamic piecewise plotting tenure workflow"


def test_the_layers_hold():
    code = (
        "from importlinter.cli import lint_imports as lint; raise SystemExit(lint(no_cache=True))"
    )
    run = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_only_the_public_parts_of_scikit_learn_are_imported():
    private = re.compile(r"(from|import) sklearn[\w.]*(\._| import _)")
    paths = (ROOT / "choicemodels").rglob("*.py")
    assert [path for path in paths if private.search(path.read_text(encoding="utf-8"))] == []


@pytest.mark.parametrize("folder", PUBLIC.split())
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
assert not {"matplotlib", "dask", "statsmodels", "polars", "formulaic", "pooch"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
