"""The steps of `fit` that the static and the dynamic estimator share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.binary import _labels
from choicemodels.binary._conditional import DynamicSample, EffectsSample, StaticSample
from choicemodels.binary._effects import Effects, fit_effects
from choicemodels.binary._histories import Histories
from choicemodels.binary._model import BLOCKS, GAMMAS
from choicemodels.binary._pooled import PooledSample, read_columns, starting_values
from choicemodels.binary._prediction import JointLogit
from choicemodels.core import Parameter, Problem, Sample, _frames, estimator
from choicemodels.core._design import INTERCEPT
from choicemodels.core._panel import Panel
from choicemodels.core._problem import Estimate
from choicemodels.numerics._box import Box
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray

# The matrix of second moments that sets the scale of each block, and shows collinearity in it.
_POOLED_MOMENTS = dict(zip(BLOCKS, ["equation_1"] * 3 + ["equation_2"] * 4 + ["rho"], strict=True))
_EFFECTS_MOMENTS = {
    **dict.fromkeys(["beta_1", "beta_2", "kappa"], "base"),
    **dict.fromkeys(GAMMAS[:2], "lags_1"),
    **dict.fromkeys(GAMMAS[2:], "lags_2"),
    "rho": "rho",
}


@estimator
class JointLogitEstimator(JointLogit):
    """A Schmidt-Strauss model that is fitted by its likelihood, or by a conditional one."""

    _own_threads = True

    def _check_arguments(self) -> None:
        super()._check_arguments()
        if self.unit is None and (self.fixed_effects is not None or self.time is not None):
            raise ValueError("A panel needs unit=, the column of X that identifies the household.")

    def _learn_layout(self, X: pd.DataFrame, y: pd.DataFrame) -> None:
        _labels.check_two_columns(y)
        self._layout.labels = [_labels.learn_labels(y[name]) for name in y.columns]
        self._report.facts["Positive labels"] = ", ".join(
            f"{name} = {labels[1]!r}"
            for name, labels in zip(y.columns, self._layout.labels, strict=True)
        )
        if self.unit is not None:
            self._cached_panel = self._panel(X)
        self._learn_terms(X, "rho", _frames.as_list(self.rho_features))
        skipped = [*self._role_columns(X), *(self._absorbed(X) if self._n_effects else ())]
        for block, features in (("beta_1", self.features_1), ("beta_2", self.features_2)):
            if features is None:
                features = [name for name in X.columns if name not in skipped]
            self._learn_terms(X, block, features, intercept=not self._n_effects)

    def _absorbed(self, X: pd.DataFrame) -> list[str]:
        """Return the columns that are there for other blocks, and that fixed effects absorb."""
        raise NotImplementedError

    def _layout_from_names(self, names: Sequence[str]) -> None:
        terms = self._layout.terms
        self._layout.labels = [[0, 1], [0, 1]]
        for block in terms.keys() & {*GAMMAS, "kappa"}:
            del terms[block]
        terms["rho"] = [INTERCEPT, *(term for term in self._terms("rho") if term != INTERCEPT)]
        if self._n_effects:
            self._set_effects(Effects.standard(self._n_effects))
            for block in ("beta_1", "beta_2"):
                terms[block] = [term for term in self._terms(block) if term != INTERCEPT]

    def _parameters(self) -> list[Parameter]:
        moments = _EFFECTS_MOMENTS if self._n_effects else _POOLED_MOMENTS
        return [
            replace(parameter, block=moments[block])
            for block in BLOCKS
            for parameter in self._coefficients(block, bare=not block.startswith("beta"))
        ]

    def _make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> Sample:
        lagged = self._lag_columns(X)
        cell, lag = self._observed_cells(y), self._cells(X, lagged)
        if self.unit is None:
            return PooledSample(self._equations(X, lag), cell, None)
        panel: Panel = self.__dict__.pop("_cached_panel", None) or self._panel(X)
        cells, lags = cell[panel.order], lag[panel.order]
        for name, shift in zip(lagged, (1, 0), strict=False):
            panel.check_lag(X[name], lags >> shift & 1, cells >> shift & 1)
        if not self._n_effects:
            return PooledSample(self._equations(X, lag), cell, panel.unit_of_row)
        covariates = self._covariates(X).take(panel.order)
        histories = Histories(panel.starts, cells, lags, panel.follows, covariates)
        if not lagged:
            return StaticSample(histories, panel.unit_of_row, 2)
        for block, matrix in ((GAMMAS[0], covariates.g), ("rho", covariates.r)):
            for term, column in list(zip(self._terms(block), matrix.T, strict=True))[1:]:
                name = source_column(term, X)
                _frames.require(
                    X[name],
                    panel.unsort(column == column[panel.starts[panel.unit]]),
                    "varies within a unit",
                    "With fixed effects, gamma_features and rho_features must not change.",
                )
        sample = EffectsSample if covariates.has_x else DynamicSample
        return sample(histories, panel.unit_of_row, self._n_effects)

    def _equations(self, X: pd.DataFrame, lag: IntArray) -> list[list[np.ndarray]]:
        """Return the columns of a pooled model's two indices, and those of rho."""
        blocks = [self._terms(block) for block in ("beta_1", "beta_2", GAMMAS[0], "rho")]
        columns = read_columns(X, sum(blocks, []), self._layout.levels)
        x1, x2, g, r = ([columns[term] for term in terms] for terms in blocks)
        lags = [column * (lag & bit > 0) for bit in (2, 1) for column in g]
        return [x1 + lags, x2 + lags, r]

    def _check_estimable(self, sample: Any, weights: FloatArray) -> None:
        if isinstance(sample, EffectsSample):
            self._check_periods(sample)
            self._check_variation(sample)
            return
        empty = np.flatnonzero(np.bincount(sample.cell, minlength=4) == 0)
        if len(empty) and "rho" not in dict(self.fixed if self.fixed is not None else {}):
            pair = _labels.joint_labels(self._layout.labels)[empty[0]].tolist()
            raise ValueError(
                f"rho is not identified: no row has the outcomes {tuple(pair)}, so its estimate "
                "would be infinite. Use a larger sample, or hold it with fixed={'rho': ...}."
            )

    def _check_periods(self, sample: EffectsSample) -> None:
        """Raise if the units have too few periods, or if none of them changes state."""
        raise NotImplementedError

    def _check_variation(self, sample: EffectsSample) -> None:
        h = sample.histories
        for block, matrix in (("beta_1", h.covariates.x1), ("beta_2", h.covariates.x2)):
            for term, column in zip(self._terms(block), matrix.T, strict=True):
                if np.abs(column - column[h.starts[h.owner]]).max() <= 1e-14 * np.abs(column).max():
                    raise ValueError(
                        f"{block}[{term}] is not identified: {term!r} is constant within units, so "
                        f"the fixed effects absorb it. Leave it out of features_{block[-1]}."
                    )

    def _start(self, problem: Problem, given: FloatArray) -> FloatArray:
        return np.zeros(len(given)) if self._n_effects else starting_values(problem, given)

    def _estimate(self, problem: Problem, start: FloatArray) -> Estimate:
        if not self._n_effects:
            return super()._estimate(problem, start)
        estimate = self._estimate_with_effects(problem, start)
        self._fit_effects(problem, estimate.theta)
        return estimate

    def _estimate_with_effects(self, problem: Problem, start: FloatArray) -> Estimate:
        """Maximise the conditional likelihood."""
        estimate = super()._estimate(problem, start)
        estimate.method = "conditional likelihood"
        estimate.facts |= count_uninformative(problem, problem.sample.informative)
        return estimate

    def _fit_effects(self, problem: Problem, theta: FloatArray) -> None:
        """Fit the working distribution to whole units, with a rho of its own if there is none."""
        sample, lacking = problem.sample, not self._terms("rho")
        h, weights = sample.histories, sample.by_kind(problem.weights)
        if lacking:
            h = replace(h, covariates=replace(h.covariates, r=np.ones((len(h.cell), 1))))
            theta = np.append(theta, 0.0)
        box = Box.unbounded(len(theta)).holding(np.arange(len(theta)) < len(problem.names))
        effects, theta = fit_effects(h, weights, theta, box, self._n_effects)
        self._set_effects(effects)
        if lacking:
            self._layout.working_rho = float(theta[-1])

    def _auto_cov_type(self) -> str:
        pooled_panel = self.unit is not None and not self._n_effects
        return "robust" if pooled_panel else super()._auto_cov_type()

    def _score_kind(self) -> str:
        return "log-likelihood of two binary outcomes" + ", per unit" * (self.unit is not None)

    def _on_params(self) -> None:
        self.classes_ = _labels.joint_labels(self._layout.labels)
        self.positive_labels_ = [labels[1] for labels in self._layout.labels]
        if self._n_effects:
            table = self._effects().describe()
            if self._layout.working_rho is not None:
                table["rho"] = self._layout.working_rho
            if self._terms(GAMMAS[0]):
                table.index = pd.Index([f"{a}, {b}" for a, b in self.classes_], name="initial")
            self.effects_distribution_ = table if self._terms(GAMMAS[0]) else table[:1]


def count_uninformative(
    problem: Problem, informative: BoolArray, about: str = ""
) -> dict[str, str]:
    """Return the summary's line on the units whose history is not ``informative``."""
    sample = problem.sample
    count = int(np.count_nonzero(~informative[sample.kind]))
    line = f"{count:,} of {sample.n_units:,}"
    if (problem.weights != 1).any():
        share = sample.by_kind(problem.weights)[~informative].sum() / problem.weights.sum()
        line += f", with {share:.1%} of the weight"
    return {f"Units with no information{about}": line}


def source_column(term: str, X: pd.DataFrame) -> str:
    """Return the column that gives a term."""
    if term in X.columns:
        return term
    return max((name for name in X.columns if term.startswith(f"{name}=")), key=len)
