"""The data of a plot for `KinkSEM`, and their own bins."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._missing import kept
from choicemodels.core._weights import check_weights, unit_weights, weight_column
from choicemodels.numerics._types import BoolArray, FloatArray
from choicemodels.piecewise import KinkSEM
from choicemodels.piecewise._kink._data import Reports, grid_step
from choicemodels.piecewise._shared import weighted_quantiles
from choicemodels.plotting._inputs import unwrap_as


@dataclass(frozen=True)
class KinkData:
    """A plot's inputs. ``given`` are the user's weights, and ``weights`` zero outside the range."""

    model: KinkSEM
    X: pd.DataFrame
    y: pd.DataFrame
    given: FloatArray | None
    weights: FloatArray
    sample: Any

    @classmethod
    def read(cls, model: Any, X: Any, y: Any, sample_weight: Any) -> "KinkData":
        model, X = unwrap_as(model, X, KinkSEM)
        frame, outcomes = model._read_data(X, y)
        given = weight_column(X, frame, sample_weight)
        keep = model._complete_rows(frame, outcomes, given)
        frame, outcomes, given = kept(model, keep, frame, outcomes, given)
        sample = model._make_sample(frame, outcomes)
        weights = unit_weights(check_weights(given), sample, sampling=False)
        counts = None if given is None else given.to_numpy()
        return cls(model, frame, outcomes, counts, weights, sample)

    @property
    def reports(self) -> Reports:
        return self.sample.reports

    def own_edges(self) -> FloatArray | None:
        """Return the edges of the data's bins, also if incomes are their midpoints."""
        reports = self.reports
        lower = reports.lower[reports.inside]
        upper = reports.upper[reports.inside]
        if reports.binned:
            edges = np.unique(np.concatenate([lower, upper]))
            # Where groups of rows have different bins, only an edge that cuts none will do.
            opened = np.searchsorted(np.sort(lower), edges * (1 - 1e-6))
            closed = np.searchsorted(np.sort(upper), edges * (1 + 1e-6), "right")
            edges = edges[(opened <= closed) & np.isfinite(edges)]
            return edges[np.append(True, np.diff(edges) > 1e-6 * edges[1:])]
        if (step := grid_step(upper)) is None:
            return None
        return upper.min() + step * (np.arange(round(np.ptp(upper) / step) + 2) - 0.5)

    def in_own_bins(self) -> "KinkData":
        """Return the midpoints of bins as those bins, if the windows and the range allow it.

        Midpoints understate the spread of incomes, the more so the narrower the range.
        """
        reports = self.reports
        edges = None if reports.binned or reports.differs_by_row else self.own_edges()
        if edges is None or reports.limits is None or self.model._model().round_numbers:
            return self
        windows = reports.schedule.windows(reports.window)
        ends = np.array([*reports.limits, *(np.ravel(windows) if any(reports.window) else ())])
        on_edges = np.isclose(ends[:, None], edges, rtol=1e-6).any(axis=1).all()
        is_full = len(np.unique(reports.upper[reports.inside])) == len(edges) - 1
        if not (on_edges and is_full and (any(reports.window) or self.model.scatter)):
            return self
        half = (edges[1] - edges[0]) / 2
        lower = np.maximum(reports.upper - half, 0.0)
        upper = reports.upper + half
        for (first, last), bunches in zip(windows, reports.in_windows, strict=True):
            if any(reports.window):
                lower[bunches] = first
                upper[bunches] = last
        model = copy.copy(self.model).set_params(window=0)
        return replace(
            self, model=model, y=pd.DataFrame({"lower": lower, "upper": upper}, self.y.index)
        )

    def quantiles(self, shares: Any, rows: BoolArray | bool = True) -> FloatArray:
        used = (self.weights > 0) & rows
        return weighted_quantiles(self.reports.upper[used], self.weights[used], shares)
