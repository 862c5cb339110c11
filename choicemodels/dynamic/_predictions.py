"""What a fitted dynamic model says about rows of data: predictions, values and simulations."""

from abc import abstractmethod
from typing import Any, cast

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._checks import check_number
from choicemodels.core._estimator import StructuralEstimator
from choicemodels.core._panel import period_numbers
from choicemodels.core._parallel import simulation_generator
from choicemodels.dynamic._engine import Engine
from choicemodels.dynamic._estimation._sample import MixtureSample
from choicemodels.numerics._types import FloatArray


class PredictionMixin(StructuralEstimator):
    """The methods of `EMNPL` that read frames, and leave the rest to its `Engine`."""

    unit: str | int | None
    time: str | int | None

    @property
    @abstractmethod
    def _engine(self) -> Engine:
        """The part that depends on the kind of model."""

    def _by_unit(self, sample: MixtureSample, posterior: FloatArray) -> pd.DataFrame:
        return pd.DataFrame(posterior.T, sample.panel.ids, self._engine.types.labels)

    def predict_proba(self, X: Any) -> Any:
        """Return each action's probability, with the types weighted by their prior shares.

        Parameters
        ----------
        X : DataFrame or array
            The state columns.

        Returns
        -------
        ndarray of shape (n_rows, n_actions)
            In the order of ``classes_``. A game gives a list with an array for each player.
        """
        frame = self._read_X(X)
        return self._engine.predict_proba(frame)

    def predict(self, X: Any) -> np.ndarray:
        """Return the most likely action in each row of ``X``; in a game, of each player."""
        frame = self._read_X(X)
        return self._engine.predict(frame)

    def posterior_types(self, X: Any, y: Any) -> pd.DataFrame:
        """Return the probability of each type, given all of a unit's choices.

        Parameters
        ----------
        X, y : DataFrame or array
            Data laid out as for `fit`. The units need not have been seen there.

        Returns
        -------
        pandas.DataFrame
            A row for each unit, sorted by id, and a column for each type.
        """
        frame, outcomes = self._read_data(X, y)
        sample = cast(MixtureSample, self._make_sample(frame, outcomes))
        return self._by_unit(sample, sample.posterior(self._theta))

    def value_function(self, X: Any = None) -> pd.DataFrame:
        """Return the expected discounted utility of a state, before its shocks are seen.

        The shocks have mean zero, so Euler's constant does not enter.

        Parameters
        ----------
        X : DataFrame or array, optional
            The state columns. By default, every state of the grid, with the training rows' values
            of any `Permanent` columns.

        Returns
        -------
        pandas.DataFrame
            A column for each type, and in a game for each player.
        """
        self._require_values()
        return self._engine.value_function(None if X is None else self._read_X(X))

    def simulate(
        self,
        X: Any = None,
        *,
        random_state: Any = None,
        stationary: bool = False,
        n_periods: int | None = None,
        n_units: int | None = None,
    ) -> tuple[pd.DataFrame, Any]:
        """Draw a type for each unit, and roll its states and choices forward.

        Parameters
        ----------
        X : DataFrame or array, optional
            The units and periods to fill. Each unit starts from the state in its first row.
        random_state : int or Generator, optional
            The seed.
        stationary : bool, default=False
            Whether to draw the first states from each type's long-run distribution instead.
        n_periods : int, optional
            Gives each unit this many periods from its first row, numbered from 0, or from
            its first age if ``time`` is a state.
        n_units : int, optional
            In place of ``X``: this many new units, which start from the long-run distribution.

        Returns
        -------
        X, y : pandas objects
            Ready for `fit`. A unit has no rows after a terminal action or its last age.
        """
        self._require_values()
        check_number("n_periods", n_periods, at_least=1, integer=True, optional=True)
        check_number("n_units", n_units, at_least=1, integer=True, optional=True)
        if (X is None) == (n_units is None):
            raise ValueError("Give either X, whose first rows start the units, or n_units.")
        if X is None:
            frame = pd.DataFrame(index=pd.RangeIndex(n_units))
            stationary = True
        else:
            frame = self._read_X(X)
        rng = simulation_generator(random_state)
        if X is not None and n_periods is None:
            return self._engine.simulate(frame, rng, stationary)
        frame = self._periods(frame, n_periods or 1, new=X is None)
        states, actions = self._engine.simulate(frame, rng, stationary)
        if len(states) < len(frame):  # Some units left.
            return states.reset_index(drop=True), actions.reset_index(drop=True)
        return states, actions

    def _periods(self, frame: pd.DataFrame, n_periods: int, *, new: bool) -> pd.DataFrame:
        """Repeat each unit's first row for a number of periods."""
        if self.unit is None:
            if n_periods > 1:
                raise ValueError("Several periods need unit=, a column to say whose they are.")
            return frame
        unit = self._column(frame, self.unit, "unit")
        time = None if self.time is None else self._column(frame, self.time, "time")
        if new:
            frame = frame.assign(**{unit: np.arange(len(frame))})
        _frames.get_column(frame, unit)
        if time is not None and time not in frame:
            frame = frame.assign(**{time: 0})
        panel = self._engine.panel(frame)
        frame = frame.iloc[np.repeat(panel.order[panel.starts[:-1]], n_periods)]
        frame = frame.reset_index(drop=True)
        if time is None:
            return frame
        periods = np.tile(np.arange(n_periods), panel.n_units)
        if time in self._engine.layout.names:  # An age keeps its first value.
            periods = periods + period_numbers(frame, time)
        return frame.assign(**{time: periods})
