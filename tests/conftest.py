import os
from pathlib import Path

import pandas as pd
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def reference_folder():
    """The folder of published data that are not part of the project."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    return Path(os.environ.get("CHOICEMODELS_DATA", default))


@pytest.fixture(scope="session")
def reference_data(reference_folder):
    """Read a CSV file from that folder, or skip where it is absent."""
    folder = reference_folder

    def read(name):
        if not (folder / name).exists():
            pytest.skip(
                f"{name} is not in $CHOICEMODELS_DATA; docs/replication.md gives its source"
            )
        return pd.read_csv(folder / name)

    return read
