"""Paired durations: common shocks and bargaining."""
