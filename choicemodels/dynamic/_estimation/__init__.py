"""The one EM-NPL(q) loop, which knows nothing of states or players.

``_search`` runs the starts and ranks them. ``_loop`` iterates from one, on the interfaces in
``_equations``. ``_starts`` and ``_partition`` make the first guess, ``_updates`` chooses each
step, and ``_mixture`` and ``_logit`` are the E-step, the M-step and the covariance.
"""
