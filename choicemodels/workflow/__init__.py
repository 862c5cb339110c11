"""What works across models: comparison, tests, splitters, Monte Carlo and saving."""

from choicemodels.workflow._compare import compare_models
from choicemodels.workflow._groups import fit_by_group
from choicemodels.workflow._inference import (
    HypothesisTest,
    delta_method,
    split_sample_test,
    wald_test,
)
from choicemodels.workflow._likelihood_ratio import lr_test, vuong_test
from choicemodels.workflow._marginal_effects import marginal_effects
from choicemodels.workflow._monte_carlo import MonteCarloResult, monte_carlo
from choicemodels.workflow._profile import profile_interval
from choicemodels.workflow._saving import load, save
from choicemodels.workflow._side_by_side import ModelTable, side_by_side
from choicemodels.workflow._splits import PanelKFold, cross_val_proba, refit_fastest

__all__ = [
    "HypothesisTest",
    "ModelTable",
    "MonteCarloResult",
    "PanelKFold",
    "compare_models",
    "cross_val_proba",
    "delta_method",
    "fit_by_group",
    "load",
    "lr_test",
    "marginal_effects",
    "monte_carlo",
    "profile_interval",
    "refit_fastest",
    "save",
    "side_by_side",
    "split_sample_test",
    "vuong_test",
    "wald_test",
]
