"""What the two estimators do with data once they have parameter values."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import ClassifierTags, Tags

from choicemodels.binary._model import _labels
from choicemodels.binary._model._base import BinaryModel
from choicemodels.binary._model._cells import draw_cells, outcomes_of, possible_cells
from choicemodels.binary._model._simulate import roll_forward
from choicemodels.binary._model._treatment import Treatment
from choicemodels.core import estimator
from choicemodels.core._missing import kept, nan_where_missing, pad_rows
from choicemodels.core._parallel import simulation_generator
from choicemodels.numerics._types import FloatArray, IntArray


@estimator
class BinaryPredictor(BinaryModel):
    """The predictions and simulations of a binary model."""

    @property
    @abstractmethod
    def _treatment(self) -> Treatment:
        """What the arguments assume about the unit effects."""

    def _classes(self) -> tuple[np.ndarray, IntArray]:
        """Return ``classes_``, and the cell that each is.

        One outcome's labels are sorted, as scikit-learn's scorers take them to be, even where the
        order of a category makes the smaller one positive.
        """
        labels = _labels.joint_labels(self._layout.labels)
        cells = possible_cells(self._n_outcomes)
        order = np.argsort(labels) if self._n_outcomes == 1 else cells
        return labels[order], cells[order]

    def _as_classes(self, probabilities: FloatArray) -> FloatArray:
        """Turn the four cells' columns into those of ``classes_``."""
        return np.ascontiguousarray(probabilities[:, self._classes()[1]])

    def __sklearn_tags__(self) -> Tags:
        """Be a binary classifier once fitted to one outcome; scikit-learn has no pairs."""
        tags = super().__sklearn_tags__()
        if hasattr(self, "classes_") and self._n_outcomes == 1:
            tags.estimator_type = "classifier"
            tags.classifier_tags = ClassifierTags(multi_class=False)
        return tags

    def _misreadings(self, y: Any) -> tuple[str, str]:
        if len(shape := np.shape(y)) == 2 and shape[1] == 2:
            return "its probabilities are of the four pairs of outcomes", "y has two columns"
        return "", ""

    def _prediction_for_effects(
        self, original: pd.DataFrame
    ) -> Callable[[pd.DataFrame, FloatArray], FloatArray]:
        keep = np.ones(len(original), bool)
        if self.missing == "drop":
            keep = ~np.isnan(self.predict_proba(original)[:, 0])
        average = self._treatment.held_still(kept(self, keep, original)[0])

        def predict(changed: pd.DataFrame, theta: FloatArray) -> FloatArray:
            index = self._index(kept(self, keep, changed)[0], theta)
            return pad_rows(self._as_classes(average(index, theta)), keep, changed.index)

        return predict

    def _effects_note(self) -> str:
        return self._treatment.effects_note()

    def predict_proba(self, X: Any, *, effects: Any = None) -> FloatArray:
        """Return the probabilities of the outcomes, given each row's lags.

        Parameters
        ----------
        X : DataFrame or array
            Laid out as for `fit`.
        effects : float, str, list of str, array or pandas object, optional
            The unit effects: numbers for all units, columns of ``X``, or a table by row or by unit
            id. There is one for each outcome, or one for a household. Random effects are given as
            distances from their means. By default the effects are averaged over their
            distribution, updated by the lags in the unit's rows up to this one.

        Returns
        -------
        ndarray of shape (n_rows, 4), or (n_rows, 2) for one outcome
            The columns are in the order of ``classes_``.
        """
        frame = self._read_X(X)
        index = self._index(frame, self._theta)
        return self._as_classes(self._treatment.probabilities(frame, index, effects))

    def predict(self, X: Any, *, effects: Any = None) -> np.ndarray:
        """Return the most likely outcome, or pair of outcomes.

        Parameters
        ----------
        X, effects
            As in `predict_proba`.

        Returns
        -------
        ndarray of shape (n_rows, 2), or (n_rows,) for one outcome
            Entries of ``classes_``.
        """
        best = self.predict_proba(X, effects=effects).argmax(axis=1)
        return self.classes_[best]

    @nan_where_missing
    def decision_function(self, X: Any, *, effects: Any = None) -> FloatArray:
        """Return the log odds of each outcome alone, by which ``scoring="roc_auc"`` ranks the rows.

        Parameters
        ----------
        X, effects
            As in `predict_proba`.

        Returns
        -------
        ndarray of shape (n_rows, 2), or (n_rows,) for one outcome
            The odds are those of the labels in the last entry of ``classes_``.
        """
        probabilities = self.predict_proba(X, effects=effects)
        labels = self.classes_.reshape(len(self.classes_), -1)
        is_last = labels == labels[-1]
        with_label = np.maximum(probabilities @ is_last, 1e-300)
        without = np.maximum(probabilities @ ~is_last, 1e-300)
        log_odds = np.log(with_label / without)
        return log_odds if self._n_outcomes == 2 else log_odds[:, 0]

    def simulate(
        self, X: Any, *, random_state: Any = None, effects: Any = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Draw outcomes. A dynamic model rolls forward from the lags in each unit's first row.

        Parameters
        ----------
        X : DataFrame or array
            Laid out as for `fit`.
        random_state : int or Generator, optional
            The seed.
        effects : float, str, list of str, array or pandas object, optional
            As in `predict_proba`. By default each unit draws its own.

        Returns
        -------
        X, y : pandas.DataFrame
            A copy of ``X`` with the simulated lags, and the outcomes.
        """
        frame = self._read_X(X)
        rng = simulation_generator(random_state)
        # `assign` copies lazily where pandas can, which it cannot for the user's own array.
        frame = frame.assign() if isinstance(X, pd.DataFrame) else frame.copy()
        base, gamma = self._base_and_gamma(frame, self._theta)
        base[:2] += self._treatment.draw_effects(frame, rng, effects)
        lagged = self._lag_columns(frame)
        if lagged:
            panel = self._panel(frame)
            initial = self._initial_cells(frame, panel)
            drawn = roll_forward(panel, base[:, panel.order], gamma[:, panel.order], initial, rng)
            cell, lag = map(panel.unsort, drawn)
            for name, values in self._decode(lag, lagged).items():
                frame[name] = values
        else:
            cell = draw_cells(base, rng)
        names = self._outcome_names()
        if not self._layout.outcomes and lagged and all(name.endswith("_lag") for name in lagged):
            names = [name.removesuffix("_lag") for name in lagged]
        return frame, pd.DataFrame(self._decode(cell, names), index=frame.index)

    def _decode(self, cell: IntArray, names: Sequence[str]) -> dict[str, Any]:
        columns = zip(names, outcomes_of(cell), self._layout.labels, strict=False)
        return {name: _labels.decode(values, labels) for name, values, labels in columns}
