"""The two likelihoods of the kink model, and their maximisation.

Exact, log-normal incomes with sharp bunching are a Tobit (``_tobit``), which has exact derivatives
and stochastic EM (``_steps``). Every other combination of options is in ``_general``, whose terms
are differenced (``_stencil``) and summed over large samples by interpolation (``_terms``).
``_search`` finds its starting values and ``_maximum`` its maximum, by Newton's method (``_climb``)
on relabelled abilities (``_centring``) and,
where the tax is not convex, by a search around the edges of holes (``_holes``).
"""
