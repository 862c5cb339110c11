"""Two binary outcomes that are chosen together: the Schmidt-Strauss models."""

from choicemodels.binary._counting import count_moment_conditions
from choicemodels.binary._dynamic import DynamicSchmidtStrauss
from choicemodels.binary._static import SchmidtStrauss

__all__ = ["DynamicSchmidtStrauss", "SchmidtStrauss", "count_moment_conditions"]
