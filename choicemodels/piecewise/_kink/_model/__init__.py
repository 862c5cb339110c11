"""How a reported income arises.

A taxpayer has an ability (``_ability``) and faces a tax (``_schedule``). They choose an income
(``_choice``), may miss it (``_scatter``) and may round it. ``_incomes`` combines these parts into
the distribution of reports, and ``_outcomes`` into predictions and simulations.
"""
