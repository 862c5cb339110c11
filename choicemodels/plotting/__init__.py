"""Plots; each takes and returns matplotlib axes."""
