"""The best choice under a piecewise smooth objective (Rosá and Wei 2025, Theorem 1).

If each region's objective has one peak, the best choice is one of finitely many candidates: the
peak of an objective, if it lies inside that objective's region, or a boundary.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from choicemodels.numerics._peak import find_peak
from choicemodels.numerics._types import BoolArray, FloatArray

Objective = Callable[[FloatArray], ArrayLike]


@dataclass(frozen=True, eq=False)
class Region:
    """An interval of choices on which the objective is smooth.

    Parameters
    ----------
    name : str
        The regime of those who choose a point inside it.
    objective : callable
        Maps an array with one choice for each unit to each unit's payoff. It must have a single
        peak on ``domain``, and may return NaN where it is undefined outside the region.
    lower, upper : float or array of shape (n_units,)
        The region's ends.
    maximizer : float or array of shape (n_units,), optional
        The peak of ``objective``, ignoring the region, if it is known. Otherwise it is searched
        for, to about seven digits.
    domain : pair, optional
        The interval to search, which must contain the region. By default it runs from the lower
        end of the first region to the upper end of the last.
    """

    name: str
    objective: Objective
    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf
    _: KW_ONLY
    maximizer: ArrayLike | None = None
    domain: tuple[ArrayLike, ArrayLike] | None = None


@dataclass(frozen=True, eq=False)
class Point:
    """A single choice with its own objective, such as keeping a stock and saving a fixed cost.

    Parameters
    ----------
    name : str
        The regime of those who choose it.
    objective : callable
        As for a `Region`. A payoff of ``-inf`` rules the point out for that unit.
    location : float or array of shape (n_units,)
        Where it is.
    """

    name: str
    objective: Objective
    location: ArrayLike


@dataclass(frozen=True, eq=False)
class PiecewiseSolution:
    """What `solve_piecewise` returns.

    Attributes
    ----------
    candidates : pandas.DataFrame
        The potential outcomes, with a row for each unit and a column for each regime.
    values : pandas.DataFrame
        The payoff of each candidate; ``-inf`` for a peak that is not inside its own region.
    choice : ndarray of shape (n_units,)
        The best candidate.
    regime : ndarray of str
        Its column.
    """

    candidates: pd.DataFrame
    values: pd.DataFrame
    choice: FloatArray
    regime: NDArray[Any]


def solve_piecewise(pieces: Sequence[Region | Point]) -> PiecewiseSolution:
    """Maximise a piecewise smooth objective over a scalar choice, for many units at once.

    The finite ends of the regions are candidates too. The boundary between regions ``a`` and
    ``b`` is named ``"a|b"``, and takes the larger of their payoffs if the objective jumps there.
    An end that is not shared is named ``"a:lower"`` or ``"a:upper"``. Ties go to points, then to
    boundaries.

    Parameters
    ----------
    pieces : list of Region and Point
        The regions in ascending order, with any points. Choices in none of them are infeasible.

    Returns
    -------
    PiecewiseSolution
        The candidates, their payoffs, the choice and its regime.

    Examples
    --------
    >>> target = np.array([0.5, 3.0])
    >>> solve_piecewise(
    ...     [
    ...         Region("adjust", lambda y: -((y - target) ** 2) - 1),
    ...         Point("stay", lambda y: -((y - target) ** 2), 0.0),
    ...     ]
    ... ).regime.tolist()
    ['stay', 'adjust']
    """
    pieces = list(pieces)
    if not pieces or not all(isinstance(piece, Region | Point) for piece in pieces):
        raise ValueError("pieces must be a list of Region and Point objects, with at least one.")
    n = _count_units(pieces)
    regions = [piece for piece in pieces if isinstance(piece, Region)]
    ends = [(_spread(r.lower, n), _spread(r.upper, n)) for r in regions]
    _check_order(regions, ends)

    # Each entry has a name, a location, a payoff and its rank in a tie.
    found: list[tuple[str, FloatArray, FloatArray, int]] = []
    for k, (region, (lower, upper)) in enumerate(zip(regions, ends, strict=True)):
        at_lower = _at_end(region, lower)
        if k > 0 and np.array_equal(ends[k - 1][1], lower) and np.isfinite(lower).any():
            shared = np.maximum(found.pop()[2], at_lower)
            found.append((f"{regions[k - 1].name}|{region.name}", lower, shared, 1))
        elif np.isfinite(lower).any():
            found.append((f"{region.name}:lower", lower, at_lower, 1))
        peak = _peak(region, lower, upper, (ends[0][0], ends[-1][1]))
        inside = (peak > lower) & (peak < upper)
        payoff = _payoff(region, np.where(inside, peak, _interior(lower, upper)))
        _require(~(inside & np.isnan(payoff)), region, "has a payoff of NaN at its peak")
        found.append((region.name, peak, np.where(inside, payoff, -np.inf), 2))
        if np.isfinite(upper).any():
            found.append((f"{region.name}:upper", upper, _at_end(region, upper), 1))
    for point in (piece for piece in pieces if isinstance(piece, Point)):
        location = _spread(point.location, n)
        _require(np.isfinite(location), point, "has no finite location")
        payoff = _payoff(point, location)
        _require(~np.isnan(payoff), point, "has a payoff of NaN")
        found.append((point.name, location, payoff, 0))
    return _choose(found)


def _choose(found: list[tuple[str, FloatArray, FloatArray, int]]) -> PiecewiseSolution:
    names, locations, payoffs, ranks = map(np.array, zip(*found, strict=True))
    if len(set(names)) < len(names):
        raise ValueError(f"The regimes are {names.tolist()}. Give each piece its own name.")
    if (stuck := np.isneginf(payoffs).all(axis=0)).any():
        raise ValueError(
            f"Unit {np.argmax(stuck)} has no feasible candidate. Check its regions and objectives."
        )
    order = np.argsort(ranks, kind="stable")
    best = order[payoffs[order].argmax(axis=0)]
    return PiecewiseSolution(
        pd.DataFrame(locations.T, columns=names),
        pd.DataFrame(payoffs.T, columns=names),
        locations[best, np.arange(len(best))],
        names[best],
    )


def _count_units(pieces: list[Region | Point]) -> int:
    """Find the number of units from the arrays given and from what the objectives return."""
    shapes = []
    for piece in pieces:
        if isinstance(piece, Region):
            given = [piece.lower, piece.upper, piece.maximizer, *(piece.domain or ())]
        else:
            given = [piece.location]
        shapes += [np.shape(value) for value in given if value is not None]
    n = _common_length(shapes)
    for piece in pieces:
        if isinstance(piece, Region):
            trial = _interior(_spread(piece.lower, n), _spread(piece.upper, n))
        else:
            trial = _spread(piece.location, n)
        with np.errstate(all="ignore"):
            shapes.append(np.shape(piece.objective(trial)))
    return _common_length(shapes)


def _common_length(shapes: list[tuple[int, ...]]) -> int:
    distinct = sorted(set(shapes) - {(), (1,)})
    if len(distinct) > 1 or any(len(shape) > 1 for shape in distinct):
        raise ValueError(
            "Ends, locations and payoffs must be numbers or have one value for each unit, but "
            f"their shapes are {distinct}."
        )
    return distinct[0][0] if distinct else 1


def _spread(value: ArrayLike, n: int) -> FloatArray:
    return np.array(np.broadcast_to(np.asarray(value, dtype=float), n))


def _require(valid: BoolArray, piece: Region | Point, fault: str, remedy: str = "") -> None:
    if not valid.all():
        kind = type(piece).__name__
        message = f"{kind} {piece.name!r} {fault} for unit {np.argmin(valid)}. {remedy}"
        raise ValueError(message.strip())


def _check_order(regions: list[Region], ends: list[tuple[FloatArray, FloatArray]]) -> None:
    before: Any = -np.inf
    for region, (lower, upper) in zip(regions, ends, strict=True):
        _require(lower <= upper, region, "has an end that is NaN, or lower above upper,")
        remedy = "List the regions in ascending order, without overlap."
        _require(lower >= before, region, "starts before the previous region ends", remedy)
        before = upper


def _payoff(piece: Region | Point, choice: FloatArray) -> FloatArray:
    with np.errstate(all="ignore"):
        return _spread(piece.objective(choice.copy()), len(choice))


def _at_end(region: Region, end: FloatArray) -> FloatArray:
    """Return the payoff at an end; one that is infinite or undefined cannot be chosen."""
    payoff = _payoff(region, end)
    return np.where(np.isfinite(end) & ~np.isnan(payoff), payoff, -np.inf)


def _interior(lower: FloatArray, upper: FloatArray) -> FloatArray:
    """Return a finite point of each region."""
    low, high = (np.where(np.isfinite(end), end, 0.0) for end in (lower, upper))
    return np.select(
        [np.isfinite(lower) & np.isfinite(upper), np.isfinite(lower), np.isfinite(upper)],
        [(low + high) / 2, low + np.maximum(np.abs(low), 1), high - np.maximum(np.abs(high), 1)],
    )


def _peak(
    region: Region, lower: FloatArray, upper: FloatArray, hull: tuple[FloatArray, FloatArray]
) -> FloatArray:
    """Return the unconstrained maximiser of a region's objective."""
    if region.maximizer is not None:
        peak = _spread(region.maximizer, len(lower))
        _require(~np.isnan(peak), region, "has a maximizer of NaN")
    else:
        low, high = (_spread(end, len(lower)) for end in region.domain or hull)
        _require((low <= lower) & (upper <= high), region, "is not within its domain")
        start = _interior(lower, upper)
        remedy = "Set lower and upper so that the objective is finite between them."
        valid = np.isfinite(_payoff(region, start)) | (lower == upper)
        _require(valid, region, "has a payoff that is not finite inside it", remedy)
        step = np.minimum(start - np.maximum(lower, -1e300), np.minimum(upper, 1e300) - start)
        step = np.where((step > 0) & (step < 1e299), step, 1.0)
        peak = find_peak(lambda y: _payoff(region, y), start, step / 2, low, high)
        # A search cannot tell a peak on an end from one just inside it.
        top = _payoff(region, peak)
        for end in (lower, upper):
            with np.errstate(invalid="ignore"):
                gap = np.abs(peak - end)
                payoff = _at_end(region, end)
                level = (gap <= 1e-6 * step) & (payoff >= top - 1e-15 * np.abs(top))
                close = (gap <= 1e-11 * np.abs(end)) & np.isfinite(payoff)
            peak = np.where(level | close, end, peak)
    endless = np.isinf(peak) & ((peak == lower) | (peak == upper)) & (lower < upper)
    _require(~endless, region, "has an objective that rises without limit", "Bound the region.")
    return peak
