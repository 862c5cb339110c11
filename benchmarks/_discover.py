"""Finding what the families list."""

import pkgutil
from fnmatch import fnmatch
from importlib import import_module
from pathlib import Path

RESULTS = Path(__file__).parent / "results"


def discover(package: str, attribute: str, patterns: list[str]) -> list[tuple[str, object]]:
    """Return ``(module, item)`` for the items whose name matches any pattern."""
    found = []
    for info in pkgutil.iter_modules(import_module(package).__path__):
        if info.name.startswith("_"):
            continue
        module = import_module(f"{package}.{info.name}")
        for item in getattr(module, attribute, []):
            if not patterns or any(fnmatch(item.name, p) for p in patterns):
                found.append((module.__name__, item))
    if not found:
        raise SystemExit(f"Nothing in {package} matches {patterns}.")
    return found
