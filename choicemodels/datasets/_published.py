"""Three well-known panels of dynamic choices, from their authors' or replicators' files."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from choicemodels.core._frames import as_list
from choicemodels.datasets._download import Folder, RemoteFile
from choicemodels.numerics._types import IntArray

_RUST = (
    "OpenSourceEconomics/zurcher-data/d39eb4d6da1cbdcadf7e5594672bb8495e3394b0/data/original_data"
)
_RESPY = "OpenSourceEconomics/respy/91e8a193fb7d5cf7212c15e50ae43f810bb9b1eb/respy/tests/resources"
_CLUBS = "jrblevin/epl-replication/ab20cf057c991fbaf5759f46f0caeaba33b4d0a8/application"

_SUMS = {
    "g870.asc": "28c565af50b316670ebf3bc21e45b779c743fc93ff5adab375a2296a5a9ca042",
    "rt50.asc": "18281cf711d9ea17cbcae0b17371f3749c46d40f46f2b44bde8bee6360b0f43a",
    "t8h203.asc": "edf9548b8e343991a9d5da514fde260d70b9002d84accfbbbd9c4abc78675684",
    "a530875.asc": "d67a6b7ea23b1b1fa772a22e86930ce79ed2afb9b1f01f546c119349ee7badab",
    "kw_97_data.csv": "20abcedcb65f310b248d85e2437dd1cc5c3c3a3f6e8d95b10626fbb45cb3d94a",
    "clubstore_county.csv": "ef76e6e9d614003a972356ffda8f54722ad3335280f4fa71f9ebb506babcaa29",
    "ptrans.txt": "6ece9f5408b045e9a234b07a44bda6ce17700e5c2132ee478a1890cb60dcc9ae",
}

# Each group's file and number of buses.
_BUS_GROUPS = {
    1: ("g870.asc", 15),
    2: ("rt50.asc", 4),
    3: ("t8h203.asc", 48),
    4: ("a530875.asc", 37),
}
_MILES_PER_STATE = 5000
_OCCUPATIONS = {1: "school", 2: "home", 3: "white", 4: "blue", 5: "military"}
_CHAINS = ["sams", "costco", "bjs"]


def _file(folder: str, name: str) -> RemoteFile:
    return RemoteFile(folder, name, _SUMS[name])


def fetch_rust_buses(
    groups: Iterable[int] = (1, 2, 3, 4), *, data_home: Folder = None
) -> tuple[pd.DataFrame, pd.Series]:
    """Return the monthly mileage and engine replacements of the buses in Rust (1987).

    To match his Table IX, drop month 0 and give `bus_replacement` the frequencies of ``increment``.

    Parameters
    ----------
    groups : list of int, default=(1, 2, 3, 4)
        Rust's groups of buses.
    data_home : str or path, optional
        The folder of the files; one that is there is not downloaded. By default
        ``$CHOICEMODELS_DATA_HOME``, or else ``~/choicemodels_data``.

    Returns
    -------
    X : pandas.DataFrame
        ``bus``, ``group``, ``month`` from 0, ``date``, the ``odometer``, the ``mileage`` since the
        last replacement, and its ``state`` in steps of 5,000 miles. ``increment`` is the state's
        rise into this month; after a replacement Rust counts one step more than
        ``increment_from_zero`` does.
    y : pandas.Series
        ``replace``: 1 if the engine is replaced before the next reading.

    References
    ----------
    J. Rust (1987), "Optimal replacement of GMC bus engines: an empirical model of Harold Zurcher",
    Econometrica 55, 999-1033. The files are from OpenSourceEconomics/zurcher-data (MIT licence).
    """
    wanted = as_list(groups)
    if not wanted or not set(wanted) <= set(_BUS_GROUPS):
        raise ValueError(f"groups={groups!r} must list some of 1, 2, 3 and 4.")
    buses = []
    for group in sorted(set(wanted)):
        name, n_buses = _BUS_GROUPS[group]
        # Some of the files end with DOS's end-of-file character.
        text = _file(_RUST, name).fetch(data_home).read_text().replace("\x1a", "")
        records = np.array(text.split(), dtype=np.int64).reshape(n_buses, -1)
        buses += [_one_bus(record, group) for record in records]
    X = pd.concat(buses, ignore_index=True)
    return X, X.pop("replace")


def _one_bus(record: IntArray, group: int) -> pd.DataFrame:
    """Read a header of eleven numbers, and then the monthly odometer readings."""
    bus, _, _, _, _, first_replaced, _, _, second_replaced, month, year = record[:11].tolist()
    odometer = record[11:]
    at_last_replacement = np.zeros_like(odometer)
    for reading in (first_replaced, second_replaced):
        at_last_replacement[(reading > 0) & (odometer >= reading)] = reading
    mileage = odometer - at_last_replacement
    # A state includes its upper end, so 70,000 miles are still state 13.
    state = np.maximum(mileage - 1, 0) // _MILES_PER_STATE
    replaced = np.diff(at_last_replacement) > 0
    from_zero = np.where(replaced, state[1:], np.diff(state))
    dates = pd.period_range(f"{1900 + year}-{month:02d}", periods=len(odometer), freq="M")
    return pd.DataFrame(
        {
            "bus": bus,
            "group": group,
            "month": np.arange(len(odometer)),
            "date": dates.astype(str),
            "odometer": odometer,
            "mileage": mileage,
            "state": state,
            "replace": np.append(replaced, False).astype(int),
            "increment": np.append(np.nan, from_zero + replaced),
            "increment_from_zero": np.append(np.nan, from_zero),
        }
    )


def fetch_keane_wolpin(*, data_home: Folder = None) -> tuple[pd.DataFrame, pd.Series]:
    """Return the yearly choices of the 1,373 young men in Keane and Wolpin (1997), from age 16.

    Parameters
    ----------
    data_home : str or path, optional
        As in `fetch_rust_buses`.

    Returns
    -------
    X : pandas.DataFrame
        ``person`` and ``age``; the years of ``schooling`` and of experience (``exp_white``,
        ``exp_blue``, ``exp_military``) before the choice; the ``last`` choice; and the ``wage``
        that the year's choice brought, where it is known.
    y : pandas.Series
        ``choice``: "school", "home", "white", "blue" or "military".

    References
    ----------
    M. P. Keane and K. I. Wolpin (1997), "The career decisions of young men", Journal of Political
    Economy 105, 473-522. The file is from OpenSourceEconomics/respy (MIT licence).
    """
    raw = pd.read_csv(_file(_RESPY, "kw_97_data.csv").fetch(data_home))
    person = raw["Identifier"]
    choice = raw["Choice"].map(_OCCUPATIONS).rename("choice")
    # The row at age 15 only gives the choice before the first.
    adult = raw["Age"] >= 16
    X = pd.DataFrame({"person": person, "age": raw["Age"], "schooling": raw["Experience_School"]})
    for occupation in ("white", "blue", "military"):
        chosen = (adult & (choice == occupation)).astype(int)
        X[f"exp_{occupation}"] = chosen.groupby(person).cumsum() - chosen
    X["last"] = choice.groupby(person).shift()
    X["wage"] = raw["Wage"]
    return X[adult].reset_index(drop=True), choice[adult].reset_index(drop=True)


def fetch_wholesale_clubs(*, data_home: Folder = None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the presence of three wholesale clubs in 1,610 US counties, from 2010 to 2021.

    Parameters
    ----------
    data_home : str or path, optional
        As in `fetch_rust_buses`.

    Returns
    -------
    X : pandas.DataFrame
        ``market``, ``year``, each chain's presence a year earlier, and the market's ``size`` from
        1 to 5. ``X.attrs["size_transition"]`` is the authors' transition matrix of the size.
    y : pandas.DataFrame
        ``sams``, ``costco`` and ``bjs``: 1 where the chain has a store.

    References
    ----------
    A. Dearing and J. R. Blevins (2025), "Efficient and convergent sequential pseudo-likelihood
    estimation of dynamic discrete games", Review of Economic Studies. The files are from
    jrblevin/epl-replication (BSD-3-Clause licence).
    """
    names = {"pop": "size"}
    for k, chain in enumerate(_CHAINS, start=1):
        names |= {f"active{k}": chain, f"lactive{k}": f"{chain}_lag"}
    data = pd.read_csv(_file(_CLUBS, "clubstore_county.csv").fetch(data_home)).rename(columns=names)
    counts = np.loadtxt(_file(_CLUBS, "ptrans.txt").fetch(data_home), skiprows=1)[:, 1:]
    X = data.drop(columns=_CHAINS)
    X.attrs["size_transition"] = (counts / counts.sum(axis=1, keepdims=True)).tolist()
    return X, data[_CHAINS]
