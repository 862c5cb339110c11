"""Structural econometric models as scikit-learn estimators."""

from choicemodels import datasets, plotting
from choicemodels.binary import DynamicSchmidtStrauss, SchmidtStrauss
from choicemodels.core._panel import add_lags
from choicemodels.core._warnings import DataWarning, IdentificationWarning, MisfitWarning
from choicemodels.duration import BMPHRegressor, HDPRetirementSEM
from choicemodels.dynamic import EMNPL
from choicemodels.piecewise import KinkSEM, SsSEM
from choicemodels.tenure import FirstPassageTenure, TenureWageFGNLS
from choicemodels.workflow import (
    PanelKFold,
    compare_models,
    cross_val_proba,
    delta_method,
    fit_by_group,
    load,
    lr_test,
    marginal_effects,
    monte_carlo,
    profile_interval,
    refit_fastest,
    save,
    side_by_side,
    split_sample_test,
    vuong_test,
    wald_test,
)

__version__ = "0.2.0"

__all__ = [
    "BMPHRegressor",
    "DataWarning",
    "DynamicSchmidtStrauss",
    "EMNPL",
    "FirstPassageTenure",
    "HDPRetirementSEM",
    "IdentificationWarning",
    "KinkSEM",
    "MisfitWarning",
    "PanelKFold",
    "SchmidtStrauss",
    "SsSEM",
    "TenureWageFGNLS",
    "add_lags",
    "compare_models",
    "cross_val_proba",
    "datasets",
    "delta_method",
    "fit_by_group",
    "load",
    "lr_test",
    "marginal_effects",
    "monte_carlo",
    "plotting",
    "profile_interval",
    "refit_fastest",
    "save",
    "side_by_side",
    "split_sample_test",
    "vuong_test",
    "wald_test",
]
