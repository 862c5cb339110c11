"""What the static and the dynamic estimator share: each step goes to the treatment of effects."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence

import pandas as pd

from choicemodels.binary._model import _labels
from choicemodels.binary._model._cells import BETAS
from choicemodels.binary._model._treatment import Treatment
from choicemodels.binary._pooled import NoEffects
from choicemodels.binary._prediction import BinaryPredictor
from choicemodels.binary._random import RandomEffects
from choicemodels.core import Parameter, Problem, Sample, _frames, estimator
from choicemodels.core._checks import check_option
from choicemodels.core._design import INTERCEPT
from choicemodels.core._fit_checks import CheckData, FitCheck
from choicemodels.core._parameters import terms_by_block
from choicemodels.core._problem import Estimate
from choicemodels.numerics._types import FloatArray

_NEEDS_UNIT = "A panel needs unit=, the column of X that identifies the household."


@estimator
class BinaryEstimator(BinaryPredictor):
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
        listed = {"beta_1": self.features_1, "beta_2": self.features_2}
        for block in BETAS[: self._n_outcomes]:
            features = listed[block]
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
        self.classes_ = self._classes()[0]
        self.positive_labels_ = [labels[1] for labels in self._layout.labels]
        self._treatment.on_params()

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


def terms_with_intercept(names: Sequence[str], blocks: Sequence[str]) -> list[str]:
    """Return the terms that some blocks have in the parameters' names, after an intercept."""
    listed = terms_by_block(names)
    terms = [term for block in blocks for term in listed.get(block, [])]
    return list(dict.fromkeys([INTERCEPT, *terms]))
