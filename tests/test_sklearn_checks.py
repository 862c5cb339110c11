"""scikit-learn's own estimator checks, on each real estimator with data that it can fit.

Most checks make random covariates and class labels, which suit no model here, and pass them through
two functions that adapt data to an estimator. Those are replaced, so that the check gets the
estimator's own data. The few checks that go around them are restated below.
"""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.utils import estimator_checks

from tests.contract import all_cases

DO_NOT_APPLY = {
    "check_array_api_input": "Only NumPy is supported as an array library.",
    "check_dtype_object": "It wants a TypeError; all bad input here is a ValueError.",
    "check_estimators_empty_data_messages": "X may have no columns.",
    "check_fit2d_1feature": "Columns with a role cannot be left out.",
    "check_positive_only_tag_during_fit": "It shifts all columns, ids and lags too.",
    "check_sample_weight_equivalence_on_sparse_data": "Sparse X is refused, as the tags say.",
}
# Each has data of a fixed size or content. The test named makes its assertions on the case's data.
RESTATED = {
    "check_complex_data": "test_values_that_are_not_real_numbers",
    "check_estimators_nan_inf": "test_values_that_are_not_real_numbers",
    "check_estimators_dtypes": "test_messy_data.test_other_containers_and_types",
    "check_fit2d_1sample": "test_one_row_is_refused",
    "check_sample_weight_equivalence_on_dense_data": "test_weights_equal_repeated_units",
    "check_sample_weights_list": "test_forms_of_weights",
    "check_sample_weights_not_an_array": "test_forms_of_weights",
    "check_sample_weights_not_overwritten": "test_forms_of_weights",
    "check_sample_weights_pandas_series": "test_forms_of_weights",
    "check_sample_weights_shape": "test_forms_of_weights",
}
# A wage change needs the worker's other rows, which these two checks take away.
NEED_WHOLE_UNITS = {"check_fit_idempotent", "check_methods_subset_invariance"}

# The quickest case of each class.
NAMES = (
    "schmidt-strauss schmidt-strauss-pooled bargaining-grouped bmph emnpl-bus kink ss tenure-jobs "
    "tenure-wages"
)
CASES = [case for case in all_cases() if case.name in NAMES.split()]
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


@cache
def arrays(name):
    X, y = next(case for case in CASES if case.name == name).data()
    return X.to_numpy(dtype=float), y.to_numpy()


def by_position(case):
    return clone(case.by_position or case.estimator)


def applicable():
    for case in CASES:
        for model, check in estimator_checks.estimator_checks_generator(by_position(case)):
            name = check.func.__name__
            is_partial = case.name == "tenure-wages" and name in NEED_WHOLE_UNITS
            if name not in DO_NOT_APPLY | RESTATED and not is_partial:
                yield pytest.param(case, model, check, id=f"{case.name}-{name}")


def test_every_class_is_checked():
    ours = {type(c.estimator) for c in all_cases() if "toys" not in type(c.estimator).__module__}
    assert {type(case.estimator) for case in CASES} == ours


@pytest.mark.parametrize("case, model, check", list(applicable()))
def test_scikit_learn_check(case, model, check, monkeypatch):
    X, y = arrays(case.name)
    if not any(word in check.func.__name__ for word in ("fit1d", "sparse", "zero_sample")):
        monkeypatch.setattr(estimator_checks, "_enforce_estimator_tags_X", lambda *a, **k: X.copy())
        monkeypatch.setattr(estimator_checks, "_enforce_estimator_tags_y", lambda *a, **k: y.copy())
    on_subsets = estimator_checks._apply_on_subsets
    monkeypatch.setattr(estimator_checks, "_apply_on_subsets", lambda f, X: on_subsets(f, X[:30]))
    check(model)


@each_case
@pytest.mark.parametrize("value, message", [(np.nan, "NaN"), (np.inf, "inf"), (1j, "Complex data")])
def test_values_that_are_not_real_numbers(case, value, message):
    X, y = arrays(case.name)
    broken = X.astype(type(value))
    broken[0] = value
    with pytest.raises(ValueError, match=message):
        by_position(case).fit(broken, y)


@each_case
def test_one_row_is_refused(case):
    X, y = arrays(case.name)
    with pytest.raises(ValueError):
        by_position(case).fit(X[:1], y[:1])


class NotAnArray:
    def __init__(self, data):
        self.data = data

    def __array__(self, dtype=None, copy=None):
        return self.data


@each_case
def test_forms_of_weights(case):
    X, y = arrays(case.name)
    model, weights = by_position(case).set_params(cov_type=None), np.full(len(X), 2.0)
    expected = model.fit(X, y, weights).params_
    assert_array_equal(weights, 2.0)
    assert_allclose(model.fit(X, y, weights.tolist()).params_, expected)
    assert_allclose(model.fit(*map(NotAnArray, (X, y, weights))).params_, expected)
    for wrong in (np.ones(2 * len(X)), np.ones((len(X), 2))):
        with pytest.raises(ValueError, match="sample_weight"):
            model.fit(X, y, wrong)
