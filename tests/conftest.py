import os

import pandas as pd
import pytest

from benchmarks import _data

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def reference_path():
    """Locate a file of the published data that are not part of the project, or skip."""

    def locate(name):
        try:
            return _data.locate(name)
        except FileNotFoundError as error:
            pytest.skip(str(error))

    return locate


@pytest.fixture(scope="session")
def reference_data(reference_path):
    """Read a CSV file of those data, or skip."""
    return lambda name: pd.read_csv(reference_path(name))
