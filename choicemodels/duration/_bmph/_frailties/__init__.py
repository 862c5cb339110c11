"""Distributions of the frailties, the unobserved factors on the hazards: one class for each."""

from choicemodels.duration._bmph._frailties._base import MAX_SD, Frailty, Rule, Values
from choicemodels.duration._bmph._frailties._discrete import DiscreteFrailty
from choicemodels.duration._bmph._frailties._gamma import GammaFrailty
from choicemodels.duration._bmph._frailties._kinds import KINDS, make_frailty
from choicemodels.duration._bmph._frailties._normal import LogNormalFrailty, SharedFrailty

__all__ = [
    "KINDS",
    "MAX_SD",
    "DiscreteFrailty",
    "Frailty",
    "GammaFrailty",
    "LogNormalFrailty",
    "Rule",
    "SharedFrailty",
    "Values",
    "make_frailty",
]
