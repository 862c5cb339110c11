"""Timings of the bargaining model, on the design of Rosá and Wei's appendix C.2."""

from benchmarks.specs import Benchmark
from choicemodels import HDPRetirementSEM
from choicemodels.datasets import load_danish_couples, make_bargaining_couples

FEATURES = {"features_1": ["a_1", "b_1"], "features_2": ["a_2", "b_2"]}
HUNDRED = {"max_iter": 100, "tol": 0}


def couples(n, interval=None, **arguments):
    def setup(scale):
        X, y = make_bargaining_couples(int(n * scale), interval=interval, random_state=0)
        model = HDPRetirementSEM(interval=interval, random_state=0, **FEATURES, **arguments)
        return lambda: model.fit(X, y)

    return setup


def danish(scale):
    X, y = load_danish_couples("early")
    return lambda: HDPRetirementSEM(interval=1, discount_rate=0.048, random_state=0).fit(X, y)


BENCHMARKS = [
    Benchmark(
        "bargaining-1k-mle",
        "HDPRetirementSEM, 1,000 couples, maximum likelihood with standard errors",
        couples(1000, method="mle"),
        seconds=0.3,
    ),
    Benchmark(
        "bargaining-1k-sem",
        "HDPRetirementSEM, 1,000 couples, 100 iterations",
        couples(1000, **HUNDRED),
        seconds=3,
    ),
    Benchmark(
        "bargaining-1k-augmented",
        "HDPRetirementSEM, 1,000 couples, 100 iterations of the augmented M-step",
        couples(1000, m_step="augmented", **HUNDRED),
        seconds=10,
    ),
    *(
        Benchmark(
            f"bargaining-100k-{method}{'-monthly' if interval else ''}",
            f"HDPRetirementSEM, 100,000 couples, {times} times, {name}",
            couples(100_000, interval, method=method),
            seconds=20,
            megabytes=1000,
        )
        for method, name in [("mle", "maximum likelihood"), ("sem", "stochastic EM")]
        for interval, times in [(None, "exact"), (1, "monthly")]
    ),
    Benchmark("bargaining-danish", "HDPRetirementSEM, 243 Danish couples", danish, scalable=False),
]
