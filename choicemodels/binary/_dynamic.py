"""The Schmidt-Strauss model with lagged outcomes."""

from collections.abc import Sequence
from typing import Any, ClassVar

import pandas as pd

from choicemodels.binary._estimator import BinaryEstimator, terms_with_intercept
from choicemodels.binary._fixed import DynamicFixedEffects
from choicemodels.binary._model._cells import GAMMAS
from choicemodels.core import _frames, estimator
from choicemodels.core._checks import check_option


@estimator
class DynamicSchmidtStrauss(BinaryEstimator):
    """The simultaneous logit for two binary outcomes that depend on their own and each other's lag.

    ``P(y1 = 1 | y2, past) = expit(a1 + x1'beta_1 + gamma_11 y1_lag + gamma_12 y2_lag + rho y2)``,
    and likewise for ``y2``, with the same rho. ``X`` is a long panel with the lags as columns, as
    `add_lags` makes it. ``y`` has two columns, each of 0/1, booleans or two labels. The positive
    label is the larger one, or the later category. With one column in ``y``, and one lag, the model
    is the dynamic logit and has only the first outcome's parameters.

    Without effects this is pooled maximum likelihood, with errors clustered on the unit. Random
    effects are integrated out of the likelihood. With fixed effects, a conditional likelihood gives
    the gammas and kappa, and moment conditions give rho. With fixed effects and time-varying
    covariates there is no likelihood: the projected score estimates every parameter, ``loglik_`` is
    NaN, and `score` raises an error.

    Parameters
    ----------
    lagged : str or int, or a pair of them
        The columns of last period's outcomes, in the order of ``y``.
    unit : str or int
        The column that identifies the household.
    time : str or int, optional
        The column of periods. Without it, a unit's rows are consecutive periods in their order.
    fixed_effects : {None, "individual", "household"}, default=None
        "individual" leaves ``a1`` and ``a2`` unrestricted, and "household" sets
        ``a2 = a1 + kappa``. Both need three consecutive rows. Rho needs four under individual
        effects, and is otherwise left out with a warning. It changes ``score_kind_``.
    random_effects : bool, default=False
        Whether each unit has normal effects, which the likelihood integrates out. Their means are
        linear in the unit's first lags and its means of the covariates that vary over time. It adds
        ``effect_sd_1``, ``effect_sd_2``, ``effect_corr`` and ``beta_k[mean(column)]``, and
        ``initial_11`` to ``initial_22``, which are numbered like the gammas.
    rho_method : {"projected", "six_moments", None}, default="projected"
        How to estimate rho under fixed effects. "six_moments" is the paper's GMM for a household
        effect, with its bootstrap; it is biased, and warns. None leaves rho out.
    features_1, features_2 : list of str or int, optional
        The covariates of each equation, which must be strictly exogenous under fixed effects. None
        is every column without a role; with fixed effects, it leaves out those listed below.
    rho_features : list of str or int, default=()
        Covariates in which rho is linear; constant over time under fixed effects.
    gamma_features : list of str or int, default=()
        Covariates in which each gamma, and kappa, is linear; constant over time under fixed
        effects.
    {shared_parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (4, 2), or (2,) for one outcome
        The labels for each column of `predict_proba`.
    positive_labels_ : list
        The label of each outcome that counts as one.
    effects_distribution_ : pandas.DataFrame
        With fixed effects, the normal working distribution of the effects for each initial pair of
        outcomes, which `predict_proba` and `simulate` use. If rho is left out, it has a column
        ``rho`` that only the normality identifies. After `from_params` it is standard normal.
    {shared_attributes}

    References
    ----------
    Honoré, Hu, Kyriazidou and Weidner (2022), "Simultaneity in binary outcome models with an
    application to employment for couples".
    Full entries are in [docs/references.md][bibliography].

    Examples
    --------
    >>> from choicemodels.datasets import make_dynamic_joint_binary
    >>> X, y = make_dynamic_joint_binary(fixed_effects="household", random_state=0)
    >>> model = DynamicSchmidtStrauss(
    ...     lagged=["y_1_lag", "y_2_lag"], unit="couple", time="period", fixed_effects="household"
    ... )
    >>> list(model.fit(X, y).params_.index)
    ['gamma_11', 'gamma_12', 'gamma_21', 'gamma_22', 'kappa', 'rho']
    """

    lagged: Sequence[str | int] | str | int | None = None
    rho_method: str | None = "projected"
    gamma_features: Sequence[str | int] = ()

    _roles: ClassVar[tuple[str, ...]] = ("lagged", "unit", "time")

    def _fixed_treatment(self) -> DynamicFixedEffects:
        return DynamicFixedEffects(self, self.rho_method, self.gamma_features)

    def _check_arguments(self) -> None:
        check_option("fixed_effects", self.fixed_effects, (None, "individual", "household"))
        check_option("rho_method", self.rho_method, ("projected", "six_moments", None))
        lagged = _frames.as_list(self.lagged)
        if len(lagged) not in (1, 2) or len(set(lagged)) < len(lagged):
            raise ValueError(
                f"lagged={self.lagged!r} must give two columns of X, or one for one outcome: last "
                "period's outcomes, in the order of y. Build them with choicemodels.add_lags."
            )
        super()._check_arguments()

    def _needs_panel(self) -> bool:
        return True

    def _lag_columns(self, X: pd.DataFrame) -> list[str]:
        return [self._column(X, column, "lagged") for column in _frames.as_list(self.lagged)]

    def _learn_layout(self, X: pd.DataFrame, y: pd.DataFrame) -> None:
        n_lags = len(self._lag_columns(X))
        if y.shape[1] != n_lags:
            wanted = "two columns" if n_lags == 2 else "one column"
            raise ValueError(
                f"y must have {wanted}, one for each in lagged={self.lagged!r}, but has "
                f"{y.shape[1]}. Give each outcome its lag."
            )
        super()._learn_layout(X, y)

    def _learn_lags(self, X: pd.DataFrame) -> None:
        self._learn_terms(X, GAMMAS[0], _frames.as_list(self.gamma_features))
        self._set_gamma_terms(self._terms(GAMMAS[0]))
        lagged = self._lag_columns(X)
        for block, terms in self._layout.terms.items():
            for name in (name for term in terms for name in self._term_columns(term)):
                if name in lagged:
                    raise ValueError(
                        f"{name!r} is a lagged outcome, whose effects are the gammas. Leave it out "
                        f"of the covariates of {block}; gamma_features makes it interact."
                    )

    def _set_gamma_terms(self, terms: list[str]) -> None:
        blocks = GAMMAS if self._n_outcomes == 2 else GAMMAS[:1]
        self._layout.terms |= {block: list(terms) for block in blocks}

    def _outcomes_named(self, names: Sequence[str]) -> int:
        return len(_frames.as_list(self.lagged))

    def _lags_from_names(self, names: Sequence[str]) -> None:
        self._set_gamma_terms(terms_with_intercept(names, [*GAMMAS, "kappa"]))

    def _state_grids(self) -> dict[str, Sequence[Any] | None]:
        if self._layout.columns is None:
            return {}  # A model made from values has lags of zeros and ones.
        lagged = self._lag_columns(pd.DataFrame())
        return dict(zip(lagged, self._layout.labels, strict=True))
