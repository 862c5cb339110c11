"""The likelihood of an (S, s) rule, and its maximisation.

``_sample`` sums the likelihood over rows, with exact second derivatives (``_exact``) for the plain
model, and ``_effects`` integrates it over unit effects. ``_maximum`` climbs it from the values in
``_search``, and ``_steps`` with ``_draws`` is stochastic EM.
 ``_kernels`` has the compiled loops.
"""
