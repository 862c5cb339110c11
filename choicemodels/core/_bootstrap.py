"""The nonparametric bootstrap."""

from abc import ABC
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from choicemodels.core._parallel import as_generator, run_tasks, spawn_seeds
from choicemodels.core._parameters import errors_of_types, match_types
from choicemodels.core._problem import Problem
from choicemodels.core._starts import WarmStart
from choicemodels.core._state import Layout, Report
from choicemodels.core._warnings import hold_warnings, warn
from choicemodels.numerics._types import FloatArray, IntArray


class Resampling:
    """The bootstrap, which `StructuralEstimator` and `BootstrapMixin` both inherit."""

    n_bootstrap: int
    n_jobs: int | None
    random_state: Any
    verbose: int
    params_: pd.Series
    _layout: Layout
    _report: Report

    def _for_refit(self) -> Any:
        """Return an unfitted copy that starts at the estimate and skips the covariance.

        Parameters on a bound or without identification take their default start, since the
        gradient may vanish where they are. A model overrides this to keep its set of parameters
        on a resample.
        """
        start = WarmStart(self.params_.drop(list(self._report.status)).to_dict())
        return clone(self).set_params(start=start, cov_type=None, n_jobs=1, verbose=0)

    def _refit_template(self) -> Any:
        """Return `_for_refit`'s copy, with what the formulas learnt from the whole sample."""
        template = self._for_refit()
        if isinstance(template.start, WarmStart):
            template.start.formulas = self._layout.formulas
            template.start.residuals = self._layout.residuals
        return template

    def _bootstrap(self, X: pd.DataFrame, y: pd.DataFrame, problem: Problem) -> FloatArray:
        """Run the replications and return their covariance."""
        weights = problem.weights
        if not problem.sampling and problem.clusters is None and (weights % 1 != 0).any():
            raise ValueError(
                "The bootstrap needs whole frequency weights. For survey weights, set "
                "weight_type='sampling'."
            )
        groups = resampled_groups(problem)
        shared = (self._refit_template(), X, y, weights, groups, problem.sample.unit_of_row)
        outcomes = run_tasks(
            _replicate,
            [(*shared, seed) for seed in spawn_seeds(self.random_state, self.n_bootstrap)],
            n_jobs=self.n_jobs,
            verbose=self.verbose,
            description="bootstrap",
        )
        rows, failures = {}, Counter[str]()
        for replication, outcome in enumerate(outcomes):
            if isinstance(outcome, str):
                failures[outcome] += 1
            elif set(outcome[0].index) != set(self.params_.index):
                failures["The resample lacks a level or a period."] += 1
            elif lost := [n for n in outcome[1] if n not in self._report.status]:
                failures[f"The resample does not identify {', '.join(lost)}."] += 1
            else:
                rows[replication] = outcome[0]
        errors, names = errors_of_types(list(rows.values())), self.params_.index
        matched = [
            params.set_axis(match_types(params, self.params_, errors))[names].to_numpy()
            for params in rows.values()
        ]
        draws = pd.DataFrame(matched, list(rows), names, dtype=float)
        self.bootstrap_params_ = draws.rename_axis("replication")
        self.n_bootstrap_failed_ = self.n_bootstrap - len(rows)
        if failures:
            message = (
                f"{self.n_bootstrap_failed_} of {self.n_bootstrap} bootstrap replications failed "
                "and are left out, which can make the standard errors too small. The most common "
                f"cause: {failures.most_common(1)[0][0]}"
            )
            self._report.notes.append(message)
            warn(message, ConvergenceWarning)
        return (
            draws.cov().to_numpy(copy=True)
            if len(rows) > 1
            else np.full(2 * draws.shape[1:], np.nan)
        )


class BootstrapMixin(Resampling, ABC):
    """Standard errors from refits on resampled units or clusters: ``cov_type="bootstrap"``.

    Each replication is a whole new fit, first steps included, with a resample expressed as
    weights. It starts at the estimate, and its latent types are renumbered to match. One that
    raises a ValueError, does not converge or loses the identification of a parameter is counted,
    reported and left out.

    Every `StructuralEstimator` has the bootstrap, and counts as an instance of this class. List
    the mixin among the bases, in either order, to say that a class relies on it.

    Attributes
    ----------
    bootstrap_params_ : pandas.DataFrame
        The estimates of the replications that succeeded, indexed by replication.
    n_bootstrap_failed_ : int
        The number that failed.
    """


def resampled_groups(problem: Problem) -> IntArray | None:
    """Return each unit's group for `resample`: its cluster, or itself under sampling weights."""
    if problem.clusters is None and problem.sampling:
        return np.arange(len(problem.weights))
    return problem.clusters


def resample(weights: FloatArray, groups: IntArray | None, rng: np.random.Generator) -> FloatArray:
    """Draw new weights: over the repeated units that frequencies stand for, or over groups."""
    if groups is None:
        return rng.multinomial(round(weights.sum()), weights / weights.sum()).astype(float)
    present = np.bincount(groups, weights) > 0
    return weights * rng.multinomial(present.sum(), present / present.sum())[groups]


def _replicate(
    template: Any,
    X: pd.DataFrame,
    y: pd.DataFrame,
    weights: FloatArray,
    groups: IntArray | None,
    unit_of_row: IntArray | None,
    seed: int,
) -> tuple[pd.Series, list[str]] | str:
    """Return one replication's estimates and unidentified parameters, or why it failed."""
    rng = as_generator(seed)
    drawn = resample(weights, groups, rng)
    model = clone(template).set_params(random_state=int(rng.integers(2**32)))
    with hold_warnings(), np.errstate(all="ignore"):
        try:
            model.fit(X, y, drawn if unit_of_row is None else drawn[unit_of_row])
        except (ValueError, ArithmeticError) as error:
            return str(error)
    if not model.converged_:
        return "The fit did not converge; raise max_iter."
    return model.params_, model._with_status("not identified")
