"""A game's states, and expectations over what the players do.

``_board`` holds the players and the state variables as the user wrote them, and ``_markets`` the
values of the permanent ones. ``_points`` moves a product of variables. ``_base`` is what solvers
ask of a space: ``_named`` tells the players apart, and ``_symmetric`` only counts them, with the
help of ``_counts``, once ``_exchange`` has found that they are alike.
"""
