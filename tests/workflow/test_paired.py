"""The paired comparison's mean and standard error, against weighted least squares."""

import numpy as np
import pytest
import statsmodels.api as sm

import choicemodels as cm
from tests.core.toys import Logit, logit_data

X, y = logit_data()
X = X.assign(village=np.arange(len(X)) % 40)


@pytest.mark.parametrize("design", ["frequency", "sampling", "clustered"])
def test_the_vuong_statistic_is_the_t_ratio_of_the_mean_difference(design):
    weights = np.random.default_rng(1).integers(1, 9, len(X))
    options = {
        "weight_type": "frequency" if design == "frequency" else "sampling",
        "cluster": "village" if design == "clustered" else None,
    }
    first, second = (Logit(features=[name], **options).fit(X, y, weights) for name in "ab")
    gap = first.log_likelihood(X, y) - second.log_likelihood(X, y)
    if design == "frequency":
        peer = sm.OLS(np.repeat(gap, weights), np.ones(weights.sum())).fit()
    else:
        clustered = {"cov_type": "cluster", "cov_kwds": {"groups": X["village"]}}
        kind = clustered if design == "clustered" else {"cov_type": "HC1"}
        peer = sm.WLS(gap, np.ones(len(X)), weights).fit(**kind)
    found = cm.vuong_test(first, second, X, y, sample_weight=weights)
    assert found.statistic == pytest.approx(np.asarray(peer.tvalues)[0], rel=1e-9)
