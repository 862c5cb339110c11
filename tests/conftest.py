import os
from pathlib import Path

import pandas as pd
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def reference_data():
    """Read a CSV file that is not part of the project, or skip where it is absent."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("CHOICEMODELS_DATA", default))

    def read(name):
        if not (folder / name).exists():
            pytest.skip(
                f"{name} is not in $CHOICEMODELS_DATA; docs/replication.md gives its source"
            )
        return pd.read_csv(folder / name)

    return read
