"""Checks of fit for agents and games, however their states are arranged.

``_choices`` compares the choices with their probabilities, and ``_moves`` the states' moves with
the transitions that the user gave. ``_comparison`` turns either into totals and tests.
"""
