"""Binary outcomes, alone or in pairs that are chosen together: the Schmidt-Strauss models.

``_static`` and ``_dynamic`` hold the two estimators, and ``_estimator`` and ``_prediction`` what
they share. Each hands its work to one way of treating the unit effects: ``_pooled`` (none),
``_fixed`` or ``_random``. All three build on ``_model``.
"""

from choicemodels.binary._counting import count_moment_conditions
from choicemodels.binary._dynamic import DynamicSchmidtStrauss
from choicemodels.binary._static import SchmidtStrauss

__all__ = ["DynamicSchmidtStrauss", "SchmidtStrauss", "count_moment_conditions"]
