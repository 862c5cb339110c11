"""The arguments of `KinkSEM`, and how they are read as a model and as data."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from choicemodels.core import Parameter, SamplerMixin, _frames, estimator
from choicemodels.core._checks import check_number, check_option
from choicemodels.core._design import INTERCEPT
from choicemodels.core._state import Layout
from choicemodels.numerics._types import FloatArray
from choicemodels.piecewise._kink import _data, _faults
from choicemodels.piecewise._kink._data import Limits, Reports
from choicemodels.piecewise._kink._fit._general import GeneralSample, Parameters
from choicemodels.piecewise._kink._fit._tobit import TobitSample
from choicemodels.piecewise._kink._model._ability import AbilityLaw, LogNormalLaw, SeriesLaw
from choicemodels.piecewise._kink._model._incomes import IncomeModel
from choicemodels.piecewise._kink._model._scatter import SCATTERS
from choicemodels.piecewise._kink._model._schedule import Schedule

KinkSample = TobitSample | GeneralSample


@dataclass
class KinkLayout(Layout):
    """What the training data showed.

    Attributes
    ----------
    binned, convex : bool
        Whether the incomes came in bins, and whether every row's tax was convex.
    income_range : list of float, or None
        The ends of the bins, or the widest ends of ``truncation``.
    """

    binned: bool = False
    convex: bool = True
    income_range: list[float] | None = None


@estimator
class KinkDescription(SamplerMixin):
    """The part of `KinkSEM` that describes the model."""

    _layout_type = KinkLayout
    _layout: KinkLayout = field(init=False)
    _continuous_outcome = True

    kinks: Sequence[float | str] | float | str | None = None
    tax_rates: Sequence[float | str] | None = None
    notches: Sequence[float | str] | float | str | None = None
    method: str = "sem"
    window: float | Sequence[float] | None = 0.0
    truncation: Sequence[float | str | None] | None = None
    fit_intercept: bool = True
    ability: str = "lognormal"
    degree: int = 3
    scatter: str | None = None
    round_numbers: Sequence[float] | float | None = ()
    inert: bool = False
    features: Sequence[str | int] | str | None = None

    # The arguments.

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_option("method", self.method, ("sem", "mle"))
        check_option("fit_intercept", self.fit_intercept, (True, False))
        check_option("ability", self.ability, ("lognormal", "series"))
        check_number("degree", self.degree, at_least=1, below=16, integer=True)
        check_option("scatter", self.scatter, tuple(SCATTERS))
        check_option("inert", self.inert, (True, False))
        multiples = _frames.as_list(self.round_numbers)
        for multiple in multiples:
            check_number("round_numbers", multiple, above=0)
        if len(set(multiples)) < len(multiples):
            raise ValueError(f"round_numbers={self.round_numbers!r} lists a number twice.")
        if self.scatter is not None and any(self._window()):
            raise ValueError(
                f"window={self.window!r} cannot be used with scatter={self.scatter!r}, which "
                "already says how bunchers miss the kink. Leave out one of them."
            )
        self._schedule(None)
        _data.read_limits(None, self.truncation)

    def _window(self) -> tuple[float, float]:
        return _data.read_window(self.window)

    def _schedule(self, X: pd.DataFrame | None) -> Schedule:
        """Read the estimator's own schedule, and check that the window fits it."""
        schedule = Schedule.read(X, self.kinks, self.tax_rates, self.notches)
        _data.check_windows(X, self.kinks, schedule, self.window)
        return schedule

    def _limits(self, X: pd.DataFrame) -> Limits | None:
        """Return the range: ``truncation``, or else the ends of the training bins."""
        return _data.read_limits(X, self._truncation())

    def _truncation(self) -> Sequence[float | str | None] | None:
        return self._layout.income_range if self.truncation is None else self.truncation

    def _named_columns(self) -> list[str]:
        """Return the columns that hold part of the schedule or of the range."""
        arguments = self.kinks, self.tax_rates, self.notches, self.truncation
        entries = (entry for argument in arguments for entry in _frames.as_list(argument))
        return [entry for entry in entries if isinstance(entry, str)]

    def _role_columns(self, X: pd.DataFrame) -> list[str]:
        return super()._role_columns(X) + self._named_columns()

    # The model.

    def _learn_bins(self, X: pd.DataFrame, y: pd.DataFrame, *, counted: bool) -> None:
        """Record the ends of the bins and check them, while the empty ones are still there."""
        lower, upper = _data.read_incomes(y)
        self._layout.binned = True
        self._layout.income_range = [float(lower.min()), float(upper.max())]
        reports = self._reports(X, y, np.empty((len(X), 0)))
        if not self._is_refit:
            _faults.check_bins_tile(reports, X.index, counted=counted)
            _faults.check_kinks_in_range(reports, X.index)

    def _learn_layout(self, X: pd.DataFrame, y: pd.DataFrame) -> None:
        self._learn_terms(X, "beta", self.features, intercept=self._has_intercept())
        self._layout.convex = self._schedule(X).is_convex
        if self.truncation is not None:
            self._learn_range(X)
        if not self._is_refit:
            _faults.notice_scaled(X, self._named_columns())

    def _learn_range(self, X: pd.DataFrame | None) -> None:
        low, high = _data.read_limits(X, self.truncation) or (0.0, np.inf)
        # Without data, an end that is a column is unknown, and counts as open.
        lowest = np.min(low) if np.size(low) else 0.0
        highest = np.max(high) if np.size(high) else np.inf
        self._layout.income_range = [float(lowest), float(highest)]

    def _has_intercept(self) -> bool:
        return bool(self.fit_intercept) and self.ability == "lognormal"

    def _layout_from_names(self, names: Sequence[str]) -> None:
        if INTERCEPT in self._terms("beta") and not self._has_intercept():
            reason = "ability='series' has none" if self.fit_intercept else "fit_intercept=False"
            raise ValueError(f"params has beta[intercept], but {reason}. Drop one.")
        self._layout.convex = self._schedule(None).is_convex
        if self.truncation is not None:
            self._learn_range(None)

    def _law(self) -> AbilityLaw:
        if self.ability == "lognormal":
            return LogNormalLaw()
        lowest, highest = self._layout.income_range or (0.0, np.inf)
        if lowest == 0 or highest == np.inf:
            raise ValueError(
                "ability='series' is a density only on a range with a positive lower end and a "
                "finite upper one. Give bins, or truncation=(low, high); from_params needs numbers."
            )
        return SeriesLaw(int(self.degree), lowest, highest)

    def _model(self) -> IncomeModel:
        multiples = tuple(map(float, _frames.as_list(self.round_numbers)))
        return IncomeModel(self._law(), SCATTERS[self.scatter], multiples, bool(self.inert))

    def _parameters(self) -> list[Parameter]:
        return self._model().parameters(self._coefficients("beta"))

    def _beyond_tobit(self, *, binned: bool, convex: bool) -> list[str]:
        """Name what needs the general likelihood."""
        in_use = {
            "bins": binned,
            "ability='series'": self.ability == "series",
            "scatter": self.scatter is not None,
            "round_numbers": bool(_frames.as_list(self.round_numbers)),
            "notches or falling rates": not convex,
            "inert": bool(self.inert),
        }
        return [name for name, used in in_use.items() if used]

    def _beyond_sem(self) -> list[str]:
        layout = getattr(self, "_layout", None) or KinkLayout()
        own = self._beyond_tobit(binned=layout.binned, convex=layout.convex)
        return super()._beyond_sem() + own

    def _score_kind(self) -> str:
        kind = (
            "log probability of the income's bin" if self._layout.binned else self._density_kind()
        )
        if (ends := self._truncation()) is not None:
            kind += f", truncated to ({_words(ends)})"
        return kind

    def _density_kind(self) -> str:
        kinks = _frames.as_list(self.kinks)
        rates = _frames.as_list(self.tax_rates)
        notches = _frames.as_list(self.notches) or [0] * len(kinks)

        def has_mass(k: int) -> bool:
            below, above = rates[k : k + 2]
            by_row = isinstance(below, str) or isinstance(above, str)
            return notches[k] != 0 or (below != above if by_row else below < above)

        kind = "log density of income"
        if self.scatter is None:
            with_mass = [kink for k, kink in enumerate(kinks) if has_mass(k)]
            kind += f", with mass at ({_words(with_mass)})"
        if any(self._window()):
            kind += f" in a window of ({_words(self._window())})"
        if multiples := sorted(_frames.as_list(self.round_numbers)):
            # The multiples of 5,000 are among those of 1,000.
            least = [m for m in multiples if not any(m % n == 0 for n in multiples if n < m)]
            kind += f", with mass at multiples of ({_words(least)})"
        return kind

    def _on_params(self) -> None:
        count = len(_frames.as_list(self.tax_rates))
        names = [f"{kind}_{k + 1}" for k in range(count) for kind in ("bracket", "kink")]
        self.classes_ = np.array(names[:-1], dtype=object)
        if (exact := self._model().exact_share(dict(self.params_.items()))) < -1e-9:
            raise ValueError(f"The shares rounding[..] sum to {1 - exact:g}, which is above 1.")

    # The data.

    def _reports(self, X: pd.DataFrame, y: pd.DataFrame, x: FloatArray) -> Reports:
        lower, upper = _data.read_incomes(y)
        binned = y.shape[1] == 2
        schedule = self._schedule(X)
        truncation = self._truncation()
        if binned and truncation is None:
            truncation = [lower.min(), upper.max()]
        limits = _data.read_limits(X, truncation)
        reports = Reports(x, lower, upper, binned, schedule, self._window(), limits)
        if binned:
            if any(self._window()):
                raise ValueError(
                    f"window={self.window!r} cannot be used with bins, where the bin that holds a "
                    "kink has its bunchers. Leave it out, and use scatter if they miss that bin."
                )
            _faults.check_bins_whole(reports, X.index)
            return reports
        if self.scatter is None:
            _data.check_limits_clear(X, truncation, schedule, self._window())
        rounded_to_zero = (upper == 0) & bool(_frames.as_list(self.round_numbers))
        _frames.require(
            y.iloc[:, 0],
            (upper > 0) | rounded_to_zero | (limits is not None and limits[0] > 0),
            "has an income of zero or below",
            "Incomes must be positive and in levels, not logs. To leave such rows out, give "
            "truncation a positive lower end.",
        )
        return reports

    def _make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> KinkSample:
        reports = self._reports(X, y, self._designs(X, "beta")["beta"])
        if not self._beyond_tobit(binned=reports.binned, convex=reports.schedule.is_convex):
            return TobitSample(reports)
        return GeneralSample(self._model(), Parameters(self._parameters()), reports)


def _words(values: Sequence[float | str | None]) -> str:
    listed = _frames.as_list(values)
    return ", ".join(str(v) if v is None or isinstance(v, str) else f"{v:.10g}" for v in listed)
