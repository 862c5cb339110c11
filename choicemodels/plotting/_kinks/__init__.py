"""Plots for `KinkSEM`: the fitted `_density`, the elasticity in `_refits`, and their `_data`."""
