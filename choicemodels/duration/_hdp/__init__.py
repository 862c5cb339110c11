"""Joint retirement as a Nash bargain (Honoré and de Paula 2018; Rosá and Wei 2025).

From the bottom up: `_bargain` solves one couple's problem, and `_copula` is the law of the tastes.
`_pieces` turns what is seen of a couple into sets of tastes, which `_integrand`, `_rules` and
`_quadrature` integrate over. `_scale`, `_couples` and `_sample` make that a likelihood, and
`_distribution` predictions. `_starts`, `_sem` and `_moments` estimate, for `_estimator`.
"""

from choicemodels.duration._hdp._estimator import HDPRetirementSEM

__all__ = ["HDPRetirementSEM"]
