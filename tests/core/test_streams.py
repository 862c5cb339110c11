import numpy as np
import pandas as pd

import choicemodels as cm


def test_simulated_shocks_are_not_the_covariates_drawn_from_the_same_seed():
    X = pd.DataFrame({"a": np.random.default_rng(0).standard_normal(2000)})
    params = {"elasticity": 0.3, "sigma": 0.8, "beta[intercept]": 0.0, "beta[a]": 0.0}
    model = cm.KinkSEM.from_params(params, kinks=[1.5], tax_rates=[0.2, 0.3])
    assert abs(np.corrcoef(X["a"], np.log(model.simulate(X, random_state=0)[1]))[0, 1]) < 0.1
