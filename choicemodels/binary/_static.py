"""The Schmidt-Strauss model without lags."""

from typing import ClassVar

from choicemodels.binary._estimator import BinaryEstimator
from choicemodels.binary._fixed import StaticFixedEffects
from choicemodels.core import estimator
from choicemodels.core._checks import check_option


@estimator
class SchmidtStrauss(BinaryEstimator):
    """The simultaneous logit for two binary outcomes, in a cross-section or a panel.

    Each outcome is a logit given the other: ``P(y1 = 1 | y2) = expit(x1'beta_1 + rho y2)``, and
    likewise for ``y2``, with the same rho. Rho is the log odds ratio of the pair.

    ``y`` has two columns, each of 0/1, booleans or two labels. The positive label is the larger
    one, or the later category. The parameters are ``beta_1[..]``, ``beta_2[..]``, ``rho`` and
    ``rho[..]``. With one column in ``y`` the model is the logit, or with fixed effects the
    conditional logit, and has only the first outcome's parameters.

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
    random_effects : bool, default=False
        Whether each unit has normal effects, which the likelihood integrates out. Their means are
        linear in the unit's means of the covariates that vary over time. It adds
        ``effect_sd_1``, ``effect_sd_2``, ``effect_corr`` and ``beta_k[mean(column)]``.
    unit : str or int, optional
        The column that identifies the household in a long panel. Without effects, the rows are
        pooled and the standard errors are clustered on it.
    time : str or int, optional
        The column of periods. It only serves to catch duplicate rows.
    {shared_parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (4, 2), or (2,) for one outcome
        The labels for each column of `predict_proba`.
    positive_labels_ : list
        The label of each outcome that counts as one.
    effects_distribution_ : pandas.DataFrame
        With fixed effects, the normal working distribution that `predict_proba` and `simulate`
        use. It is independent of the covariates, and standard normal after `from_params`.
    {shared_attributes}

    References
    ----------
    Honoré, Hu, Kyriazidou and Weidner (2022), "Simultaneity in binary outcome models with an
    application to employment for couples", sections 2 and 5, after Schmidt and Strauss (1975).
    Full entries are in [docs/references.md][bibliography].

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

    def _fixed_treatment(self) -> StaticFixedEffects:
        return StaticFixedEffects(self)
