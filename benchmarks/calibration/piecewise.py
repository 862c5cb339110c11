"""Monte Carlos on the designs of Rosá and Wei (2025), appendix A."""

from functools import partial

from benchmarks.specs import Design
from choicemodels import KinkSEM, SsSEM
from choicemodels.datasets import make_kink, make_ss

ONE = {"kinks": [1.5], "tax_rates": [0.2, 0.3]}
TWO = {"kinks": [1.5, 2.5], "tax_rates": [0.2, 0.3, 0.5]}


def design(name, estimator, generate, replications=400):
    truth = generate(return_params=True)[2]
    return Design(name, estimator, generate, truth, replications, estimator.method == "mle")


DESIGNS = [
    design("kink", KinkSEM(**ONE), make_kink),
    design("kink-two", KinkSEM(**TWO), partial(make_kink, **TWO, beta=())),
    design("kink-local", KinkSEM(**ONE, method="mle", window=0.05, truncation=(0.4, 5)), make_kink),
    design("ss", SsSEM(lagged="stock_lag"), make_ss),
    design("ss-sequential", SsSEM(lagged="stock_lag", m_step="sequential"), make_ss),
    design("ss-mle", SsSEM(lagged="stock_lag", method="mle"), make_ss),
]
