"""What a fitted model implies: counterfactuals, forecasts and simulations.

``_economy`` says what a model must offer, ``_scenario`` describes a change, and ``_population`` and
``_long_run`` say whom a result is about. ``_counterfactuals``, ``_forecast`` and ``_welfare`` hold
the public methods, on the base of ``_statistics``. ``_draws`` gives their standard errors.
"""
