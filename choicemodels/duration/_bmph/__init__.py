"""The bivariate mixed proportional hazards model of An, Christensen and Datta Gupta (2004).

From the bottom up: `_baselines` and `_frailties` are the parts that vary; `_hazards` joins them
into the model; `_likelihood` and `_distribution` score and predict; `_fitting` maximises; and
`_estimator` reads the user's arguments, with `_grid` for the intervals of time.
"""

from choicemodels.duration._bmph._estimator import BMPHRegressor

__all__ = ["BMPHRegressor"]
