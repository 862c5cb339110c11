"""What the static and the dynamic estimator share: each step goes to the treatment of effects."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import ClassifierTags, Tags

from choicemodels.binary._model import _labels
from choicemodels.binary._model._base import BinaryModel
from choicemodels.binary._model._cells import BETAS, draw_cells, outcomes_of, possible_cells
from choicemodels.binary._model._simulate import roll_forward
from choicemodels.binary._model._treatment import Treatment
from choicemodels.binary._pooled import NoEffects
from choicemodels.binary._random import RandomEffects
from choicemodels.core import Parameter, Problem, Sample, _frames, estimator
from choicemodels.core._checks import check_option
from choicemodels.core._design import INTERCEPT
from choicemodels.core._fit_checks import CheckData, FitCheck
from choicemodels.core._parallel import simulation_generator
from choicemodels.core._parameters import terms_by_block
from choicemodels.core._problem import Estimate
from choicemodels.numerics._types import FloatArray, IntArray

_NEEDS_UNIT = "A panel needs unit=, the column of X that identifies the household."


@estimator
class BinaryEstimator(BinaryModel):
    """A logit for one or two binary outcomes, under any treatment of the unit effects."""

    _own_threads = True

    @abstractmethod
    def _fixed_treatment(self) -> Treatment:
        """Return the treatment for ``fixed_effects``."""

    @property
    def _treatment(self) -> Treatment:
        if self.fixed_effects is not None:
            return self._fixed_treatment()
        return RandomEffects(self) if self.random_effects else NoEffects(self)

    # The arguments and the parameters.

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_option("random_effects", self.random_effects, (False, True))
        if self.random_effects and self.fixed_effects is not None:
            raise ValueError(
                f"random_effects=True and fixed_effects={self.fixed_effects!r} are two assumptions "
                "about the same effects. Choose one."
            )
        if self.unit is None and self._needs_panel():
            raise ValueError(_NEEDS_UNIT)
        self._treatment.check_arguments()

    def _needs_panel(self) -> bool:
        return self.fixed_effects is not None or self.random_effects or self.time is not None

    def _check_one_outcome(self) -> None:
        """Refuse the arguments that describe a second outcome."""
        given = [n for n in ("features_2", "rho_features") if _frames.as_list(getattr(self, n))]
        if self.fixed_effects == "household":
            given.append("fixed_effects='household'")
        if given:
            raise ValueError(
                f"{given[0]} needs two columns in y, but there is one outcome. Leave it out, or "
                "give both outcomes."
            )

    def _learn_layout(self, X: pd.DataFrame, y: pd.DataFrame) -> None:
        _labels.check_columns(y)
        labels = [_labels.learn_labels(y[name]) for name in y.columns]
        self._layout.labels = labels
        self._report.facts["Positive labels"] = ", ".join(
            f"{name} = {pair[1]!r}" for name, pair in zip(y.columns, labels, strict=True)
        )
        if self._n_outcomes == 1:
            self._check_one_outcome()
        if self.unit is not None:
            self._training_panel(X)
        if self._n_outcomes == 2:
            self._learn_terms(X, "rho", _frames.as_list(self.rho_features))
        treatment = self._treatment
        absorbed = treatment.absorbed_columns(X)
        for block, features in zip(
            BETAS, [self.features_1, self.features_2][: len(labels)], strict=False
        ):
            if features is None:
                features = [name for name in self._feature_columns(X, None) if name not in absorbed]
            self._learn_terms(X, block, features, intercept=treatment.has_intercepts)
        self._learn_lags(X)
        treatment.learn_layout(X)

    def _learn_lags(self, X: pd.DataFrame) -> None:
        """Record the terms of the gammas, which a static model does not have."""

    def _layout_from_names(self, names: Sequence[str]) -> None:
        n_outcomes = self._outcomes_named(names)
        self._layout.labels = [[0, 1] for _ in range(n_outcomes)]
        terms = self._layout.terms
        for block in terms.keys() - BETAS[:n_outcomes]:
            del terms[block]
        if n_outcomes == 1:
            self._check_one_outcome()
        else:
            terms["rho"] = terms_with_intercept(names, ["rho"])
        self._lags_from_names(names)
        self._treatment.layout_from_names(names)

    def _outcomes_named(self, names: Sequence[str]) -> int:
        """Return the number of outcomes that some parameters' names describe."""
        of_second = ("beta_2", "rho", "effect_sd_2", "effect_corr")
        return 2 if any(name.startswith(of_second) for name in names) else 1

    def _lags_from_names(self, names: Sequence[str]) -> None:
        """Record the terms of the gammas in a model made from values."""

    def _parameters(self) -> list[Parameter]:
        return self._treatment.parameters()

    def _on_params(self) -> None:
        self.classes_ = _labels.joint_labels(self._layout.labels)
        self.positive_labels_ = [labels[1] for labels in self._layout.labels]
        self._treatment.on_params()

    def __sklearn_tags__(self) -> Tags:
        """Be a binary classifier once fitted to one outcome; scikit-learn has no pairs."""
        tags = super().__sklearn_tags__()
        if hasattr(self, "classes_") and self._n_outcomes == 1:
            tags.estimator_type = "classifier"
            tags.classifier_tags = ClassifierTags(multi_class=False)
        return tags

    # The fit.

    def _make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> Sample:
        return self._treatment.make_sample(X, y)

    def _check_estimable(self, sample: Sample, weights: FloatArray) -> None:
        self._treatment.check_estimable(sample)

    def _start(self, problem: Problem, given: FloatArray) -> FloatArray:
        return self._treatment.start(problem, given)

    def _estimate(self, problem: Problem, start: FloatArray) -> Estimate:
        return self._treatment.estimate(problem, start)

    def _search(self, problem: Problem, given: FloatArray) -> Estimate:
        return self._treatment.search(problem, given, super()._search)

    def _maximises_likelihood(self) -> bool:
        return self._treatment.has_likelihood()

    def _n_free(self) -> int:
        # Criteria and tests count only the parameters that are in the likelihood.
        followers = [name for group in self._report.ties for name in group[1:]]
        outside = set(self._treatment.outside_likelihood())
        return super()._n_free() - len(outside.difference(self._with_status("fixed"), followers))

    def _auto_cov_type(self) -> str:
        return self._treatment.auto_cov_type() or super()._auto_cov_type()

    def _covariance(self, problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
        return self._treatment.covariance(problem, estimate, kind)

    def _cov_label(self, kind: str) -> str:
        return self._treatment.cov_label(kind, super()._cov_label)

    def _score_kind(self) -> str:
        return self._treatment.score_kind()

    def _fit_checks(self, data: CheckData) -> Iterable[FitCheck]:
        return self._treatment.fit_checks(data)

    # Predictions.

    def _as_classes(self, probabilities: FloatArray) -> FloatArray:
        """Keep the columns of the cells that can occur."""
        return np.ascontiguousarray(probabilities[:, possible_cells(self._n_outcomes)])

    def _prediction_for_effects(
        self, original: pd.DataFrame
    ) -> Callable[[pd.DataFrame, FloatArray], FloatArray]:
        average = self._treatment.held_still(original)
        return lambda changed, theta: self._as_classes(average(self._index(changed, theta), theta))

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


def terms_with_intercept(names: Sequence[str], blocks: Sequence[str]) -> list[str]:
    """Return the terms that some blocks have in the parameters' names, after an intercept."""
    listed = terms_by_block(names)
    terms = [term for block in blocks for term in listed.get(block, [])]
    return list(dict.fromkeys([INTERCEPT, *terms]))
