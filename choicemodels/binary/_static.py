"""The Schmidt-Strauss model without lags."""

from typing import ClassVar

import numpy as np
import pandas as pd

from choicemodels.binary._base import JointLogitEstimator
from choicemodels.binary._conditional import EffectsSample
from choicemodels.core import _frames, estimator
from choicemodels.core._checks import check_option
from choicemodels.core._warnings import DataWarning


@estimator
class SchmidtStrauss(JointLogitEstimator):
    """The simultaneous logit for two binary outcomes, in a cross-section or with fixed effects.

    Each outcome is a logit given the other: ``P(y1 = 1 | y2) = expit(x1'beta_1 + rho y2)``, and
    likewise for ``y2``, with the same rho. Rho is the log odds ratio of the pair.

    ``y`` has two columns, each of 0/1, booleans or two labels. The positive label is the larger
    one, or the later category. The parameters are ``beta_1[..]``, ``beta_2[..]``, ``rho`` and
    ``rho[..]``.

    Parameters
    ----------
    features_1, features_2 : list of str or int, optional
        The covariates of each equation. None is every column without a role; with fixed effects,
        it leaves out those of ``rho_features`` that are constant within units.
    rho_features : list of str or int, default=()
        Covariates in which rho is linear.
    fixed_effects : {None, "individual"}, default=None
        "individual" replaces the two intercepts by unrestricted effects for each unit, and uses
        the likelihood conditional on the unit's two totals. It changes ``score_kind_``.
    unit : str or int, optional
        The column that identifies the household in a long panel. Without fixed effects, the rows
        are pooled and the standard errors are clustered on it.
    time : str or int, optional
        The column of periods. It only serves to catch duplicate rows.
    {shared_parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (4, 2)
        The pair of labels for each column of `predict_proba`.
    positive_labels_ : list
        The label of each outcome that counts as one.
    effects_distribution_ : pandas.DataFrame
        With fixed effects, the normal working distribution that `predict_proba` and `simulate`
        use. It is independent of the covariates, and standard normal after `from_params`.
    {shared_attributes}

    References
    ----------
    Schmidt and Strauss (1975), as set out in sections 2 and 5 of Honoré, Hu, Kyriazidou and
    Weidner (2022), "Simultaneity in binary outcome models with an application to employment for
    couples", Federal Reserve Bank of Chicago, WP 2022-34.

    Examples
    --------
    >>> from choicemodels.datasets import make_joint_binary
    >>> X, y = make_joint_binary(random_state=0)
    >>> SchmidtStrauss().fit(X, y).predict_proba(X).shape
    (2000, 4)
    """

    _roles: ClassVar[tuple[str, ...]] = ("unit", "time")

    def _check_arguments(self) -> None:
        check_option("fixed_effects", self.fixed_effects, (None, "individual"))
        super()._check_arguments()

    def _absorbed(self, X: pd.DataFrame) -> list[str]:
        panel = self._cached_panel
        firsts = panel.order[panel.starts[:-1]][panel.unit_of_row]
        names = [self._column(X, c, "rho_features") for c in _frames.as_list(self.rho_features)]
        return [name for name in names if (X[name].to_numpy()[firsts] == X[name].to_numpy()).all()]

    def _check_periods(self, sample: EffectsSample) -> None:
        if sample.histories.lengths.max() < 2:
            raise ValueError(
                "Too few periods: fixed effects need units with at least 2 rows, and every unit "
                "has one. Check unit=, or set fixed_effects=None."
            )
        if not sample.informative.any():
            raise ValueError(
                "No unit changes state, so the fixed effects explain all the data. Use a longer "
                "panel, or set fixed_effects=None."
            )

    def _check_variation(self, sample: EffectsSample) -> None:
        super()._check_variation(sample)
        h, c = sample.histories, sample.histories.covariates
        rows = np.flatnonzero(h.follows)
        # In a handful of rows, a dummy could match the lagged outcome by chance.
        if len(rows) < 20:
            return
        sides = [(rows[on], rows[~on]) for on in (h.cell[rows - 1] & bit > 0 for bit in (2, 1))]
        terms = self._terms("beta_1") + self._terms("beta_2") + self._terms("rho")
        lags = [
            term
            for term, x in zip(terms, [*c.x1.T, *c.x2.T, *c.r.T], strict=True)
            for ones, zeros in sides
            if len(ones) and len(zeros) and x[ones[0]] != x[zeros[0]]
            if np.ptp(x[ones]) == 0 and np.ptp(x[zeros]) == 0
        ]
        if lags:
            self._complain(
                f"The covariates {list(dict.fromkeys(lags))} are last period's outcomes. Fixed "
                "effects need strictly exogenous covariates, so these estimates are biased. Use "
                "DynamicSchmidtStrauss, or leave them out.",
                DataWarning,
            )

    def _score_kind(self) -> str:
        if self.fixed_effects is None:
            return super()._score_kind()
        return "conditional log-likelihood of two binary outcomes, given each unit's totals"
