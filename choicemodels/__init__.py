"""Structural econometric models as scikit-learn estimators."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "DataWarning": "core._warnings",
    "IdentificationWarning": "core._warnings",
    "add_lags": "core._panel",
    "BMPHRegressor": "duration._bmph",
    "HDPRetirementSEM": "duration._hdp",
    "KinkSEM": "piecewise",
    "SsSEM": "piecewise",
    "SchmidtStrauss": "binary",
    "DynamicSchmidtStrauss": "binary",
    "EMNPL": "dynamic",
    "FirstPassageTenure": "tenure",
    "TenureWageFGNLS": "tenure",
    **dict.fromkeys(
        [
            "PanelKFold",
            "compare_models",
            "delta_method",
            "fit_by_group",
            "load",
            "lr_test",
            "monte_carlo",
            "refit_fastest",
            "save",
            "side_by_side",
            "split_sample_test",
            "vuong_test",
            "wald_test",
        ],
        "workflow",
    ),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'choicemodels' has no attribute {name!r}")
    return getattr(import_module(f"choicemodels.{_HOMES[name]}"), name)
