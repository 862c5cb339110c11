"""The estimator of the elasticity of taxable income from bunching at kinks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import Parameter, Problem, SamplerMixin, _frames, estimator
from choicemodels.core._checks import check_number, check_option
from choicemodels.core._design import INTERCEPT
from choicemodels.core._likelihood import impossible_start
from choicemodels.core._parallel import simulation_generator
from choicemodels.core._problem import Estimate
from choicemodels.core._warnings import DataWarning, IdentificationWarning
from choicemodels.numerics._truncated_normal import log_interval_probability
from choicemodels.numerics._types import FloatArray
from choicemodels.piecewise._kink_sample import KinkSample
from choicemodels.piecewise._kink_steps import KinkSteps
from choicemodels.piecewise._schedule import Amount, Schedule, read_amount, require_amounts
from choicemodels.piecewise._shared import ROUNDING

_WINDOW_HINT = (
    "If people bunch near a kink rather than exactly on it, set window= to the distance within "
    "which an income counts as bunching. Check too that income and kinks are in the same units."
)


@estimator
class KinkSEM(SamplerMixin):
    """The elasticity of taxable income, from bunching where the marginal tax rate rises.

    In a bracket with rate ``t``, log income is ``x'beta + elasticity * log(1 - t) + sigma * e``
    with ``e`` standard normal, and those for whom no bracket is right choose a kink (Saez 2010;
    Rosá and Wei 2025, section 3.1). The elasticity rests on that normal distribution.

    ``y`` is income in levels. The covariates are the columns of ``X`` that no argument names.

    Parameters
    ----------
    kinks : list of float or str
        The incomes at which the rate changes, in increasing order. A string names a column of
        ``X``, for schedules that differ between taxpayers.
    tax_rates : list of float or str
        The marginal rate in each bracket, as a fraction; negative for a subsidy. Rates must not
        fall. Where two are equal, the kink between them is ignored.
    method : {"sem", "mle"}, default="sem"
        Stochastic EM, or direct maximisation of the same likelihood.
    window : float or pair of float, default=0
        Incomes this close to a kink, in units of income, count as bunching. A pair gives the
        distances below and above. It changes ``score_kind_``.
    truncation : pair of float, str or None, optional
        Use only incomes in this range, ends included, and condition the likelihood on it. It
        changes ``score_kind_``. Predictions and simulations still cover all incomes.
    fit_intercept : bool, default=True
        Whether to add ``beta[intercept]``.
    {shared_parameters}

    Attributes
    ----------
    classes_ : ndarray of str
        The regimes in order of income: ``bracket_1``, ``kink_1``, ``bracket_2`` and so on.
    mc_errors_ : pandas.Series
        The Monte Carlo standard error of each estimate, after stochastic EM.
    {shared_attributes}

    Examples
    --------
    >>> from choicemodels.datasets import make_kink
    >>> X, y = make_kink(random_state=0)
    >>> model = KinkSEM(kinks=[1.5], tax_rates=[0.2, 0.3], random_state=0).fit(X, y)
    >>> model.params_.index.tolist()
    ['elasticity', 'sigma', 'beta[intercept]', 'beta[x1]', 'beta[x2]']
    """

    kinks: Sequence[float | str] | float | str | None = None
    tax_rates: Sequence[float | str] | None = None
    method: str = "sem"
    window: float | Sequence[float] | None = 0.0
    truncation: Sequence[float | str | None] | None = None
    fit_intercept: bool = True

    # The arguments.

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_option("method", self.method, ("sem", "mle"))
        check_option("fit_intercept", self.fit_intercept, (True, False))
        self._limits(None, self._schedule(None))

    def _window(self) -> tuple[float, float]:
        sides = _frames.as_list(0.0 if self.window is None else self.window)
        if len(sides) not in (1, 2):
            raise ValueError(f"window={self.window!r} must be a distance, or a pair of them.")
        for side in sides:
            check_number("window", side, at_least=0)
        return float(sides[0]), float(sides[-1])

    def _schedule(self, X: pd.DataFrame | None) -> Schedule:
        """Read the estimator's own schedule, and check that the window fits it."""
        schedule = Schedule.read(X, self.kinks, self.tax_rates)
        below, above = self._window()
        floor: Amount = 0.0
        for name, kink in zip(_frames.as_list(self.kinks), schedule.kinks, strict=True):
            fault = f"window={self.window!r} reaches zero income or another window from this kink"
            remedy = "Narrow it; it is a distance in units of income."
            valid = (kink - below >= floor) & (kink > below)
            require_amounts(X, valid, fault, remedy, (name, kink))
            floor = kink + above
        return schedule

    def _limits(self, X: pd.DataFrame | None, schedule: Schedule) -> tuple[Amount, Amount] | None:
        """Read the truncation range; None if it leaves nothing out."""
        if self.truncation is None:
            return None
        given = _frames.as_list(self.truncation)
        if len(given) != 2:
            raise ValueError(
                f"truncation={self.truncation!r} must be a pair (lowest income, highest income), "
                "with None for an open end."
            )
        low, high = np.float64(0), np.float64(np.inf)
        if given[0] not in (None, -np.inf):
            low = read_amount(X, given[0], "truncation")
        if given[1] not in (None, np.inf):
            high = read_amount(X, given[1], "truncation")
        ends = (given[0], low), (given[1], high)
        fault = "truncation must run from a lower to a higher income, neither negative"
        require_amounts(X, (low >= 0) & (low < high), fault, "Give it in levels.", *ends)
        below, above = self._window()
        for k, kink in enumerate(schedule.kinks):
            first, last = (kink - below) * (1 - ROUNDING), (kink + above) * (1 + ROUNDING)
            ignored = schedule.rates[k] == schedule.rates[k + 1]
            for end in ends:
                clear = (end[1] < first) | (end[1] > last) | ignored
                fault = "truncation ends on a kink or inside its window"
                require_amounts(X, clear, fault, "Move it, or narrow window.", end)
        return None if np.all(low == 0) and np.all(high == np.inf) else (low, high)

    def _role_columns(self, X: pd.DataFrame) -> list[str]:
        listed = map(_frames.as_list, (self.kinks, self.tax_rates, self.truncation))
        named = [entry for entries in listed for entry in entries if isinstance(entry, str)]
        return super()._role_columns(X) + named

    # The model.

    def _learn_layout(self, X: pd.DataFrame, y: pd.DataFrame) -> None:
        self._learn_terms(X, "beta", None, intercept=bool(self.fit_intercept))

    def _layout_from_names(self, names: Sequence[str]) -> None:
        if INTERCEPT in self._terms("beta") and not self.fit_intercept:
            raise ValueError("params has beta[intercept], but fit_intercept=False. Drop one.")

    def _parameters(self) -> list[Parameter]:
        return [
            Parameter("elasticity", lower=0.0, closed=True),
            Parameter("sigma", lower=0.0),
            *self._coefficients("beta"),
        ]

    def _score_kind(self) -> str:
        def words(values: Any) -> str:
            listed = _frames.as_list(values)
            return ", ".join(
                str(v) if v is None or isinstance(v, str) else f"{v:.10g}" for v in listed
            )

        kinks, rates = _frames.as_list(self.kinks), _frames.as_list(self.tax_rates)
        with_mass = [kink for k, kink in enumerate(kinks) if rates[k] != rates[k + 1]]
        kind = f"log density of income, with mass at ({words(with_mass)})"
        if any(self._window()):
            kind += f" in a window of ({words(self._window())})"
        if self.truncation is not None:
            kind += f", truncated to ({words(self.truncation)})"
        return kind

    def _on_params(self) -> None:
        count = len(_frames.as_list(self.tax_rates))
        names = [f"{kind}_{k + 1}" for k in range(count) for kind in ("bracket", "kink")]
        self.classes_ = np.array(names[:-1], dtype=object)

    def _make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> KinkSample:
        if y.shape[1] != 1:
            raise ValueError(f"y must be one column of incomes, but it has {y.shape[1]}.")
        schedule = self._schedule(X)
        limits = self._limits(X, schedule)
        income = _frames.numeric(y, y.columns[0])
        _frames.require(
            y.iloc[:, 0],
            (income > 0) | (limits is not None and limits[0] > 0),
            "has an income of zero or below",
            "Incomes must be positive and in levels, not logs. To leave such rows out, give "
            "truncation a positive lower end.",
        )
        return KinkSample(
            self._designs(X, "beta")["beta"], income, schedule, self._window(), limits
        )

    def _check_estimable(self, sample: KinkSample, weights: FloatArray) -> None:
        if len(sample.bunchers) == 0 and (self.fixed is None or "elasticity" not in self.fixed):
            rates = sample.schedule.rates
            if not np.any(rates[-1] > rates[0]):
                raise ValueError("tax_rates never rise, so there is no kink at which to bunch.")
            within = " within truncation" * (sample.limits is not None)
            raise ValueError(
                f"Nobody is at a kink{within}, so there is no bunching to estimate the elasticity "
                f"from. {_WINDOW_HINT}"
            )
        if (count := np.count_nonzero(sample.off_kink)) < sample.x.shape[1] + 2:
            raise ValueError(
                f"Only {count} incomes are away from the kinks, too few to estimate the "
                "distribution of ability. Narrow window, widen truncation, or add data."
            )

    # Estimation.

    def _start(self, problem: Problem, given: FloatArray) -> FloatArray:
        self._cached_steps = KinkSteps(problem)
        return self._cached_steps.start(given[0])

    def _chain_defaults(self) -> tuple[int, int, float]:
        # A buncher's ability is known to within a short interval, so the chain settles at once.
        return 40, *super()._chain_defaults()[1:]

    def _e_step(self, problem: Problem, theta: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self._cached_steps.draw(theta, rng)

    def _m_step(self, problem: Problem, latent: FloatArray, theta: FloatArray) -> FloatArray:
        return self._cached_steps.update(latent, theta, problem.box)

    def _estimate(self, problem: Problem, start: FloatArray) -> Estimate:
        sample = problem.sample
        if start[0] == 0 and len(sample.bunchers) and not any(sample.window):
            raise ValueError(
                "An elasticity of zero makes bunching exactly at a kink impossible. Give a "
                "positive value in start= or fixed=, or set window."
            )
        if not hasattr(self, "_cached_steps"):
            self._cached_steps = KinkSteps(problem)
        try:
            estimate = super()._estimate(problem, start)
        except FloatingPointError:
            raise impossible_start(problem, start) from None
        finally:
            del self._cached_steps
        estimate.facts["Rows at each kink"] = "; ".join(f"{count:,}" for count in sample.counts)
        if np.isfinite(estimate.theta).all():
            self._check_fit(problem, estimate.theta)
        return estimate

    def _check_fit(self, problem: Problem, theta: FloatArray) -> None:
        """Warn about an empty kink, and about a range too narrow to show the distribution."""
        sample, weights = problem.sample, problem.weights
        for k in np.flatnonzero(np.array(sample.counts) == 0):
            if (expected := sample.expected_at(int(k), theta, weights)) > 10:
                message = f"Nobody is at kink {k + 1}, where the model expects {expected:,.0f}."
                self._complain(f"{message} {_WINDOW_HINT}", DataWarning)
        if sample.range is not None and problem.box.free[1]:
            covered = np.mean(np.exp(sample.range.log_probability(theta)))
            if covered < 1e-3:
                self._complain(
                    "The fitted distribution of ability lies almost wholly outside truncation, so "
                    "the range says little about sigma and beta, and their standard errors are "
                    "unreliable. Widen truncation, or hold sigma with fixed=.",
                    IdentificationWarning,
                )

    # Predictions.

    def _mean_ability(self, X: pd.DataFrame) -> FloatArray:
        return self._designs(X, "beta")["beta"] @ self._theta[2:]

    def _other_schedule(self, X: pd.DataFrame, kinks: Any, tax_rates: Any) -> Schedule:
        return Schedule.read(
            X,
            self.kinks if kinks is None else kinks,
            self.tax_rates if tax_rates is None else tax_rates,
        )

    def predict(self, X: Any) -> FloatArray:
        """Return each taxpayer's median income.

        Parameters
        ----------
        X : DataFrame or array
            Laid out as for `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
            The income chosen at the median ability.
        """
        X = self._read_X(X)
        return self._schedule(X).income(self._mean_ability(X), self._theta[0])

    def predict_proba(self, X: Any) -> FloatArray:
        """Return the probability of each bracket and each kink.

        Parameters
        ----------
        X : DataFrame or array
            Laid out as for `fit`.

        Returns
        -------
        ndarray of shape (n_rows, 2 * n_kinks + 1)
            In the order of ``classes_``. A kink's probability is that of its whole window.
        """
        X = self._read_X(X)
        elasticity, sigma = self._theta[:2]
        cuts = self._schedule(X).cutoffs(self._mean_ability(X), elasticity, sigma, self._window())
        return np.exp(np.column_stack(list(map(log_interval_probability, cuts, cuts[1:]))))

    def predict_outcomes(self, X: Any, *, kinks: Any = None, tax_rates: Any = None) -> pd.DataFrame:
        """Return expected income, bunching and revenue, under this schedule or another.

        These are the exact means of what `simulate` draws.

        Parameters
        ----------
        X : DataFrame or array
            Laid out as for `fit`, with any columns that the other schedule names.
        kinks, tax_rates : list of float or str, optional
            The other schedule. Each defaults to the estimator's; ``kinks=[]`` is a flat tax.

        Returns
        -------
        pandas.DataFrame
            For each row, the expected ``income``, the probability of ``bunching`` exactly at a
            kink, and the expected tax ``revenue``, with no tax due on no income.
        """
        X = self._read_X(X)
        schedule, (elasticity, sigma) = self._other_schedule(X, kinks, tax_rates), self._theta[:2]
        return pd.DataFrame(
            schedule.expectations(self._mean_ability(X), elasticity, sigma), X.index
        )

    def simulate(
        self, X: Any, *, random_state: Any = None, kinks: Any = None, tax_rates: Any = None
    ) -> tuple[pd.DataFrame, pd.Series]:
        """Draw an income for each taxpayer, under this schedule or another.

        Parameters
        ----------
        X : DataFrame or array
            Laid out as for `fit`, with any columns that the other schedule names.
        random_state : int or Generator, optional
            One seed gives the same abilities under every schedule.
        kinks, tax_rates : list of float or str, optional
            The other schedule. Each defaults to the estimator's; ``kinks=[]`` is a flat tax.

        Returns
        -------
        X : pandas.DataFrame
            A copy of the input.
        y : pandas.Series
            Incomes. Bunchers are exactly at a kink.
        """
        X = self._read_X(X)
        elasticity, sigma = self._theta[:2]
        ability = self._mean_ability(X) + sigma * simulation_generator(
            random_state
        ).standard_normal(len(X))
        income = self._other_schedule(X, kinks, tax_rates).income(ability, elasticity)
        name = (self._layout.outcomes or ["income"])[0]
        return X.copy(), pd.Series(income, X.index, name=name)
