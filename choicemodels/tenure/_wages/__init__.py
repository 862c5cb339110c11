"""Wage growth: the second step of `TenureWageFGNLS`.

``_careers`` reads the panel, and ``_sample`` adds the wages. ``_equations`` has the moments of wage
changes in terms of ``_parameters``, and ``_fgnls`` fits them. ``_two_steps`` runs both steps and
``_covariance`` gives their errors. ``_checks`` compares a fit with the data, and ``_simulation``
draws careers.
"""
