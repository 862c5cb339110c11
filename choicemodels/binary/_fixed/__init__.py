"""Fixed effects, about whose distribution the estimates assume nothing.

``_static`` and ``_dynamic`` are the two treatments. ``_conditional`` has the likelihoods that are
free of the effects, and ``_moments`` the moment conditions for what those leave. ``_working`` fits
the distribution that predictions need.
"""

from choicemodels.binary._fixed._dynamic import DynamicFixedEffects
from choicemodels.binary._fixed._static import StaticFixedEffects

__all__ = ["DynamicFixedEffects", "StaticFixedEffects"]
