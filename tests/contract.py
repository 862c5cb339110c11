"""How a family describes its estimators to the contract test."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less
from sklearn.base import clone


@dataclass(frozen=True)
class Case:
    """An estimator and a small sample on which it converges, also on each half of the units.

    Attributes
    ----------
    name : str
        The test id, and the name of the saved-model fixture.
    estimator : estimator
        Unfitted and seeded, with columns given by name.
    data : callable
        Returns ``(X, y)`` as pandas objects with numeric columns, the same at every call.
    covariate : str or None
        A continuous column of ``X`` whose units must not matter, if there is one.
    by_position : estimator or None
        The same estimator for ``X.to_numpy()``, if ``estimator`` names any columns.
    lag : str or None
        A column with a role, such as a lagged outcome, that a scaler must not change unnoticed.
    """

    name: str
    estimator: Any
    data: Callable[[], tuple[Any, Any]]
    covariate: str | None = None
    by_position: Any = None
    lag: str | None = None


@cache
def all_cases():
    """Collect ``CASES`` from every ``tests/<family>/cases_*.py``."""
    cases = []
    for path in sorted(Path(__file__).parent.glob("*/cases_*.py")):
        cases += import_module(f"tests.{path.parent.name}.{path.stem}").CASES
    return cases


def cases(condition=lambda case: True):
    """Run a test on each case that meets a condition."""
    return pytest.mark.parametrize(
        "case", list(filter(condition, all_cases())), ids=lambda c: c.name
    )


def unit_of(case):
    """Return the name of the case's unit column, if it is a panel."""
    return getattr(case.estimator, "unit", None)


@cache
def _fitted(name):
    case = next(case for case in all_cases() if case.name == name)
    X, y = case.data()
    return clone(case.estimator).fit(X, y), X, y


def fitted(case):
    """Return the case's model fitted on its data, and that data; tests share them."""
    return _fitted(case.name)


def assert_same_fit(model, reference, scale=1.0, *, same_rows=False):
    """Compare in standard errors; a chain on other rows agrees within its Monte Carlo error."""
    expected, errors = reference.params_.to_numpy(), reference.std_errors_.to_numpy()
    allowed = np.where(np.isnan(errors), 1e-4 * (1 + abs(expected)), 1e-3 * errors)
    stochastic = hasattr(reference, "mc_errors_") and not same_rows
    if stochastic:
        allowed += 5 * np.hypot(
            model.mc_errors_.to_numpy() * scale, reference.mc_errors_.to_numpy()
        )
    assert model.converged_
    assert_array_less(abs(model.params_.to_numpy() * scale - expected), allowed)
    assert_allclose(model.std_errors_.to_numpy() * scale, errors, rtol=0.1 if stochastic else 2e-3)


def outputs(model, X, y):
    """Return everything that a ready model computes from data, as a list of arrays."""
    results = [model.predict(X), model.log_likelihood(X, y)]
    if hasattr(model, "predict_proba"):
        results.append(model.predict_proba(X))
    return [np.asarray(result) for result in results]
