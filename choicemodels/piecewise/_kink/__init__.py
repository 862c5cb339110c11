"""Bunching at kinks and notches.

``_model`` says how incomes arise, and ``_fit`` holds the likelihoods and their maximisation.
``_data`` reads incomes and ``_faults`` names what is wrong with them. ``_description`` turns the
arguments into these parts, and ``_estimator`` fits and predicts. ``_checks`` compares a fit with
the ``_histogram``, and ``_reduced_form`` has the two estimates that need no likelihood.
"""

from choicemodels.piecewise._kink._estimator import KinkSEM
from choicemodels.piecewise._kink._reduced_form import elasticity_bounds, polynomial_bunching

__all__ = ["KinkSEM", "elasticity_bounds", "polynomial_bunching"]
