"""Grids and transitions.

``_base`` says what any state space offers, and ``_product`` is the product of independent
variables. ``_variables`` and ``_axes`` describe one variable, before and after its transition is
known. ``_grids`` maps values to grids, ``_blocks`` groups rows by their permanent columns, and
``_long_run`` finds stationary distributions.
"""
