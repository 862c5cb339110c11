"""Data that are not part of the project, for the tests and the benchmarks."""

import os
from pathlib import Path

import pandas as pd


def folder() -> Path:
    """Return the folder of the data, ``$CHOICEMODELS_DATA``."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    return Path(os.environ.get("CHOICEMODELS_DATA", default))


def locate(name: str) -> Path:
    """Return the path of a file in that folder, or say how to get it."""
    path = folder() / name
    if not path.exists():
        raise FileNotFoundError(
            f"{name} is not in $CHOICEMODELS_DATA. Run `python -m benchmarks.fetch_data FOLDER`, "
            "and see docs/replication.md for the files that it does not write."
        )
    return path


def read(name: str) -> pd.DataFrame:
    """Read ``<name>.csv`` from that folder."""
    return pd.read_csv(locate(f"{name}.csv"))
