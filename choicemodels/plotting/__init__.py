"""Plots; each takes and returns matplotlib axes."""

from choicemodels.plotting._bargaining import (
    plot_kaplan_meier,
    plot_retirement_gap,
    plot_retirement_times,
)
from choicemodels.plotting._dynamic import plot_choice_probabilities
from choicemodels.plotting._estimates import (
    plot_by_group,
    plot_coefficients,
    plot_comparison,
    plot_trace,
)
from choicemodels.plotting._fit_checks import plot_fit_checks
from choicemodels.plotting._forecast import plot_forecast
from choicemodels.plotting._hazards import plot_hazards
from choicemodels.plotting._joint_binary import plot_joint_outcomes
from choicemodels.plotting._kinks._density import plot_bunching
from choicemodels.plotting._kinks._refits import plot_degree, plot_truncation
from choicemodels.plotting._ss import plot_adjustment_hazard
from choicemodels.plotting._tenure import plot_job_hazard, plot_tenure_profile, plot_wage_growth

__all__ = [
    "plot_adjustment_hazard",
    "plot_bunching",
    "plot_by_group",
    "plot_choice_probabilities",
    "plot_coefficients",
    "plot_comparison",
    "plot_degree",
    "plot_fit_checks",
    "plot_forecast",
    "plot_hazards",
    "plot_job_hazard",
    "plot_joint_outcomes",
    "plot_kaplan_meier",
    "plot_retirement_gap",
    "plot_retirement_times",
    "plot_tenure_profile",
    "plot_trace",
    "plot_truncation",
    "plot_wage_growth",
]
