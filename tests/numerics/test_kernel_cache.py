"""The kernel cache, in a small package that has only it and two kernels in separate files."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from choicemodels.numerics import _jit, _kernel_cache

CALLEE = "from choicemodels.numerics._jit import kernel\n@kernel\ndef inner(x):\n    return x + 1\n"
CALLER = """
from choicemodels.callee import inner, kernel
@kernel
def outer(x):
    return 2 * inner(x)
"""
PROGRAM = "from choicemodels.caller import outer; print(outer({}), len(outer.stats.cache_hits))"
FULL_DISK = """
import errno, pathlib
def refuse(*args): raise OSError(errno.ENOSPC, "No space left on device")
pathlib.Path.write_bytes = refuse
"""


@pytest.fixture
def package(tmp_path):
    root = tmp_path / "choicemodels"
    (root / "numerics").mkdir(parents=True)
    (root / "__init__.py").touch()
    for module in (_jit, _kernel_cache):
        shutil.copy(module.__file__, root / "numerics")
    (root / "callee.py").write_text(CALLEE)
    (root / "caller.py").write_text(CALLER)
    return root


def start(package, argument="1", before=""):
    env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "PYTHONPATH")}
    command = [sys.executable, "-B", "-c", before + PROGRAM.format(argument)]
    return subprocess.Popen(command, cwd=package.parent, env=env, stdout=subprocess.PIPE, text=True)


def run(package, argument="1", before=""):
    """Return the kernel's value, and whether it came from the cache."""
    return start(package, argument, before).communicate()[0].split()


def cached(package):
    return list(Path(package).rglob("*outer*.kernel"))


def test_a_changed_callee_and_a_damaged_file_are_compiled_again(package):
    assert run(package) == ["4", "0"]
    (package / "callee.py").write_text(CALLEE.replace("+ 1", "+ 2"))
    assert run(package) == ["6", "0"]
    (path,) = cached(package)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0xFF
    path.write_bytes(content)
    assert run(package) == ["6", "0"]
    assert run(package) == ["6", "1"]


def test_a_full_disk_and_processes_that_compile_at_once(package):
    assert run(package, before=FULL_DISK) == ["4", "0"] and not cached(package)
    processes = [start(package, argument) for argument in ("1", "1.5", "1")]
    assert [p.communicate()[0].split()[0] for p in processes] == ["4", "5.0", "4"]
    assert len(cached(package)) == 2 and run(package, "1.5") == ["5.0", "1"]
