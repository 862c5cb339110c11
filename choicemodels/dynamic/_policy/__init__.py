"""Counterfactuals and simulation, for any model that offers an `Economy` and a `Simulator`.

``_counterfactuals`` has the estimator's methods, ``_scenario`` the change, ``_statistics`` what is
computed from the solutions, and ``_draws`` its standard errors.
"""
