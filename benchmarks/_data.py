"""Real data that are not part of the project; docs/replication.md gives their sources."""

import os
from pathlib import Path

import pandas as pd


def read(name: str) -> pd.DataFrame:
    """Read ``<name>.csv`` from the folder ``$CHOICEMODELS_DATA``."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    return pd.read_csv(Path(os.environ.get("CHOICEMODELS_DATA", default)) / f"{name}.csv")
