"""Whether a model's long run is one to average over, and where it starts if that matters.

If some states never lead to others, the limit of the states' distribution depends on where the
units start. It is then taken from the training rows.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._warnings import warn
from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._policy._population import Population, training_population
from choicemodels.dynamic._space._base import SolvedModel
from choicemodels.numerics._types import FloatArray

# The long run is far from the sample if some range of a state's values has this much more or less.
_FAR = 0.4
_MOST_CUTS = 30

USE_FORECAST = "Use forecast(X, n_periods), which follows the rows of X."


def require_long_run(model: Any) -> None:
    """Raise if units leave, so that there is no long run."""
    if reason := model.model._why_units_leave():
        raise ValueError(f"This model has no long run, since {reason}. {USE_FORECAST}")


def is_unique(model: Any, economy: Economy) -> bool:
    """Return whether the long run is the same from every start."""
    return not model.model._permanent and economy.has_one_long_run()


def still_choose(economy: Economy) -> bool:
    """Return whether anyone has more than one action in the long run."""
    for solution in economy.fitted():
        p = solution.probabilities.reshape(-1, economy.space.size)
        if ((p > 0) & (p < 1)).any(axis=0) @ solution.stationary > 1e-6:
            return True
    return False


def long_run_origin(model: Any, economy: Economy) -> Population | None:
    """Return the rows from which the long run starts; None if it needs none, or there are none."""
    require_long_run(model)
    if is_unique(model, economy):
        return None
    if (training := training_population(model)) is not None:
        return training
    cause = (
        "The long run depends on where the units start, since some states never lead to others, "
        "and this model has no training rows to start from."
    )
    if not model.model._is_product:
        raise ValueError(f"{cause} {USE_FORECAST}")
    warn(f"{cause} The result starts from an even spread over the grid. {USE_FORECAST}")
    return None


def long_run_masses(
    economy: Economy, origin: Population | None, solved: Sequence[SolvedModel]
) -> list[FloatArray]:
    """Return each type's long-run distribution on the states of ``economy`` itself."""
    if origin is None:
        return [solution.stationary for solution in solved]
    starts = origin.starts(economy.theta, economy.locate(origin.rows))[1]
    return list(map(economy.long_run, solved, starts))


def notice_distance(model: Any, economy: Economy, origin: Population | None) -> None:
    """Warn if the long run puts the units in states unlike those of the training rows."""
    training = training_population(model)
    if training is None:
        return
    economy, placed = economy.at(training.rows)
    shares, starts = training.starts(economy.theta, placed)
    if origin is None:
        limits = [solution.stationary for solution in economy.fitted()]
    else:
        limits = list(map(economy.long_run, economy.fitted(), starts))
    seen = shares @ starts
    limit = shares @ np.array(limits)
    gaps = [_largest_gap(*column, seen, limit) for column in economy.space.columns().items()]
    in_sample, in_limit, where = max(gaps, key=lambda gap: abs(gap[0] - gap[1]))
    if abs(in_sample - in_limit) > _FAR:
        warn(
            f"The long run is far from the sample: {in_limit:.0%} of it has {where}, against "
            f"{in_sample:.0%} of the training rows. So this result does not describe the units in "
            f"the data. {USE_FORECAST}"
        )


def _largest_gap(
    name: str, values: np.ndarray, seen: FloatArray, limit: FloatArray
) -> tuple[float, float, str]:
    """Return two masses on the label, or above the number, where they differ most."""
    if values.dtype.kind in "iuf":
        cuts = np.unique(values[seen > 0])
        cuts = np.append(values.min(), cuts[:: len(cuts) // _MOST_CUTS + 1])
        codes = np.searchsorted(cuts, values)
        parts = [
            1 - np.cumsum(np.bincount(codes, m, len(cuts)))[: len(cuts)] for m in (seen, limit)
        ]
        places = [f"{name} above {cut:g}" for cut in cuts]
    else:
        codes, labels = pd.factorize(values)
        parts = [np.bincount(codes, m) for m in (seen, limit)]
        places = [f"{name}={_frames.show(label)}" for label in labels]
    j = np.argmax(np.abs(parts[0] - parts[1]))
    return max(parts[0][j], 0.0), max(parts[1][j], 0.0), places[j]
