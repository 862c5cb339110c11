"""Monte Carlo designs for `BMPHRegressor`. Its paper has none, so these are `make_bmph`'s."""

from functools import partial

from benchmarks.specs import Design
from choicemodels import BMPHRegressor
from choicemodels.datasets import make_bmph


def design(name, n, replications=400, n_features=2, n_varying=0, censor_at_first=False, **model):
    model = {"interval": 1.0, **model}
    generate = partial(make_bmph, n, n_features=n_features, n_varying=n_varying, **model)
    paths = {f"z{j + 1}": [f"z{j + 1}_t{p}" for p in range(1, 11)] for j in range(n_varying)}
    estimator = BMPHRegressor(time_varying=paths, censor_at_first=censor_at_first, **model)
    truth = generate(random_state=0, return_params=True)[2]
    return Design(name, estimator, generate, truth, replications)


DESIGNS = [
    design("bmph", 1000),
    design("bmph-exact", 1000, interval=None),
    design("bmph-censor-at-first", 2000, censor_at_first=True),
    design("bmph-piecewise", 5000, n_varying=1, baseline="piecewise"),
    design("bmph-shared", 2000, frailty="shared"),
    design("bmph-lognormal", 5000, 100, n_features=1, n_varying=2, frailty="lognormal"),
    design("bmph-discrete", 5000, 100, n_features=1, n_varying=2, frailty="discrete", joint=False),
]
