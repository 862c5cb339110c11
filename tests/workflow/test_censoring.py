import pytest

import choicemodels as cm
from choicemodels.datasets import load_danish_couples, make_jobs


def test_the_likelihood_ratio_bootstrap_asks_how_the_data_were_censored():
    X, y = load_danish_couples("early")
    models = [cm.BMPHRegressor(interval=1, joint=joint).fit(X, y) for joint in (False, True)]
    with pytest.raises(ValueError, match=r"simulate_params=\{'censoring'"):
        cm.lr_test(*models, X, y, n_bootstrap=9)


def test_a_censoring_indicator_is_not_read_as_an_event_indicator():
    X, y = load_danish_couples("early")
    with pytest.raises(ValueError, match="'Censored_h' is read as 1 where the spell ended"):
        cm.BMPHRegressor(interval=1).fit(X, y.set_axis(["h", "w", "Censored_h", "b"], axis=1))
    X, y = make_jobs(50, random_state=0)
    with pytest.raises(ValueError, match="'censored' is read as 1 where the spell ended"):
        cm.FirstPassageTenure(entry="entry", unit="worker").fit(
            X, y.set_axis(["t", "censored"], axis=1)
        )
