"""Correlated random effects: normal, with means that depend on what is known of each unit.

``_means`` has those means, ``_quadrature`` the integral over one history's effects, ``_likelihood``
the sum over histories with its check of accuracy, and ``_search`` the way to the maximum.
"""

from choicemodels.binary._random._treatment import RandomEffects

__all__ = ["RandomEffects"]
