"""Dynamic games.

``_spaces`` arranges a game's states, and ``_payoffs``, ``_rules`` and ``_equilibrium`` solve it.
``_fitting`` is what the estimation loop is handed, for NPL and EPL. ``_selection`` says which
equilibrium a fitted model plays, and ``_multiplicity`` looks for others. ``_sample`` and
``_engine`` join these to data frames, and ``_economy`` and ``_simulation`` to the counterfactuals.
"""
