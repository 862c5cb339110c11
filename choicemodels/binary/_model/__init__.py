"""The simultaneous logit, whatever is assumed about the unit effects.

``_cells`` has its equation, ``_histories`` a panel as arrays, and ``_effects`` normal unit effects.
``_base`` reads a user's data, and ``_treatment`` says what a way of treating the effects supplies.
"""
