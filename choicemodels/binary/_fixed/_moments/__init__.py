"""Moment conditions that hold whatever the fixed effects are.

``_projected`` and ``_six_moments`` are the two sets of them. ``_steps`` solves them, and
``_covariance`` allows for the first step.
"""
