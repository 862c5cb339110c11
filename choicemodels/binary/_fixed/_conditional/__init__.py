"""Likelihoods conditional on a sufficient statistic for the fixed effects, and their sums."""
