"""The arguments of `SsSEM`, and how they are read as a model and as data."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from choicemodels.core import Parameter, SamplerMixin, _frames, estimator
from choicemodels.core._checks import check_option
from choicemodels.core._panel import factorize
from choicemodels.core._state import Layout
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.piecewise._ss._data import MOVES, Decisions, outcome_columns, read_direction
from choicemodels.piecewise._ss._fit._effects import EffectsSample
from choicemodels.piecewise._ss._fit._sample import SsSample
from choicemodels.piecewise._ss._model._rule import Rows


@dataclass
class SsLayout(Layout):
    """What the training data showed.

    Attributes
    ----------
    stock_scale : float
        The standard deviation of the stock, which sets the parameters' scale.
    chain_failed : bool
        Whether stochastic EM gave way to direct maximisation.
    """

    stock_scale: float = 1.0
    chain_failed: bool = False


@estimator
class SsDescription(SamplerMixin):
    """The part of `SsSEM` that describes the model."""

    _layout_type = SsLayout
    _layout: SsLayout = field(init=False)
    _continuous_outcome = True
    _roles = ("lagged", "unit")

    lagged: str | int | None = None
    target_features: Sequence[str | int] | None = None
    band_features: Sequence[str | int] | None = None
    sides: str = "both"
    method: str = "sem"
    m_step: str = "likelihood"
    free_adjustment: bool = False
    errors: str = "normal"
    unit: str | int | None = None
    random_effects: bool = False

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_option("sides", self.sides, ("both", "lower", "upper"))
        check_option("method", self.method, ("sem", "mle"))
        check_option("m_step", self.m_step, ("likelihood", "sequential"))
        check_option("free_adjustment", self.free_adjustment, (True, False))
        check_option("errors", self.errors, ("normal", "t"))
        check_option("random_effects", self.random_effects, (True, False))
        if self.random_effects and self.unit is None:
            raise ValueError(
                "random_effects=True needs unit, the column of X that names each unit."
            )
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

    def _beyond_sem(self) -> list[str]:
        in_use = {
            "free_adjustment": self.free_adjustment,
            "errors='t'": self.errors == "t",
            "random_effects": self.random_effects,
            "fits whose chain does not settle": (
                hasattr(self, "_layout") and self._layout.chain_failed
            ),
        }
        return super()._beyond_sem() + [name for name, used in in_use.items() if used]

    def _is_sequential(self) -> bool:
        return self._uses_sem() and self.m_step == "sequential"

    def _thresholds(self) -> list[str]:
        return list(MOVES) if self.sides == "both" else [self.sides]

    def _blocks(self) -> list[str]:
        return ["beta", *(f"gamma_{side}" for side in self._thresholds())]

    def _learn_layout(self, X: pd.DataFrame, y: pd.DataFrame) -> None:
        for block in self._blocks():
            features = self.target_features if block == "beta" else self.band_features
            self._learn_terms(X, block, features)
        self._layout.stock_scale = float(_frames.numeric(y, outcome_columns(y)[0]).std()) or 1.0

    def _layout_from_names(self, names: Sequence[str]) -> None:
        self._layout.stock_scale = 1.0
        # Both thresholds share their covariates, so each needs a value for every one of them.
        bands = self._blocks()[1:]
        terms = list(dict.fromkeys(term for block in bands for term in self._terms(block)))
        self._layout.terms |= dict.fromkeys(bands, terms)

    def _parameters(self) -> list[Parameter]:
        scale = self._layout.stock_scale
        parameters = [
            *self._coefficients("beta", scale=scale),
            *(p for block in self._blocks()[1:] for p in self._coefficients(block)),
            Parameter("sigma", lower=0.0, scale=scale),
            Parameter("omega", lower=0.0),
            Parameter("rho", lower=-0.999, upper=0.999, closed=True),
        ]
        if self.free_adjustment:
            parameters.append(Parameter("free_share", lower=0.0, upper=1.0, closed=True))
        if self.errors == "t":
            parameters.append(Parameter("df", lower=0.0))
        if self.random_effects:
            parameters.append(Parameter("sigma_unit", lower=0.0, closed=True, scale=scale))
        return parameters

    def _score_kind(self) -> str:
        kind = "log density of an adjusted stock, or log probability of no adjustment"
        return kind if self.unit is None else f"{kind}, over all of a unit's rows"

    def _on_params(self) -> None:
        self.classes_ = np.array([-1, 0, 1])

    def _lag(self, X: pd.DataFrame) -> FloatArray:
        return _frames.numeric(X, self._column(X, self.lagged, "lagged"))

    def _units(self, X: pd.DataFrame) -> IntArray | None:
        return (
            None
            if self.unit is None
            else factorize(_frames.get_column(X, self._column(X, self.unit, "unit")))[0]
        )

    def _rows(self, X: pd.DataFrame) -> Rows:
        x, z = self._designs(X, *self._blocks()[:2]).values()
        return Rows(x, z, self._lag(X), self._positions)

    def _make_sample(self, X: pd.DataFrame, y: pd.DataFrame) -> SsSample:
        lag = self._lag(X)
        stock = _frames.numeric(y, outcome_columns(y)[0])
        direction = read_direction(y, stock, lag, self.lagged)
        data = Decisions(self._designs(X, *self._blocks()), lag, stock, direction, self._units(X))
        return (EffectsSample if self.random_effects else SsSample)(data, self._positions)
