"""Run the Python blocks of a page. As a script, it also writes the page's pictures to docs/img."""

import contextlib
import os
import re
import sys
import types
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def run_page(page, folder):
    """Run the blocks in order in one namespace, with ``folder`` as the working directory."""
    text = Path(page).read_text(encoding="utf-8")
    module = types.ModuleType("__page__")
    with contextlib.chdir(folder):
        for block in re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            padding = "\n" * text.count("\n", 0, block.start(1))
            exec(compile(padding + block[1], str(page), "exec"), vars(module))
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
    return vars(module)


if __name__ == "__main__":
    import shutil
    import tempfile

    os.environ.setdefault("MPLBACKEND", "Agg")
    (ROOT / "docs" / "img").mkdir(exist_ok=True)
    for name in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as scratch:
            run_page(Path(name).resolve(), scratch)
            for picture in Path(scratch).glob("*.png"):
                shutil.copy(picture, ROOT / "docs" / "img")
