"""The bivariate mixed proportional hazards estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import Parameter, Problem, _frames, estimator, numeric
from choicemodels.core._checks import check_number, check_option
from choicemodels.core._design import INTERCEPT, design_matrix
from choicemodels.core._likelihood import MAX_ITER, TOL, impossible_start
from choicemodels.core._parallel import progress
from choicemodels.core._problem import Estimate
from choicemodels.core._warnings import IdentificationWarning
from choicemodels.duration import _bmph_frailty as frailties
from choicemodels.duration import _bmph_grid as grid
from choicemodels.duration import _periods
from choicemodels.duration._base import PairedDurationEstimator
from choicemodels.duration._bmph_cells import Cells, make_cells
from choicemodels.duration._bmph_distribution import BMPHDistribution
from choicemodels.duration._bmph_fit import Fitter, default_start
from choicemodels.duration._bmph_hazards import Hazard
from choicemodels.duration._bmph_increments import finite_draws
from choicemodels.duration._bmph_inference import describe, flat_message
from choicemodels.duration._bmph_sample import BMPHSample, Likelihood, to_working
from choicemodels.numerics._types import FloatArray


@estimator
class BMPHRegressor(PairedDurationEstimator):
    """Two durations with proportional hazards, a common shock and correlated frailties.

    Each spell ends by its own hazard or by the couple hazard, which ends both (An, Christensen
    and Datta Gupta 2004). Hazard ``k`` is ``v_k exp(x(t)'beta_k)`` times its baseline.

    ``y`` has the columns ``time_1, time_2, event_1, event_2``, by name or in that order; only the
    times, if none is censored; or ``lower_1, upper_1, lower_2, upper_2`` for any other interval.

    Parameters
    ----------
    features_1, features_2, features_joint : list, optional
        The covariates of each hazard: columns of ``X``, or names in ``time_varying``. None means
        all of those.
    time_varying : dict, optional
        From a covariate's name to its columns, one for each interval; see `widen_periods`. Values
        may be missing after the spells that depend on them have ended.
    interval : float, optional
        With a width ``w``, an event at ``t`` fell in ``(t - w, t]``. None means exact times.
    breaks : list of float, optional
        The ends of the intervals of a piecewise baseline and of ``time_varying``. The default is
        the multiples of ``interval``.
    joint : bool, default=True
        Whether there is a couple hazard.
    baseline : {"weibull", "exponential", "piecewise"}, default="weibull"
        The integrated baseline is ``t^alpha_k``, or ``t``, or grows by ``exp(gamma_k[q])`` in
        interval ``q``, in which case there is no intercept.
    frailty : {None, "shared", "lognormal", "discrete"}, default=None
        One log-normal frailty for all hazards; a correlated log-normal one for each; or a low and
        a high value for each, with a probability on every combination. Their logs have mean zero.
    integration : {"quadrature", "simulation"}, default="quadrature"
        How the likelihood integrates over log-normal frailties. Simulation uses fixed
        quasi-random draws, so it does not depend on ``random_state``.
    n_draws : int, default=1024
        The number of those draws.
    n_init : int, optional
        The number of starts for a model with frailty: by default 10 if it is discrete, else 1.
        All but the first are drawn with ``random_state``, or with a fixed seed if that is None.
        There is one start if ``start`` gives a frailty parameter.
    censor_at_first : bool, default=False
        Whether to censor each spell when the other ends. This changes ``score_kind_``.
    {shared_parameters}

    Attributes
    ----------
    classes_ : ndarray
        The columns of `predict_proba`: spouse 1 retires "first", "joint", or "second".
    breaks_ : ndarray
        The ends of the intervals; empty without a piecewise baseline or ``time_varying``.
    frailty_support_ : pandas.DataFrame
        With discrete frailty, each point's log frailties and its probability.
    {shared_attributes}

    Examples
    --------
    >>> from choicemodels import BMPHRegressor
    >>> from choicemodels.datasets import load_danish_couples
    >>> model = BMPHRegressor(interval=1).fit(*load_danish_couples("early"))
    >>> round(model.loglik_, 3)
    -683.951
    """

    features_1: Sequence[str | int] | None = None
    features_2: Sequence[str | int] | None = None
    features_joint: Sequence[str | int] | None = None
    time_varying: Mapping[str, Sequence[str | int]] | None = None
    breaks: Sequence[float] | None = None
    joint: bool = True
    baseline: str = "weibull"
    frailty: str | None = None
    integration: str = "quadrature"
    n_draws: int = 1024
    n_init: int | None = None
    censor_at_first: bool = False

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_option("joint", self.joint, (True, False))
        check_option("baseline", self.baseline, ("weibull", "exponential", "piecewise"))
        check_option("frailty", self.frailty, (None, "shared", "lognormal", "discrete"))
        check_option("integration", self.integration, ("quadrature", "simulation"))
        check_option("censor_at_first", self.censor_at_first, (True, False))
        check_number("n_draws", self.n_draws, at_least=16, below=1e6, integer=True)
        check_number("n_init", self.n_init, at_least=1, integer=True, optional=True)
        grid.check_grid(self.time_varying, self.breaks, self.interval)

    def _censors_at_first(self) -> bool:
        return self.censor_at_first

    def _labels(self) -> list[str]:
        return ["1", "2", "joint"][: 2 + bool(self.joint)]

    def _varying(self, X: pd.DataFrame) -> dict[str, list[str]]:
        """Return the columns of each time-varying covariate, by name."""
        return {
            name: [self._column(X, column, "time_varying") for column in columns]
            for name, columns in (self.time_varying or {}).items()
        }

    def _role_columns(self, X: pd.DataFrame) -> list[str]:
        return super()._role_columns(X) + [c for cs in self._varying(X).values() for c in cs]

    def _learn_layout(self, X: pd.DataFrame, y: pd.DataFrame) -> None:
        super()._learn_layout(X, y)
        varying, piecewise = self._varying(X), self.baseline == "piecewise"
        for name, columns in varying.items():
            if name in X.columns and name not in columns:
                raise ValueError(
                    f"{name!r} is both a column and a name in time_varying. Rename one."
                )
        for k in self._labels():
            features, paths = getattr(self, f"features_{k}"), list(varying)
            if features is not None:
                listed = _frames.as_list(features)
                paths = [name for name in varying if name in listed]
                features = [name for name in listed if name not in paths]
            self._learn_terms(X, f"beta_{k}", features, intercept=not piecewise)
            self._layout.terms[f"beta_{k}"] += paths
        ends = grid.given_breaks(self.time_varying, self.breaks, self.interval, piecewise)
        if piecewise:
            ends = grid.breaks_for(self._durations(y), ends, self.interval)
        self._layout.breaks = ends

    def _layout_from_names(self, names: Sequence[str]) -> None:
        terms, piecewise = self._layout.terms, self.baseline == "piecewise"
        ends = grid.given_breaks(self.time_varying, self.breaks, self.interval, piecewise)
        if piecewise and not len(ends):
            if self.interval is None:
                raise ValueError("baseline='piecewise' needs interval= or breaks=.")
            ends = np.arange(1.0, max(len(terms.get("gamma_1", [])), 1) + 1) * self.interval
        self._layout.breaks, varying = ends, list(self.time_varying or ())
        self._layout.terms = {}
        for block in (f"beta_{k}" for k in self._labels()):
            listed = [term for term in terms.get(block, []) if term != INTERCEPT]
            constant = [INTERCEPT] * (not piecewise) + [t for t in listed if t not in varying]
            self._layout.terms[block] = constant + [t for t in varying if t in listed]

    def _frailty(self) -> frailties.Frailty:
        labels = self._labels()
        fixed = dict(self.fixed) if isinstance(self.fixed, Mapping | pd.Series) else {}
        if self.frailty is None:
            return frailties.Frailty(labels, fixed)
        if self.frailty == "discrete":
            levels = [(f"beta_{k}[{INTERCEPT}]", f"gamma_{k}[") for k in labels]
            centred = [any(str(name).startswith(level) for name in fixed) for level in levels]
            return frailties.DiscreteFrailty(labels, fixed, centred)
        kind = frailties.SharedFrailty if self.frailty == "shared" else frailties.LogNormalFrailty
        return kind(labels, fixed, self.n_draws if self.integration == "simulation" else None)

    def _parameters(self) -> list[Parameter]:
        parameters = []
        for position, k in enumerate(self._labels()):
            linear = self._coefficients(f"beta_{k}")
            if self.baseline == "weibull":
                parameters.append(Parameter(f"alpha_{k}", lower=0.0))
            elif self.baseline == "piecewise":
                count = len(self._layout.breaks)
                linear = [Parameter(f"gamma_{k}[{q + 1}]") for q in range(count)] + linear
            parameters += [replace(p, block=f"hazard {position}") for p in linear]
        return parameters + self._frailty().parameters()

    def _on_params(self) -> None:
        super()._on_params()
        frailty = self._frailty()
        values = self.params_[frailty.names].to_numpy()
        frailty.check(values)
        self.breaks_ = np.array(self._layout.breaks)
        if isinstance(frailty, frailties.DiscreteFrailty):
            points, labels = frailty.points(values, ()), frailty.labels
            logs = points[: len(labels)] - frailty.mean_log(values)[:, None]
            columns = {f"log_frailty_{k}": row for k, row in zip(labels, logs, strict=True)}
            index = [name.rpartition("_")[2] for name in frailty.names[len(labels) :]]
            self.frailty_support_ = pd.DataFrame({**columns, "probability": points[3]}, index)

    def _hazards(self, X: pd.DataFrame, cells: Cells | None = None) -> list[Hazard]:
        """Read each hazard's covariates, to score ``cells`` or else to predict."""
        varying, ends = self._varying(X), self._layout.breaks
        hazards: list[Hazard] = []
        designs: dict[tuple[str, ...], FloatArray] = {}
        paths: dict[tuple[str, ...], tuple[FloatArray, Any]] = {}
        for position, k in enumerate(self._labels()):
            terms = self._terms(f"beta_{k}")
            constant = tuple(term for term in terms if term not in varying)
            changing = tuple(term for term in terms if term in varying)
            breaks = ends if changing or self.baseline == "piecewise" else np.ones(1)
            columns = [varying[name] for name in changing]
            if constant not in designs:
                designs[constant] = design_matrix(X, constant, self._layout.levels, "C")
            if changing not in paths:
                z = _periods.read_paths(X, columns, len(breaks))
                paths[changing] = z, np.isnan(z)
                _periods.carry_forward(*paths[changing])
            hazard = Hazard(designs[constant], paths[changing][0], breaks, self.baseline)
            if changing:
                needed = None
                if cells is not None:
                    needed = hazard.edges[:-1] < cells.of_hazard(position)[1].max(axis=1)[:, None]
                _periods.require_paths(X, columns, paths[changing][1], needed)
            hazards.append(hazard)
        return hazards

    def _make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> BMPHSample:
        durations = self._durations(y)
        if self.time_varying:
            remedy = "Give time_varying a column for each interval, or censor the spells there."
            grid.require_within(durations, self._layout.breaks, remedy)
        cells = make_cells(durations, self.joint)
        return BMPHSample(Likelihood(self._hazards(X, cells), cells, self._frailty()), durations)

    def _check_estimable(self, sample: BMPHSample, weights: FloatArray) -> None:
        if self.censor_at_first:
            sample.durations.require_events(" once censor_at_first is applied")
            sample.durations.check_common_inspections()
        if not self.joint:
            sample.durations.reject_ties("a model with joint=False", "use joint=True")

    def _start(self, problem: Problem, given: FloatArray) -> FloatArray:
        end = problem.sample.working.offsets[-1]
        # The frailty's values stay NaN, since which of them the user gave decides on restarts.
        return np.append(default_start(problem.sample, problem.weights, given[:end]), given[end:])

    def _search(self, problem: Problem, given: FloatArray) -> Estimate:
        return self._estimate(problem, self._completed(problem, given))

    def _estimate(self, problem: Problem, start: FloatArray) -> Estimate:
        sample, frailty = problem.sample, problem.sample.working.frailty
        weights = np.bincount(sample.copies, problem.weights).astype(float)
        max_iter, tol = self.max_iter or MAX_ITER, TOL if self.tol is None else self.tol
        n_init = self.n_init or (10 if self.frailty == "discrete" else 1)
        with progress(self.verbose, "maximum likelihood") as bar:
            fitter = Fitter(sample.distinct, weights, problem.box, max_iter, tol, bar.update)
            try:
                climb, reached = fitter.fit(start, n_init, self.random_state, self.n_jobs)
            except FloatingPointError:
                end = sample.working.offsets[-1]
                whole = np.append(start[:end], frailty.start(start[end:]))
                raise impossible_start(problem, whole) from None
        estimate = describe(problem, climb, weights, max_iter)
        estimate.theta = np.where(problem.box.free, estimate.theta, start)
        if len(reached) > 1:
            best = sum(value > max(reached) - 0.01 for value in reached)
            estimate.facts["Starts"] = f"{len(reached)}, of which {best} reached the best value"
        if (flat := estimate.extra.flat).any():
            names = [name for name, lost in zip(problem.names, flat, strict=True) if lost]
            self._complain(flat_message(names), IdentificationWarning)
        spreads = [name.startswith("frailty_sd") for name in problem.names] & problem.box.free
        for j in np.flatnonzero(spreads & (estimate.theta == frailties.MAX_SD)):
            self._complain(
                f"{problem.names[j]} stopped at its limit of {frailties.MAX_SD:g}, where the "
                "likelihood still rises. The data cannot tell frailty from duration dependence in "
                "that hazard: add covariates, use a simpler frailty, or hold it with fixed=.",
                IdentificationWarning,
            )
        return estimate

    def _covariance(self, problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
        return estimate.extra.covariance(problem, kind)

    def _bootstrap(self, X: pd.DataFrame, y: pd.DataFrame, problem: Problem) -> FloatArray:
        cov, hazards = super()._bootstrap(X, y, problem), problem.sample.working.hazards
        raw = self.bootstrap_params_.to_numpy()
        draws, changed = finite_draws(hazards, problem.weights, self._theta, raw)
        if len(draws) < 2 or not changed.any():
            return cov
        self._report.notes.append(
            "These increments are zero or infinite in some replications, so their standard errors "
            "come from the probability of ending in the interval, by the delta method: "
            f"{', '.join(self.params_.index[changed])}."
        )
        return np.cov(draws, rowvar=False)

    def _for_refit(self) -> Any:
        model = super()._for_refit()
        return model.set_params(breaks=self.breaks_) if self.baseline == "piecewise" else model

    def _distribution(self, X: pd.DataFrame) -> BMPHDistribution:
        horizon = float(self.breaks_[-1]) if len(self.breaks_) else np.inf
        return BMPHDistribution(self._hazards(X), self._frailty(), self._theta, horizon)

    def _as_simulated(self, X: pd.DataFrame) -> pd.DataFrame:
        filled = X.copy()
        for columns in self._varying(X).values():
            for before, name in pairwise(c for c in columns if c in X.columns):
                if (missing := filled[name].isna().to_numpy()).any():
                    values = [numeric(filled, c, allow_missing=True) for c in (before, name)]
                    filled[name] = np.where(missing, *values)
        return filled

    def posterior_frailty(self, X: Any, y: Any) -> FloatArray:
        """Return each couple's expected frailties, given its covariates and durations.

        Parameters
        ----------
        X, y : DataFrame or array
            Data laid out as for `fit`.

        Returns
        -------
        ndarray of shape (n_couples, 3), or (n_couples, 2) with ``joint=False``
            The posterior mean of the factor ``v_k`` on the hazards 1, 2 and joint; ones in a model
            without frailty, and NaN for a couple that is impossible.
        """
        sample = self._make_sample(*self._read_data(X, y))
        likelihood, n = sample.distinct, len(self._labels())
        if self.frailty is None:
            return np.ones((sample.n_units, n))
        theta = to_working(likelihood.hazards, likelihood.frailty, self._theta)
        means = likelihood.suited_to(theta).posterior_means(theta)[sample.copies, :n]
        return means / np.exp(likelihood.frailty.mean_log(theta[likelihood.offsets[-1] :]))
