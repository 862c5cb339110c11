"""The base class and mixins of the estimators, for writing one of your own."""

from choicemodels.core._bootstrap import BootstrapMixin
from choicemodels.core._estimator import StructuralEstimator, estimator
from choicemodels.core._fit_checks import CheckData, FitCheck
from choicemodels.core._frames import numeric, require
from choicemodels.core._inner_solver import InnerSolver, InnerSolverMixin
from choicemodels.core._parameters import Parameter, Positions
from choicemodels.core._problem import Estimate, Problem, Sample
from choicemodels.core._sampler import SamplerMixin
from choicemodels.core._summary import Summary

__all__ = [
    "BootstrapMixin",
    "CheckData",
    "Estimate",
    "FitCheck",
    "InnerSolver",
    "InnerSolverMixin",
    "Parameter",
    "Positions",
    "Problem",
    "Sample",
    "SamplerMixin",
    "StructuralEstimator",
    "Summary",
    "estimator",
    "numeric",
    "require",
]
