"""Dynamic discrete choice: describing a model, and estimating it."""

from choicemodels.dynamic._autoregression import Autoregression
from choicemodels.dynamic._builders import brand_choice, bus_replacement, career_choice, entry_exit
from choicemodels.dynamic._emnpl import EMNPL
from choicemodels.dynamic._game import DynamicGame, entry_game
from choicemodels.dynamic._life_states import Age, Deterministic, Permanent
from choicemodels.dynamic._model import DynamicModel
from choicemodels.dynamic._results import Equilibrium
from choicemodels.dynamic._states import LaggedAction, Markov, Renewal, tauchen

__all__ = [
    "EMNPL",
    "Age",
    "Autoregression",
    "Deterministic",
    "DynamicGame",
    "DynamicModel",
    "Equilibrium",
    "LaggedAction",
    "Markov",
    "Permanent",
    "Renewal",
    "brand_choice",
    "bus_replacement",
    "career_choice",
    "entry_exit",
    "entry_game",
    "tauchen",
]
