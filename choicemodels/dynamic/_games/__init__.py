"""Dynamic games.

``_space``, ``_payoffs`` and ``_equilibrium`` solve a game. ``_mappings``, ``_first_stage`` and
``_methods`` are what the estimation loop is handed, for NPL and EPL. ``_engine`` joins them to data
frames, and ``_economy`` and ``_simulation`` to the counterfactuals.
"""
