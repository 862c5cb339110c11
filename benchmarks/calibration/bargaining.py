"""Monte Carlos of the bargaining model, on the design of Rosá and Wei's appendix C.2."""

from functools import partial

from benchmarks.specs import Design
from choicemodels import HDPRetirementSEM
from choicemodels.datasets import make_bargaining_couples

TRUTH = make_bargaining_couples(1, return_params=True)[2]


def design(name, replications=400, interval=None, **arguments):
    model = HDPRetirementSEM(
        features_1=["a_1", "b_1"], features_2=["a_2", "b_2"], interval=interval, **arguments
    )
    generate = partial(make_bargaining_couples, 1000, interval=interval)
    return Design(name, model, generate, TRUTH, replications, check_start=model.method == "mle")


DESIGNS = [
    design("bargaining"),
    design("bargaining-mle", method="mle"),
    design("bargaining-monthly-mle", interval=1, method="mle"),
    design("bargaining-augmented", 100, m_step="augmented"),
]
