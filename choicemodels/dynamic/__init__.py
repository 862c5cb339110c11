"""Dynamic discrete choice: describing a model, and estimating it."""

from choicemodels.dynamic._autoregression import Autoregression
from choicemodels.dynamic._builders import brand_choice, bus_replacement, entry_exit
from choicemodels.dynamic._emnpl import EMNPL
from choicemodels.dynamic._model import DynamicModel
from choicemodels.dynamic._states import LaggedAction, Markov, Renewal, tauchen

__all__ = [
    "EMNPL",
    "Autoregression",
    "DynamicModel",
    "LaggedAction",
    "Markov",
    "Renewal",
    "brand_choice",
    "bus_replacement",
    "entry_exit",
    "tauchen",
]
