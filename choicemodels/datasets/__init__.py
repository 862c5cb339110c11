"""Real data, and generators of the papers' simulated designs."""

from choicemodels.datasets._bargaining import make_bargaining_couples
from choicemodels.datasets._bmph import make_bmph
from choicemodels.datasets._danish import load_danish_couples
from choicemodels.datasets._dynamic import (
    make_brand_choice,
    make_bus_replacement,
    make_career_choice,
    make_entry_exit,
)
from choicemodels.datasets._entry_game import make_entry_game
from choicemodels.datasets._joint_binary import make_dynamic_joint_binary, make_joint_binary
from choicemodels.datasets._piecewise import make_kink, make_ss
from choicemodels.datasets._published import (
    fetch_keane_wolpin,
    fetch_rust_buses,
    fetch_wholesale_clubs,
)
from choicemodels.datasets._tenure import make_careers, make_jobs

__all__ = [
    "fetch_keane_wolpin",
    "fetch_rust_buses",
    "fetch_wholesale_clubs",
    "load_danish_couples",
    "make_bargaining_couples",
    "make_bmph",
    "make_brand_choice",
    "make_bus_replacement",
    "make_career_choice",
    "make_careers",
    "make_dynamic_joint_binary",
    "make_entry_exit",
    "make_entry_game",
    "make_jobs",
    "make_joint_binary",
    "make_kink",
    "make_ss",
]
