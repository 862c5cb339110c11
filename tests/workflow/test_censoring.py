import pytest

import choicemodels as cm
from choicemodels.datasets import load_danish_couples, make_jobs


def test_the_likelihood_ratio_bootstrap_asks_how_the_data_were_censored():
    X, y = load_danish_couples("early")
    models = [cm.BMPHRegressor(interval=1, joint=joint).fit(X, y) for joint in (False, True)]
    with pytest.raises(ValueError, match=r"simulate_params=\{'censoring'"):
        cm.lr_test(*models, X, y, n_bootstrap=9)


def test_a_job_indicator_named_for_censoring_is_noticed():
    X, y = make_jobs(200, random_state=0)
    with pytest.warns(cm.DataWarning, match="'censored' is read as an event code"):
        cm.FirstPassageTenure(entry="entry", unit="worker").fit(
            X, y.set_axis(["t", "censored"], axis=1)
        )
