"""The estimator of (S, s) rules for stocks that are adjusted infrequently."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import CheckData, Estimate, FitCheck, Problem, estimator
from choicemodels.core._checks import check_number
from choicemodels.core._covariance import NotAMaximumError, identified_directions, sandwich
from choicemodels.core._parallel import simulation_generator
from choicemodels.core._starts import Start
from choicemodels.numerics._types import FloatArray
from choicemodels.piecewise._ss._checks import ss_checks
from choicemodels.piecewise._ss._data import check_enough_to_fit, notice_scaled_lag, outcome_columns
from choicemodels.piecewise._ss._description import SsDescription
from choicemodels.piecewise._ss._fit._maximum import direct_maximum, metric_at
from choicemodels.piecewise._ss._fit._sample import SsSample
from choicemodels.piecewise._ss._fit._search import default_start, plain_optimum
from choicemodels.piecewise._ss._fit._steps import SsSteps
from choicemodels.piecewise._ss._model import _outcomes

# A chain whose omega leaves this range is heading for an edge, and would not come back.
_CHAIN_OMEGA = (0.01, 15.0)


class _ChainLeft(ArithmeticError):
    """The chain of stochastic EM has reached an edge of the parameter space."""


@estimator
class SsSEM(SsDescription):
    """An (S, s) rule: a stock jumps to its target when it leaves a band around that target.

    The target is ``x'beta + sigma * u``. The thresholds lie ``exp(z'gamma_lower + omega * v)``
    below it and ``exp(z'gamma_upper + omega * v)`` above it, where ``u`` and ``v`` are standard
    normal with correlation ``rho`` (Rosá and Wei 2025, section 3.2).

    ``y`` is the stock at the end of the period, and a unit adjusted if it differs from ``lagged``.
    Where stocks also change on their own, as by depreciation, ``y`` has a second column,
    ``direction``: 1 for an upward adjustment, -1 for a downward one and 0 for none.

    Parameters
    ----------
    lagged : str or int
        The column of ``X`` that holds the stock at the start of the period.
    target_features, band_features : list of str or int, optional
        The covariates ``x`` and ``z``. None means every column without a role.
    sides : {"both", "lower", "upper"}, default="both"
        The thresholds that exist. With only the lower one, stocks are adjusted only upward.
    method : {"sem", "mle"}, default="sem"
        Stochastic EM, or direct maximisation of the likelihood. Fits with free adjustment, t errors
        or random effects are direct, and so are those whose chain does not settle.
    m_step : {"likelihood", "sequential"}, default="likelihood"
        For stochastic EM: the joint complete-data likelihood, or the paper's regression followed
        by probits, which gets sandwich standard errors.
    free_adjustment : bool, default=False
        Whether a share ``free_share`` of decisions goes to the target whatever the gap.
    errors : {"normal", "t"}, default="normal"
        The law of ``u``. Student's t has ``df`` degrees of freedom; ``sigma`` is then a scale, and
        ``rho`` is the correlation of ``v`` with the normal score of ``u``.
    unit : str or int, optional
        The column of ``X`` that names each row's unit in a panel. Likelihoods, weights and the
        default standard errors are then by unit.
    random_effects : bool, default=False
        Whether each unit's target has a normal effect with sd ``sigma_unit``, independent of the
        covariates and of the unit's first initial stock. Predictions average over it.
    {shared_parameters}

    Attributes
    ----------
    classes_ : ndarray
        The directions -1, 0 and 1: down, stay and up.
    mc_errors_ : pandas.Series
        The Monte Carlo standard error of each estimate, after stochastic EM.
    {shared_attributes}

    References
    ----------
    Rosá and Wei (2025), "Estimating choice models with piecewise smooth objective functions:
    application to joint retirement", section 3.2.
    Full entries are in [docs/references.md][bibliography].

    Examples
    --------
    >>> from choicemodels.datasets import make_ss
    >>> X, y = make_ss(1000, random_state=0)
    >>> SsSEM(lagged="stock_lag", method="mle").fit(X, y).predict_bands(X).columns.tolist()
    ['lower', 'target', 'upper']
    """

    def _check_estimable(self, sample: SsSample, weights: FloatArray) -> None:
        free = bool(self.free_adjustment)
        check_enough_to_fit(sample.data, self._thresholds(), self.lagged, free_adjustment=free)
        notice_scaled_lag(sample.data, self.lagged)
        if self.unit is not None and sample.n_units == 1:
            raise ValueError(f"unit={self.unit!r} has a single value. Leave out unit.")
        estimates_effects = self.random_effects and "sigma_unit" not in self._fixed_names()
        if estimates_effects and sample.n_units == len(sample.direction):
            raise ValueError(
                f"Each value of unit={self.unit!r} has one row, so a unit's effect cannot be told "
                "from its shock. Set random_effects=False, or give several rows for each unit."
            )

    # Estimation.

    def _least_sigma(self) -> float:
        return 1e-3 * self._layout.stock_scale

    def _start(self, problem: Problem, given: FloatArray) -> FloatArray:
        return default_start(problem, given, self._least_sigma())

    def _starts(self, problem: Problem, given: FloatArray) -> list[Start]:
        starts = super()._starts(problem, given)
        if self._is_refit or problem.sample.is_plain:
            return starts
        nested = plain_optimum(problem, given, self._least_sigma())
        # A climb only rises, so a start that is already higher makes this one needless.
        highest = max(np.nan_to_num(problem.log_likelihood(s.theta), nan=-np.inf) for s in starts)
        if nested is not None and problem.log_likelihood(nested) > highest:
            starts.append(Start("plain model", nested))
        return starts

    def _e_step(self, problem: Problem, theta: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self._cached_steps.draw(theta, rng)

    def _m_step(self, problem: Problem, latent: FloatArray, theta: FloatArray) -> FloatArray:
        steps = self._cached_steps
        update = steps.sequential_step if self.m_step == "sequential" else steps.likelihood_step
        theta = update(latent, theta, problem.box)
        omega = problem.positions["omega"]
        if problem.box.free[omega] and not _CHAIN_OMEGA[0] < theta[omega] < _CHAIN_OMEGA[1]:
            raise _ChainLeft
        return theta

    def _m_step_is_likelihood(self) -> bool:
        return not self._is_sequential()

    def _run_chain(self, problem: Problem, start: FloatArray) -> Estimate | None:
        """Return the chain's estimate; None if it fails for another reason than ``max_iter``."""
        self._cached_steps = SsSteps(problem)
        try:
            estimate = super()._estimate(problem, start)
        except (_ChainLeft, FloatingPointError):
            return None
        finally:
            del self._cached_steps
        if not np.isfinite(estimate.theta).all():
            return None
        return estimate if estimate.converged or self.max_iter is not None else None

    def _estimate(self, problem: Problem, start: FloatArray) -> Estimate:
        max_iter = self.max_iter
        tol = self.tol
        if self._uses_sem():
            if (estimate := self._run_chain(problem, start)) is not None:
                return estimate
            self.__dict__.pop("mc_errors_", None)
            self._layout.chain_failed = True
        if self._asks_for_sem() and self._layout.chain_failed:
            # These were meant for the chain.
            max_iter = tol = None
        with_hessian = self.cov_type not in (None, "bootstrap")
        return direct_maximum(
            problem, start, max_iter, tol, with_hessian=with_hessian, verbose=self.verbose
        )

    def _record(self, problem: Problem, estimate: Estimate) -> Problem:
        down, stay, up = np.bincount(problem.sample.direction + 1, minlength=3)
        estimate.facts["Rows down, staying, up"] = f"{down:,}; {stay:,}; {up:,}"
        return super()._record(replace(problem, box=metric_at(problem, estimate.theta)), estimate)

    def _fit_checks(self, data: CheckData) -> Iterable[FitCheck]:
        return ss_checks(data)

    def _auto_cov_type(self) -> str:
        # Without an effect, nothing in the likelihood allows for what a unit's rows share.
        is_pooled = self.unit is not None and not self.random_effects
        return "robust" if self._is_sequential() or is_pooled else super()._auto_cov_type()

    def _covariance(self, problem: Problem, estimate: Estimate, kind: str) -> FloatArray:
        if not self._is_sequential():
            return super()._covariance(problem, estimate, kind)
        if estimate.at is None or not estimate.at.finite():
            raise NotAMaximumError
        theta = estimate.theta
        directions = identified_directions(estimate.at.curvature, problem.box)[0]
        moments = SsSteps(problem).sequential_moments(theta)
        # In a correct model, an estimating equation's slope is its covariance with the score.
        slope = (moments.T * problem.weights) @ problem.scores(theta)[1]
        return sandwich(slope, problem.meat(theta, moments), directions)

    def _cov_label(self, kind: str) -> str:
        sequential = "sandwich of the sequential M-step"
        return sequential if self._is_sequential() else super()._cov_label(kind)

    # Predictions.

    def predict(self, X: Any) -> FloatArray:
        """Return each row's median stock at the end of the period, before any depreciation.

        Parameters
        ----------
        X : DataFrame or array
            Laid out as for `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
            The initial stock, unless one direction has a probability above a half.
        """
        return _outcomes.median_stock(self._rows(self._read_X(X)), self._theta)

    def predict_proba(self, X: Any) -> FloatArray:
        """Return the probabilities of adjusting downward, staying and adjusting upward.

        Parameters
        ----------
        X : DataFrame or array
            Laid out as for `fit`.

        Returns
        -------
        ndarray of shape (n_rows, 3)
            In the order of ``classes_``.
        """
        rows = self._rows(self._read_X(X))
        theta = self._theta
        return _outcomes.probabilities(rows.rule(theta), rows.excess(theta), rows.bands(theta))

    def predict_bands(self, X: Any) -> pd.DataFrame:
        """Return each row's target and thresholds when the shocks and any effect are zero.

        Parameters
        ----------
        X : DataFrame or array
            Laid out as for `fit`.

        Returns
        -------
        pandas.DataFrame
            The mean ``target``, and the ``lower`` and ``upper`` thresholds at their median
            distances from it. A threshold that ``sides`` leaves out is infinite.
        """
        X = self._read_X(X)
        lower, target, upper = _outcomes.thresholds(self._rows(X), self._theta, 0.0, 0.0)
        return pd.DataFrame({"lower": lower, "target": target, "upper": upper}, X.index)

    def simulate(
        self, X: Any, *, random_state: Any = None, depreciation: float = 0.0
    ) -> tuple[pd.DataFrame, pd.Series | pd.DataFrame]:
        """Draw each row's stock at the end of one period, from the initial stock that it has.

        With ``random_effects``, the rows of a unit share one new effect.

        Parameters
        ----------
        X : DataFrame or array
            Laid out as for `fit`.
        random_state : int or Generator, optional
            The seed.
        depreciation : float, default=0
            The share that a stock loses if it is not adjusted.

        Returns
        -------
        X : pandas.DataFrame
            A copy of the input.
        y : pandas.Series or pandas.DataFrame
            The stock; with a direction column if stocks depreciate or `fit` had one.
        """
        X = self._read_X(X)
        check_number("depreciation", depreciation, below=1)
        rows = self._rows(X)
        units = self._units(X) if self.random_effects else None
        rng = simulation_generator(random_state)
        target, direction = _outcomes.draw_choices(rows, self._theta, units, rng)
        stock = np.where(direction == 0, rows.lag * (1 - depreciation), target)
        outcomes = self._layout.outcomes or ["stock"]
        if len(outcomes) == 1 and depreciation == 0:
            return X.copy(), pd.Series(stock, X.index, name=outcomes[0])
        outcomes = [*outcomes, "direction"][:2]
        y = dict(
            zip(outcome_columns(pd.DataFrame(columns=outcomes)), (stock, direction), strict=True)
        )
        return X.copy(), pd.DataFrame(y, X.index)[outcomes]
