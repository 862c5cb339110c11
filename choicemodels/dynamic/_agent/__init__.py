"""One agent's problem.

``_payoffs``, ``_bellman`` and ``_process`` solve it. ``_stationary``, ``_first_stage`` and
``_methods`` are what the estimation loop is handed. ``_engine`` joins them to data frames, and
``_economy`` and ``_simulation`` to the counterfactuals.
"""
