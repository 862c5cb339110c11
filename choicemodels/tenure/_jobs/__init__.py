"""Job lengths: all of `FirstPassageTenure`, and the first step of `TenureWageFGNLS`.

``_outcomes`` reads ``y``, ``_likelihood`` scores it, and ``_fit`` finds the maximum. ``_effects``
integrates over worker effects, and ``_old_jobs`` copes with samples that have no young job.
``_lengths`` gives the fitted curves, and ``_hazard`` compares them with the data.
"""
