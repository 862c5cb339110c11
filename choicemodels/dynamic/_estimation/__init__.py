"""The one EM-NPL(q) loop, which knows nothing of states or players.

``_search`` runs the starts and ranks them. ``_loop`` iterates from one, on the interfaces in
``_equations``. ``_starts``, ``_partition`` and ``_short_runs`` make the first guess. ``_updates``
chooses each step, and ``_safeguard`` takes back one that loses. ``_mixture``, ``_shares`` and
``_logit`` are the E-step, the M-step and the covariance, to which ``_transitions`` adds the error
of estimated transitions.
"""
