"""Single agents who age, accumulate, stop, or differ in permanent covariates.

Their states do not form one product of independent grids, so they are listed. ``_variables``
numbers the states and finds their successors, ``_graph`` lists in layers those that can be reached,
and ``_transition`` links one layer to the next. ``_solution`` solves backwards through the layers,
with ``_recurrent`` for an infinite horizon. ``_equations`` and ``_method`` serve the estimation
loop, and ``_economy`` and ``_simulation`` the counterfactuals. ``_sample`` and ``_engine`` read
frames.
"""
