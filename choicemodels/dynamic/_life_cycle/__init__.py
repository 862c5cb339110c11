"""Single agents who age, accumulate, stop, or differ in permanent covariates.

Their states do not form one product of independent grids, so they are listed. ``_variables``
numbers the states and finds their successors, ``_graph`` lists in layers those that can be reached,
and ``_transition`` and ``_payoffs`` belong to one layer. ``_solution`` solves backwards through the
layers, with ``_recurrent`` for an infinite horizon. ``_equations``, ``_initial`` and ``_method``
serve the estimation loop, and ``_economy`` and ``_simulation`` the counterfactuals. ``_sample`` and
``_engine`` read frames.
"""
