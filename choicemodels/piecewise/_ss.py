"""The estimator of (S, s) rules for stocks that are adjusted infrequently."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import Parameter, Problem, SamplerMixin, _frames, estimator
from choicemodels.core._checks import check_number, check_option
from choicemodels.core._covariance import NotAMaximumError, identified_directions, sandwich
from choicemodels.core._design import gram
from choicemodels.core._likelihood import impossible_start
from choicemodels.core._parallel import simulation_generator
from choicemodels.core._problem import Estimate
from choicemodels.core._state import Layout
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.piecewise import _ss_rule as rule
from choicemodels.piecewise._shared import ROUNDING, least_squares
from choicemodels.piecewise._ss_sample import SsSample, Units
from choicemodels.piecewise._ss_steps import SsSteps

# The direction in which a stock moves when it crosses each threshold.
_MOVES = {"lower": (1, "upward"), "upper": (-1, "downward")}


@dataclass
class SsLayout(Layout):
    """The standard deviation of the stock, which sets the parameters' scale."""

    stock_scale: float = 1.0


@estimator
class SsSEM(SamplerMixin):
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
        Stochastic EM, or direct maximisation of the likelihood.
    m_step : {"likelihood", "sequential"}, default="likelihood"
        For stochastic EM: the joint complete-data likelihood, or the paper's regression followed
        by probits, which gets sandwich standard errors.
    {shared_parameters}

    Attributes
    ----------
    classes_ : ndarray
        The directions -1, 0 and 1: down, stay and up.
    mc_errors_ : pandas.Series
        The Monte Carlo standard error of each estimate, after stochastic EM.
    {shared_attributes}

    Examples
    --------
    >>> from choicemodels.datasets import make_ss
    >>> X, y = make_ss(1000, random_state=0)
    >>> SsSEM(lagged="stock_lag", method="mle").fit(X, y).predict_bands(X).columns.tolist()
    ['lower', 'target', 'upper']
    """

    _layout_type = SsLayout
    _layout: SsLayout = field(init=False)

    lagged: str | int | None = None
    target_features: Sequence[str | int] | None = None
    band_features: Sequence[str | int] | None = None
    sides: str = "both"
    method: str = "sem"
    m_step: str = "likelihood"

    _roles = ("lagged",)

    # The model.

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_option("sides", self.sides, ("both", "lower", "upper"))
        check_option("method", self.method, ("sem", "mle"))
        check_option("m_step", self.m_step, ("likelihood", "sequential"))
        if not isinstance(self.lagged, str | int | np.integer):
            raise ValueError(
                f"lagged={self.lagged!r} must name the column of X that holds the stock at the "
                "start of the period. choicemodels.add_lags makes one from a panel."
            )
        if self._is_sequential() and self.cov_type in ("hessian", "opg"):
            raise ValueError(
                f"cov_type={self.cov_type!r} is wrong with m_step='sequential', which does not "
                "maximise the likelihood. Use 'auto', 'robust' or 'bootstrap'."
            )

    def _thresholds(self) -> list[str]:
        return list(_MOVES) if self.sides == "both" else [self.sides]

    def _blocks(self) -> list[str]:
        return ["beta", *(f"gamma_{side}" for side in self._thresholds())]

    def _learn_layout(self, X: pd.DataFrame, y: pd.DataFrame) -> None:
        for block in self._blocks():
            features = self.target_features if block == "beta" else self.band_features
            self._learn_terms(X, block, features)
        self._layout.stock_scale = float(_frames.numeric(y, _columns(y)[0]).std()) or 1.0

    def _layout_from_names(self, names: Sequence[str]) -> None:
        self._layout.stock_scale = 1.0
        # Both thresholds share their covariates, so each needs a value for every one of them.
        bands = self._blocks()[1:]
        terms = list(dict.fromkeys(term for block in bands for term in self._terms(block)))
        self._layout.terms |= dict.fromkeys(bands, terms)

    def _parameters(self) -> list[Parameter]:
        scale = self._layout.stock_scale
        return [
            *self._coefficients("beta", scale=scale),
            *(p for block in self._blocks()[1:] for p in self._coefficients(block)),
            Parameter("sigma", lower=0.0, scale=scale),
            Parameter("omega", lower=0.0),
            Parameter("rho", lower=-0.999, upper=0.999, closed=True),
        ]

    def _score_kind(self) -> str:
        return "log density of an adjusted stock, or log probability of no adjustment"

    def _on_params(self) -> None:
        self.classes_ = np.array([-1, 0, 1])

    def _lag(self, X: pd.DataFrame) -> FloatArray:
        return _frames.numeric(X, self._column(X, self.lagged, "lagged"))

    def _make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> SsSample:
        lag, stock = self._lag(X), _frames.numeric(y, _columns(y)[0])
        direction = _read_direction(y, stock, lag, self.lagged)
        return SsSample(self._designs(X, *self._blocks()), lag, stock, direction, self.sides)

    def _check_estimable(self, sample: SsSample, weights: FloatArray) -> None:
        if len(sample.moved) == 0:
            raise ValueError(
                "There are no adjusters: no unit adjusts its stock, so no target is ever seen. "
                f"Check that y is the stock after the period and {self.lagged!r} the one before."
            )
        if len(sample.stayed) == 0:
            raise ValueError(
                "Every unit adjusts, so there is no inaction to estimate the bands from. If stocks "
                "depreciate, add a direction column to y (-1, 0 or 1). Otherwise a unit that stays "
                f"must have the stock in column {self.lagged!r}. {_frames.SCALER_HINT}"
            )
        for side, (sign, word) in _MOVES.items():
            rows = np.flatnonzero(sample.direction == sign)
            other = "upper" if side == "lower" else "lower"
            if side not in self._thresholds() and len(rows):
                raise ValueError(
                    f"sides={self.sides!r} rules out {word} adjustment, but {len(rows):,} units "
                    f"adjust {word}, the first at position {rows[0]}. Use sides='both'; or, if "
                    "these stocks changed on their own, add a direction column to y."
                )
            if side in self._thresholds() and not len(rows):
                raise ValueError(
                    f"No unit adjusts {word}, so the {side} threshold cannot be estimated. Use "
                    f"sides={other!r}."
                )
        if len(sample.moved) <= (needed := len(self._terms("beta")) + 1):
            raise ValueError(
                f"There are only {len(sample.moved)} adjusters, too few to estimate the {needed} "
                "parameters of the target. Use fewer target_features, or more data."
            )

    # Estimation.

    def _start(self, problem: Problem, given: FloatArray) -> FloatArray:
        """Fit the target to the adjusters, with bands that widen with the share that stays."""
        sample = problem.sample
        x, w = sample.designs["beta"][sample.moved], problem.weights[sample.moved]
        target = sample.movers.lag + sample.gaps
        beta = least_squares(gram(x, w), (w * target) @ x)
        sigma = np.sqrt(np.average((target - x @ beta) ** 2, weights=w))
        sigma = max(sigma, 1e-3 * self._layout.stock_scale)
        gamma = np.zeros(len(self._terms(self._blocks()[1])))
        odds = problem.weights.sum() / w.sum() - 1
        gamma[0] = np.average(np.log(np.abs(sample.gaps)), weights=w) + 0.5 * np.log(odds)
        return np.concatenate([beta, *[gamma] * len(self._thresholds()), [sigma, 1.0, 0.0]])

    def _e_step(self, problem: Problem, theta: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self._cached_steps.draw(theta, rng)

    def _m_step(self, problem: Problem, latent: FloatArray, theta: FloatArray) -> FloatArray:
        if self._is_sequential():
            return self._cached_steps.sequential_step(latent, theta, problem.box)
        return self._cached_steps.likelihood_step(latent, theta, problem.box)

    def _is_sequential(self) -> bool:
        return self.method == "sem" and self.m_step == "sequential"

    def _m_step_is_likelihood(self) -> bool:
        return not self._is_sequential()

    def _run(self, problem: Problem, start: FloatArray) -> Estimate:
        self._cached_steps = SsSteps(problem)
        try:
            return super()._estimate(problem, start)
        except FloatingPointError:
            raise impossible_start(problem, start) from None
        finally:
            del self._cached_steps

    def _estimate(self, problem: Problem, start: FloatArray) -> Estimate:
        estimate = self._run(problem, start)
        # A band with no noise given the target is a local maximum that attracts poor starts.
        free, (omega, rho) = problem.box.free, estimate.theta[-2:]
        if self.start is not None and (
            (free[-2] and omega < 0.05) or (free[-1] and abs(rho) > 0.99)
        ):
            default = np.where(free, self._start(problem, start), start)
            other = copy.copy(self)
            again = other._run(problem, default)
            if (again.loglik or -np.inf) > (estimate.loglik or -np.inf) + 0.01:
                estimate = again
                estimate.notes.append(
                    "The values in start= led to a lower maximum with omega near 0 or rho near a "
                    "bound, so this fit is from the default start."
                )
                if self._uses_sem():
                    self.mc_errors_ = other.mc_errors_
        down, stay, up = np.bincount(problem.sample.direction + 1, minlength=3)
        estimate.facts["Rows down, staying, up"] = f"{down:,}; {stay:,}; {up:,}"
        return estimate

    def _auto_cov_type(self) -> str:
        return "robust" if self._is_sequential() else super()._auto_cov_type()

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

    def _units(self, X: pd.DataFrame) -> Units:
        x, z = self._designs(X, *self._blocks()[:2]).values()
        return Units(x, z, self._lag(X), self.sides)

    def predict(self, X: Any) -> FloatArray:
        """Return each unit's median stock at the end of the period, before any depreciation.

        Parameters
        ----------
        X : DataFrame or array
            Laid out as for `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
            The initial stock, unless one direction has a probability above a half.
        """
        return rule.median_stock(self._units(self._read_X(X)), self._theta)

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
        return rule.probabilities(self._units(self._read_X(X)), self._theta)

    def predict_bands(self, X: Any) -> pd.DataFrame:
        """Return each unit's target and thresholds when both shocks are zero.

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
        lower, target, upper = rule.thresholds(self._units(X), self._theta, 0.0, 0.0)
        return pd.DataFrame({"lower": lower, "target": target, "upper": upper}, X.index)

    def simulate(
        self, X: Any, *, random_state: Any = None, depreciation: float = 0.0
    ) -> tuple[pd.DataFrame, pd.Series | pd.DataFrame]:
        """Draw each unit's stock at the end of one period.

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
        units = self._units(X)
        target, direction = rule.draw_choices(
            units, self._theta, simulation_generator(random_state)
        )
        stock = np.where(direction == 0, units.lag * (1 - depreciation), target)
        outcomes = self._layout.outcomes or ["stock"]
        if len(outcomes) == 1 and depreciation == 0:
            return X.copy(), pd.Series(stock, X.index, name=outcomes[0])
        outcomes = [*outcomes, "direction"][:2]
        y = dict(zip(_columns(pd.DataFrame(columns=outcomes)), (stock, direction), strict=True))
        return X.copy(), pd.DataFrame(y, X.index)[outcomes]


def _columns(y: pd.DataFrame) -> list[str]:
    """Return the names of the stock and, if there is one, the direction."""
    if y.shape[1] not in (1, 2):
        raise ValueError(
            f"y must be the stock, or the stock and a direction, but it has {y.shape[1]} columns."
        )
    return sorted(y.columns, key=lambda name: name == "direction")


def _read_direction(y: pd.DataFrame, stock: FloatArray, lag: FloatArray, lagged: Any) -> IntArray:
    change = np.sign(stock - lag)
    if y.shape[1] == 1:
        return (change * (np.abs(stock - lag) > ROUNDING * np.abs(lag))).astype(np.int64)
    name = _columns(y)[1]
    direction = _frames.numeric(y, name)
    remedy = "y is the stock and then its direction: 1 for up, -1 for down, 0 for no adjustment."
    _frames.require(y[name], np.isin(direction, (-1, 0, 1)), "is not a direction", remedy)
    _frames.require(
        y[name],
        (direction == 0) | (direction == change),
        "gives a direction that contradicts the stocks",
        f"With 1 the stock must be above column {lagged!r}, and with -1 below it. Recode the row, "
        f"or give the lagged stock net of depreciation. {_frames.SCALER_HINT}",
    )
    return direction.astype(np.int64)
