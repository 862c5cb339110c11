"""Job lengths and wage growth when a job's surplus is a random walk.

The two estimators are thin. ``_wages/`` builds on ``_jobs/``, and both on ``_process/``.
"""

from choicemodels.tenure._first_passage import FirstPassageTenure
from choicemodels.tenure._surplus import SurplusMoments, surplus_moments
from choicemodels.tenure._tenure_wage import TenureWageFGNLS

__all__ = ["FirstPassageTenure", "SurplusMoments", "TenureWageFGNLS", "surplus_moments"]
