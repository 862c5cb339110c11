"""Models of two durations that can end together, such as a couple's times to retirement."""

from choicemodels.duration._bmph import BMPHRegressor
from choicemodels.duration._hdp import HDPRetirementSEM
from choicemodels.duration._periods import widen_periods

__all__ = ["BMPHRegressor", "HDPRetirementSEM", "widen_periods"]
