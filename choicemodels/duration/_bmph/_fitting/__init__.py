"""Maximum likelihood for mixed proportional hazards.

`_fit` runs it all. `_search` chooses the starts and ranks their results, and `_climb` goes up from
one. On the way, `_increments` and `_couple_hazard` put hazards that vanish at zero. `_inference`
reports the result.
"""
