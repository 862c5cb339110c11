"""The bivariate mixed proportional hazards estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from choicemodels.core import Parameter, Problem, _frames, estimator, numeric
from choicemodels.core._checks import check_number, check_option
from choicemodels.core._design import INTERCEPT
from choicemodels.core._fit_checks import CheckData
from choicemodels.core._likelihood import MAX_ITER, TOL
from choicemodels.core._parallel import as_generator
from choicemodels.core._problem import Estimate
from choicemodels.core._progress import progress
from choicemodels.core._warnings import IdentificationWarning
from choicemodels.duration import _periods
from choicemodels.duration._base import PairedDurationEstimator
from choicemodels.duration._bmph import _frailties as frailties
from choicemodels.duration._bmph import _grid as grid
from choicemodels.duration._bmph._baselines import SMOOTH_BASELINES, Baseline, Piecewise
from choicemodels.duration._bmph._distribution import BMPHDistribution
from choicemodels.duration._bmph._fitting._fit import Options, fit
from choicemodels.duration._bmph._fitting._increments import finite_draws
from choicemodels.duration._bmph._hazards import COUPLE, Hazard, MixedHazards, last_interval
from choicemodels.duration._bmph._likelihood import BMPHSample
from choicemodels.duration._checks import Advice, Predictions
from choicemodels.duration._outcomes import Durations
from choicemodels.numerics._types import BoolArray, FloatArray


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
    entry : str, or pair of str, optional
        The column of ``X`` with the time at which both spells were first seen; or a column for
        each spouse, whose times are then on their own clocks, such as ages. The couple hazard runs
        on the clock with the smaller entry. Predictions and simulations are given entry.
    breaks : list of float, optional
        The ends of the intervals of a piecewise baseline and of ``time_varying``. The default is
        the multiples of ``interval``. With ``entry``, a baseline's are on its hazard's clock,
        and those of ``time_varying`` are counted from entry.
    joint : bool, default=True
        Whether there is a couple hazard.
    baseline : {"weibull", "exponential", "gompertz", "piecewise"}, default="weibull"
        The baseline hazard is ``alpha_k t^(alpha_k - 1)``, or 1, or ``exp(growth_k t)``; or its
        integral over interval ``q`` is ``exp(gamma_k[q])``, in which case there is no intercept.
    frailty : {None, "shared", "gamma", "lognormal", "discrete"}, default=None
        One log-normal frailty for all hazards; one gamma frailty for all; a correlated log-normal
        one for each; or a low and a high value for each, with a probability on every combination.
        A gamma frailty has mean one, and the others have logs with mean zero.
    spillover : bool, default=False
        Whether own hazard ``k`` is multiplied by ``exp(spillover_k)`` once the other spell has
        ended (Freund 1961).
    integration : {"quadrature", "simulation"}, default="quadrature"
        How the likelihood integrates over log-normal frailties. Simulation uses fixed
        quasi-random draws, so it does not depend on ``random_state``.
    n_draws : int, default=1024
        The number of those draws.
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

    Notes
    -----
    ``n_init=None`` means 10 starts for a discrete frailty, and else one. Random starts come from
    ``random_state``, or from a fixed seed if that is None.

    References
    ----------
    An, Christensen and Datta Gupta (2004), "Multivariate mixed proportional hazard modelling of the
    joint retirement of married couples".
    Full entries are in [docs/references.md][bibliography].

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
    spillover: bool = False
    integration: str = "quadrature"
    n_draws: int = 1024
    censor_at_first: bool = False

    _own_clocks = True

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_option("joint", self.joint, (True, False))
        check_option("baseline", self.baseline, (*SMOOTH_BASELINES, "piecewise"))
        check_option("frailty", self.frailty, frailties.KINDS)
        check_option("spillover", self.spillover, (True, False))
        check_option("integration", self.integration, ("quadrature", "simulation"))
        check_option("censor_at_first", self.censor_at_first, (True, False))
        check_number("n_draws", self.n_draws, at_least=16, below=1e6, integer=True)
        grid.check_grid(self.time_varying, self.breaks, self.interval, self._has_two_grids())
        if self.spillover and self.censor_at_first:
            raise ValueError(
                "spillover=True has no meaning with censor_at_first=True, which stops following a "
                "couple at the first exit. Set one of them to False."
            )

    def _has_two_grids(self) -> bool:
        """Return whether the covariates' periods are other than the baseline's intervals."""
        return self.entry is not None and self.baseline == "piecewise" and self.interval is not None

    def _given_breaks(self) -> FloatArray:
        varying = None if self._has_two_grids() else self.time_varying
        return grid.given_breaks(varying, self.breaks, self.interval, self.baseline == "piecewise")

    def _period_ends(self) -> FloatArray:
        """Return the time since entry at which each period of ``time_varying`` ends."""
        if self._has_two_grids():
            return grid.given_breaks(self.time_varying, None, self.interval, False)
        return self._layout.breaks

    def _censors_at_first(self) -> bool:
        return self.censor_at_first

    def _labels(self) -> list[str]:
        return ["1", "2", "joint"] if self.joint else ["1", "2"]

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
        varying = self._varying(X)
        piecewise = self.baseline == "piecewise"
        for name, columns in varying.items():
            if name in X.columns and name not in columns:
                raise ValueError(
                    f"{name!r} is both a column and a name in time_varying. Rename one."
                )
        for k in self._labels():
            features = getattr(self, f"features_{k}")
            paths = list(varying)
            if features is not None:
                listed = _frames.as_list(features)
                paths = [name for name in varying if name in listed]
                features = [name for name in listed if name not in paths]
            self._learn_terms(X, f"beta_{k}", features, intercept=not piecewise)
            self._layout.terms[f"beta_{k}"] += paths
        ends = self._given_breaks()
        if piecewise:
            ends = grid.breaks_for(self._read_durations(X, y), ends, self.interval)
        self._layout.breaks = ends

    def _layout_from_names(self, names: Sequence[str]) -> None:
        terms = self._layout.terms
        piecewise = self.baseline == "piecewise"
        ends = self._given_breaks()
        if piecewise and not len(ends):
            if self.interval is None:
                raise ValueError("baseline='piecewise' needs interval= or breaks=.")
            ends = np.arange(1.0, max(len(terms.get("gamma_1", [])), 1) + 1) * self.interval
        self._layout.breaks = ends
        varying = list(self.time_varying or ())
        self._layout.terms = {}
        for block in (f"beta_{k}" for k in self._labels()):
            listed = [term for term in terms.get(block, []) if term != INTERCEPT]
            constant = [] if piecewise else [INTERCEPT]
            constant += [t for t in listed if t not in varying]
            self._layout.terms[block] = constant + [t for t in varying if t in listed]

    def _baseline(self) -> Baseline:
        if self.baseline == "piecewise":
            return Piecewise(self._layout.breaks)
        return SMOOTH_BASELINES[self.baseline]()

    def _frailty(self) -> frailties.Frailty:
        fixed = dict(self.fixed) if isinstance(self.fixed, Mapping | pd.Series) else {}
        ties = self._report.ties if hasattr(self, "_report") else []
        n_draws = self.n_draws if self.integration == "simulation" else None
        return frailties.make_frailty(self.frailty, self._labels(), fixed, ties, n_draws)

    def _parameters(self) -> list[Parameter]:
        parameters = []
        for position, k in enumerate(self._labels()):
            own = self._baseline().parameters(k) + self._coefficients(f"beta_{k}")
            if self.spillover and position != COUPLE:
                own.append(Parameter(f"spillover_{k}"))
            parameters += [replace(p, block=f"hazard {position}") for p in own]
        return parameters + self._frailty().parameters()

    def _on_params(self) -> None:
        super()._on_params()
        frailty = self._frailty()
        values = self.params_[frailty.names].to_numpy()
        frailty.check(values)
        self.breaks_ = np.array(self._layout.breaks)
        if isinstance(frailty, frailties.DiscreteFrailty):
            self.frailty_support_ = frailty.support(values)

    def _model(self, X: pd.DataFrame, durations: Durations | None = None) -> MixedHazards:
        """Read each hazard's data, to score ``durations`` or else to predict."""
        varying = self._varying(X)
        entry = self._entry(X) if durations is None else durations.entry
        origins: list[FloatArray | None] = [None] * 3
        if entry is not None:
            origins = [entry[:, 0], entry[:, 1], np.minimum(entry[:, 0], entry[:, 1])]
        hazards = []
        designs: dict[tuple[str, ...], FloatArray] = {}
        paths: dict[tuple[str, ...], tuple[FloatArray, BoolArray]] = {}
        for position, k in enumerate(self._labels()):
            terms = self._terms(f"beta_{k}")
            constant = tuple(term for term in terms if term not in varying)
            changing = tuple(term for term in terms if term in varying)
            ends = self._period_ends() if changing else np.ones(1)
            columns = [varying[name] for name in changing]
            if constant not in designs:
                designs[constant] = self._design(X, constant, "C")
            if changing not in paths:
                z = _periods.read_paths(X, columns, len(ends))
                paths[changing] = z, np.isnan(z)
                _periods.carry_forward(*paths[changing])
            z, missing = paths[changing]
            if missing.any():
                needed = None if durations is None else _needed_periods(durations, position, ends)
                _periods.require_paths(X, columns, missing, needed)
            spills = bool(self.spillover) and position != COUPLE
            x = designs[constant]
            hazards.append(Hazard(self._baseline(), x, z, ends, origins[position], spills))
        return MixedHazards(hazards, self._frailty())

    def _make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> BMPHSample:
        durations = self._read_durations(X, y)
        if self.time_varying:
            remedy = "Give time_varying a column for each interval, or censor the spells there."
            grid.require_within(durations, self._period_ends(), remedy, calendar=True)
        return BMPHSample(self._model(X, durations), durations)

    def _history_likelihood(self, X: pd.DataFrame, durations: Durations) -> FloatArray:
        return BMPHSample(self._model(X), durations).log_likelihood(self._theta)

    def _check_estimable(self, sample: BMPHSample, weights: FloatArray) -> None:
        if self.censor_at_first:
            sample.durations.require_events(" once censor_at_first is applied")
            sample.durations.check_common_inspections()
        if not self.joint:
            sample.durations.reject_ties("a model with joint=False", "use joint=True")

    def _default_n_init(self) -> int:
        return 10 if self.frailty == "discrete" else 1

    def _search(self, problem: Problem, given: FloatArray) -> Estimate:
        with progress(self.verbose, "maximum likelihood") as bar:
            options = Options(
                refit=self._is_refit,
                n_init=self.n_init or self._default_n_init(),
                max_iter=self.max_iter or MAX_ITER,
                tol=TOL if self.tol is None else self.tol,
                rng=as_generator(0 if self.random_state is None else self.random_state),
                n_jobs=self.n_jobs,
                callback=bar.update,
            )
            estimate, self.starts_ = fit(problem, given, options)
        for message in estimate.extra.complaints:
            self._complain(message, IdentificationWarning)
        return estimate

    def _covariance(self, problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
        return estimate.extra.covariance(problem, kind)

    def _bootstrap(self, X: pd.DataFrame, y: pd.DataFrame, problem: Problem) -> FloatArray:
        cov = super()._bootstrap(X, y, problem)
        raw = self.bootstrap_params_.to_numpy()
        draws, changed = finite_draws(problem.sample.model, problem.weights, self._theta, raw)
        if len(draws) < 2 or not changed.any():
            return cov
        self._report.notes.append(
            "These increments are zero or infinite in some replications, so their standard errors "
            "come from the probability of ending in the interval, by the delta method: "
            f"{', '.join(self.params_.index[changed])}."
        )
        return np.cov(draws, rowvar=False)

    def _for_refit(self) -> Self:
        model = super()._for_refit()
        return model.set_params(breaks=self.breaks_) if self.baseline == "piecewise" else model

    def _distribution(self, X: pd.DataFrame) -> BMPHDistribution:
        return BMPHDistribution(self._model(X), self._theta)

    def _predictions(self, data: CheckData) -> Predictions:
        sample: BMPHSample = data.problem.sample
        take = sample.model.take
        # A fit of two separate regressions is so quick that it leaves little time for checks.
        limit = max(
            self._checked_couples, sample.n_units // (80 if sample.working.is_separate() else 10)
        )
        limit = min(limit, 20_000)
        return Predictions(
            lambda rows: BMPHDistribution(take(rows), data.theta, effort=0.5),
            lambda rows, bounds: BMPHSample(take(rows), bounds).log_likelihood(data.theta),
            lambda rows: BMPHSample(take(rows), sample.durations.take(rows)).scores(data.theta)[1],
            # With a spillover, each survivor function is an integral.
            n_couples=max(limit // 4, 500) if self.spillover else limit,
            n_exits=limit // 2,
        )

    def _advice(self) -> Advice:
        hazard = "Try baseline='piecewise', with breaks= around that period."
        if self.baseline == "piecewise":
            hazard = "Give breaks= more intervals around that period, or try a frailty."
        ties = "Check interval=, or try baseline='piecewise' or a frailty."
        near_ties = "Try a frailty, or covariates that the spouses share."
        return Advice(
            hazard,
            ties if self.joint else "Set joint=True, for a shock that ends both spells.",
            near_ties if self.spillover else "Try spillover=True, or a frailty.",
        )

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
        model = sample.model
        n = len(model.hazards)
        if self.frailty is None:
            return np.ones((sample.n_units, n))
        theta = model.to_working(self._theta)
        means = sample.distinct.suited_to(theta).posterior_means(theta)[sample.copies, :n]
        return means / np.exp(model.frailty.mean_log(theta[model.frailty_block]))


def _needed_periods(durations: Durations, k: int, ends: FloatArray) -> BoolArray:
    """Return the periods in which each couple's likelihood reads hazard ``k``'s covariates."""
    waits = durations.last - durations.origin
    until = waits.max(axis=1) if k == COUPLE else waits[:, k]
    return (np.arange(len(ends)) <= last_interval(ends, until)[:, None]) & (until > 0)[:, None]
