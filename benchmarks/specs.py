"""How a family describes its timings, Monte Carlo designs and stress tests."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Benchmark:
    """One timing, listed in ``BENCHMARKS`` in a module of ``benchmarks.speed``.

    Attributes
    ----------
    name : str
        A short id, such as ``"kink-5k"``.
    description : str
        What is timed.
    setup : callable
        ``setup(scale)`` builds data at ``scale`` times the stated size and returns the call to
        time. That call returns the fitted model, or its own measurement in seconds. It is also
        run at a tenth of the size.
    seconds, megabytes : float, optional
        The targets for warm time and peak memory.
    baseline : callable, optional
        Like ``setup``, for a peer or a plain implementation on the same data. It imports the peer.
    baseline_name : str
        What the baseline is.
    speedup : float, optional
        The target for the baseline's time over ours.
    agree : callable, optional
        ``agree(ours, theirs)`` returns the largest difference between the two calls' estimates.
    scalable : bool
        False for real data, whose size is fixed.
    """

    name: str
    description: str
    setup: Callable[[float], Callable[[], Any]]
    seconds: float | None = None
    megabytes: float | None = None
    baseline: Callable[[float], Callable[[], Any]] | None = None
    baseline_name: str = ""
    speedup: float | None = None
    agree: Callable[[Any, Any], float] | None = None
    scalable: bool = True


@dataclass(frozen=True)
class Design:
    """One Monte Carlo, listed in ``DESIGNS`` in a module of ``benchmarks.calibration``.

    Attributes
    ----------
    name : str
        A short id.
    estimator : estimator
        Unfitted. Each replication gives a clone its own ``random_state``.
    generate : callable
        ``generate(random_state=seed)`` returns ``(X, y)``.
    truth : dict
        The true parameter values.
    replications : int
        400 where a fit takes under a second on one core, else 100.
    check_start : bool
        Whether to refit from the truth and compare likelihoods.
    """

    name: str
    estimator: Any
    generate: Callable[..., tuple[Any, Any]]
    truth: Mapping[str, float]
    replications: int = 400
    check_start: bool = True


@dataclass(frozen=True)
class CheckStudy:
    """The size and power of the checks of fit, in ``CHECK_STUDIES`` in ``benchmarks.calibration``.

    Attributes
    ----------
    name : str
        A short id.
    estimator : estimator
        Unfitted. Each replication gives a clone its own ``random_state``.
    true, wrong : callable
        ``true(n, seed)`` returns ``(X, y)`` or ``(X, y, sample_weight)`` with ``n`` units that
        follow the model, and ``wrong(n, seed)`` with units that do not.
    fault : str
        How the wrong data depart from the model.
    sizes : tuple of int
        The numbers of units to try, in rising order.
    """

    name: str
    estimator: Any
    true: Callable[[int, int], tuple[Any, ...]]
    wrong: Callable[[int, int], tuple[Any, ...]]
    fault: str
    sizes: tuple[int, ...] = (200, 2000, 20_000)


@dataclass(frozen=True)
class Attempt:
    """One awkward fit.

    Attributes
    ----------
    estimator : estimator
        Unfitted and seeded, perhaps with a distant ``start``.
    X, y, sample_weight
        Its data.
    independent : callable, optional
        Returns the highest log-likelihood that a solver from outside the package finds.
    """

    estimator: Any
    X: Any
    y: Any
    sample_weight: Any = None
    independent: Callable[[], float] | None = None


@dataclass(frozen=True)
class Stress:
    """A stream of awkward fits, listed in ``STRESSES`` in a module of ``benchmarks.robustness``.

    Attributes
    ----------
    name : str
        A short id.
    draw : callable
        ``draw(rng)`` returns an `Attempt`: a random specification, resampled real data, badly
        scaled features or a distant start.
    fits : int
        How many to draw.
    one_maximum : bool
        False for mixtures and the like, where the rate of misses is reported and not required to
        be zero.
    n_init : int
        The starts of the fit that each attempt is compared with.
    """

    name: str
    draw: Callable[[Any], Attempt]
    fits: int = 100
    one_maximum: bool = True
    n_init: int = 6
