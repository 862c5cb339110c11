"""How well a model with parameter values explains some data."""

from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._missing import PaddedSample, complete_rows, kept
from choicemodels.core._model import Model
from choicemodels.core._problem import Sample
from choicemodels.core._split_units import notice_split_units
from choicemodels.core._warnings import warn
from choicemodels.core._weights import check_weights, unit_weights, weight_column
from choicemodels.numerics._types import BoolArray, FloatArray


class Scorer(Model):
    """The part of an estimator that gives log-likelihoods, scores and information criteria."""

    def log_likelihood(self, X: Any, y: Any) -> FloatArray:
        """Return the log-likelihood of each independent unit, with all constants.

        Parameters
        ----------
        X, y : DataFrame or array
            Data laid out as for `fit`.

        Returns
        -------
        ndarray of shape (n_units,)
            In row order, or sorted by id in a panel. An impossible unit gives ``-inf`` and a
            warning; one that lies outside the model gives NaN.
        """
        return self._weighted_log_likelihood(X, y, None)[0]

    def _weighted_log_likelihood(
        self, X: Any, y: Any, sample_weight: Any
    ) -> tuple[FloatArray, FloatArray, Sample]:
        """Return each unit's log-likelihood and weight, and the sample."""
        frame, outcomes = self._read_data(X, y)
        weights = weight_column(X, frame, sample_weight)
        keep = self._complete_rows(frame, outcomes, weights)
        values, w, sample = self._score_units(*kept(self, keep, frame, outcomes, weights))
        if keep.all():
            return values, w, sample
        padded = PaddedSample(self, frame, keep, sample)
        return padded.pad(values, np.nan), padded.pad(w, 0.0), padded

    def _complete_rows(
        self, X: pd.DataFrame, y: pd.DataFrame, weights: pd.Series | None
    ) -> BoolArray:
        """Mark the rows to score: all, or with ``missing="drop"`` the complete ones."""
        if self.missing != "drop":
            return np.ones(len(X), bool)

        def read(X: pd.DataFrame, y: pd.DataFrame, weights: pd.Series | None) -> None:
            check_weights(weights)
            self._make_sample(X, y)
            if self.cluster is not None and (name := self._column(X, self.cluster, "cluster")) in X:
                _frames.require_present(X[name])

        return complete_rows(read, X, y, weights)

    def _score_units(
        self, frame: pd.DataFrame, outcomes: pd.DataFrame, weights: pd.Series | None
    ) -> tuple[FloatArray, FloatArray, Sample]:
        weights = check_weights(weights)
        sample = self._make_sample(frame, outcomes)
        notice_split_units(self, frame)
        with np.errstate(divide="ignore", over="ignore", under="ignore"):
            values = np.array(sample.log_likelihood(self._theta), dtype=float)
        for mask in sample.excluded.values():
            values[mask] = np.nan
        if sample.excluded and np.isnan(values).all():
            return values, np.zeros(len(values)), sample
        w = unit_weights(weights, sample, sampling=self.weight_type == "sampling")
        if (impossible := np.isneginf(values) & (w > 0)).any():
            warn(
                f"{impossible.sum():,} of {len(values):,} units are impossible under these "
                f"parameters, the first at position {np.argmax(impossible)}. Their log-likelihood "
                "is -inf."
            )
        return values, w, sample

    def _total(self, X: Any, y: Any, sample_weight: Any) -> tuple[float, float]:
        """Return the summed log-likelihood and the summed weights."""
        values, weights, sample = self._weighted_log_likelihood(X, y, sample_weight)
        if not weights.any():
            raise ValueError(f"No unit is left to score: {'; '.join(sample.excluded)}.")
        return float(weights[weights > 0] @ values[weights > 0]), float(weights.sum())

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the weighted mean of `log_likelihood`; ``score_kind_`` says what it measures.

        Parameters
        ----------
        X, y : DataFrame or array
            Data laid out as for `fit`.
        sample_weight : array of shape (n_rows,), optional
            Constant within a unit.

        Returns
        -------
        float
            Higher is better. Units that lie outside the model do not enter.
        """
        total, n = self._total(X, y, sample_weight)
        return total / n

    def aic(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return Akaike's criterion, ``2 k - 2 loglik``, with the arguments of `score`."""
        return self._criteria(X, y, sample_weight)[0]

    def bic(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return Schwarz's criterion, ``k log(units) - 2 loglik``; arguments as in `score`."""
        return self._criteria(X, y, sample_weight)[1]

    def _criteria(self, X: Any, y: Any, sample_weight: Any) -> tuple[float, float]:
        (total, n), k = self._total(X, y, sample_weight), self._n_free()
        return 2 * k - 2 * total, k * float(np.log(n)) - 2 * total
