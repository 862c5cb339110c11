"""How a family describes its speed benchmarks and its Monte Carlo designs."""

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
        400 where a fit takes under a second, else 100.
    check_start : bool
        Whether to refit from the truth and compare likelihoods.
    """

    name: str
    estimator: Any
    generate: Callable[..., tuple[Any, Any]]
    truth: Mapping[str, float]
    replications: int = 400
    check_start: bool = True
