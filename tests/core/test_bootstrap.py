import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from choicemodels.core._parameters import match_types
from tests.core.toys import Logit, TwoTypes, logit_data, two_types_data

X, y = logit_data(400)


def bootstrap(**arguments):
    return Logit(**{"cov_type": "bootstrap", "n_bootstrap": 150, "random_state": 0, **arguments})


@pytest.mark.parametrize("arguments", [{"cluster": "g"}, {"unit": "g"}])
def test_whole_groups_are_resampled(arguments):
    """Four copies of each row carry no more information than one."""
    copies = X.assign(g=X.index).loc[X.index.repeat(4)]
    model = bootstrap(**arguments).fit(copies, y.loc[copies.index])
    assert_allclose(model.std_errors_, Logit().fit(X, y).std_errors_, rtol=0.2)
    assert model.bootstrap_params_.shape == (150, 3) and model.n_bootstrap_failed_ == 0


def test_frequencies_are_repeated_units_and_sampling_weights_are_not():
    w, errors = np.full(len(X), 9), Logit().fit(X, y).std_errors_
    assert_allclose(bootstrap().fit(X, y, w).std_errors_, errors / 3, rtol=0.2)
    assert_allclose(bootstrap(weight_type="sampling").fit(X, y, w).std_errors_, errors, rtol=0.2)


def test_failed_replications_are_counted_and_reported():
    rare = X.index.isin([*y.index[y == 1][:2], *y.index[y == 0][:2]])
    with pytest.warns(
        ConvergenceWarning, match=r"of 30 bootstrap replications failed.*beta\[rare\]"
    ):
        model = bootstrap(n_bootstrap=30).fit(X.assign(rare=rare), y)
    assert model.n_bootstrap_failed_ == 30 - len(model.bootstrap_params_) > 0
    assert "replications failed" in str(model.summary())


def test_types_are_renumbered_to_match():
    names = ["type_1:a", "type_1:share", "type_2:a", "type_2:share", "c"]
    reference = pd.Series([1e-6, 0.51, -1e-6, 0.49, 3], names)
    swapped = pd.Series([-1.1e-6, 0.52, 0.9e-6, 0.48, 3], names)
    assert match_types(swapped, reference) == [*names[2:4], *names[:2], "c"]


def test_a_coefficient_near_zero_does_not_decide_the_types():
    model = TwoTypes(cov_type="bootstrap", n_bootstrap=20, random_state=0).fit(*two_types_data())
    gaps = model.bootstrap_params_["type_1:level"] - model.bootstrap_params_["type_2:level"]
    assert (gaps * (model.params_["type_1:level"] - model.params_["type_2:level"]) > 0).all()
