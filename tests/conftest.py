import gc
import os

import pandas as pd
import pytest

from benchmarks import _data

os.environ.setdefault("MPLBACKEND", "Agg")
# For the processes that the tests start: BLAS's idle threads sleep, and leave the cores to others.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")


def pytest_collection_finish():
    """Spare the garbage collector the libraries and the collected tests, which all stay."""
    gc.freeze()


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
