"""The estimation of games.

``_data`` groups the choices. ``_sieve`` and ``_first_stage`` start an iteration, ``_mappings`` make
its choice values linear in the parameters, and ``_methods`` arrange its stages, with the steps
of ``_newton`` and ``_secant``. ``_restarts`` says when to start again, and ``_covariance`` allows
for the equilibrium's response to the estimates.
"""
