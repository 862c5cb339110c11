"""(S, s) rules.

``_model`` says what a rule implies, and ``_fit`` holds the likelihood and its maximisation.
``_data`` reads stocks and directions, ``_description`` turns the arguments into these parts,
``_estimator`` fits and predicts, and ``_checks`` compares a fit with the data.
"""

from choicemodels.piecewise._ss._estimator import SsSEM

__all__ = ["SsSEM"]
