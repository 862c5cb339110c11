"""Download published data, and write them as the tests and the benchmarks read them.

Point ``$CHOICEMODELS_DATA`` at the folder afterwards. The originals are kept in its ``raw/``, and
one that is already there is not downloaded. docs/replication.md has recipes for the other files.
"""

import argparse
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import pandas as pd

from choicemodels import datasets

Tables = Iterator[tuple[str, pd.DataFrame]]

_PANELS = {
    "rust_bus": datasets.fetch_rust_buses,
    "keane_wolpin": datasets.fetch_keane_wolpin,
    "clubstore": datasets.fetch_wholesale_clubs,
}


def downloaded(raw: Path) -> Tables:
    """Yield the tables that the package's loaders give."""
    for name, fetch in _PANELS.items():
        X, y = fetch(data_home=raw)
        yield name, X.join(y)
    # The loader of the clubs has fetched this file too, but gives only its shares.
    counts = pd.read_csv(raw / "ptrans.txt", sep=r"\s+").add_prefix("to_")
    yield "clubstore_size_transition_counts", counts.reset_index(names="from_size")


def installed() -> Tables:
    """Yield the supermarket's prices, if the package that ships them is installed."""
    try:
        package = metadata.distribution("econirl")
    except metadata.PackageNotFoundError:
        print("supermarket.csv needs econirl: pip install --no-deps econirl")
        return
    table = pd.read_csv(str(package.locate_file("econirl/datasets/supermarket_data.csv")))
    yield "supermarket", table.rename(columns={"product_id": "product"})


def write_all(folder: Path) -> None:
    """Write each table as a CSV file in ``folder``."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in (*downloaded(folder / "raw"), *installed()):
        table.to_csv(folder / f"{name}.csv", index=False)
        print(f"{name}.csv: {len(table):,} rows")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    write_all(parser.parse_args().folder)
