"""scikit-learn's own estimator checks, and the reason for each one that cannot apply."""

import pytest
from sklearn.utils.estimator_checks import estimator_checks_generator

from tests.contract import all_cases
from tests.core.toys import Tobit

NEVER = {
    "check_array_api_input": "Only NumPy is supported as an array library.",
    "check_dtype_object": "It wants a TypeError; all bad input here is a ValueError.",
    "check_estimators_empty_data_messages": "X may have no columns.",
    "check_estimators_pickle": "Its covariates are collinear, which is refused.",
    "check_pipeline_consistency": "Its covariates are collinear, which is refused.",
    "check_sample_weight_equivalence_on_dense_data": "It has more covariates than rows.",
    "check_sample_weight_equivalence_on_sparse_data": "Sparse X is refused, as the tags say.",
}

# These fit on random covariates and one column of class labels. That is valid data for none of the
# models, which need paired outcomes, bunching, or columns with a role. They run on a Tobit model,
# which shares the base class, and test_contract.py checks the same things on each model's own data.
NEED_ARBITRARY_DATA = {
    "check_complex_data",
    "check_dict_unchanged",
    "check_dont_overwrite_parameters",
    "check_estimators_dtypes",
    "check_estimators_fit_returns_self",
    "check_estimators_nan_inf",
    "check_estimators_overwrite_params",
    "check_f_contiguous_array_estimator",
    "check_fit2d_1feature",
    "check_fit2d_1sample",
    "check_fit2d_predict1d",
    "check_fit_check_is_fitted",
    "check_fit_idempotent",
    "check_fit_score_takes_y",
    "check_methods_sample_order_invariance",
    "check_methods_subset_invariance",
    "check_n_features_in",
    "check_n_features_in_after_fitting",
    "check_positive_only_tag_during_fit",
    "check_readonly_memmap_input",
    "check_sample_weights_list",
    "check_sample_weights_not_an_array",
    "check_sample_weights_not_overwritten",
    "check_sample_weights_pandas_series",
    "check_sample_weights_shape",
}


class NumericTobit(Tobit):
    """With the categorical tag, one check fails on its own integer data in older scikit-learn."""

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = False
        return tags


def applicable():
    one_of_each = {type(case.estimator): case.estimator for case in all_cases()}
    models = [(m, NEED_ARBITRARY_DATA) for m in one_of_each.values() if not isinstance(m, Tobit)]
    models += [(Tobit(method="mle"), {"check_positive_only_tag_during_fit"})]
    models += [(NumericTobit(method="mle"), set())]
    for model, left_out in models:
        for instance, check in estimator_checks_generator(model):
            if (name := check.func.__name__) not in {*NEVER, *left_out}:
                yield pytest.param(instance, check, id=f"{type(model).__name__}-{name}")


@pytest.mark.filterwarnings("ignore")  # the checks' random data need not identify anything
@pytest.mark.parametrize("model, check", list(applicable()))
def test_scikit_learn_check(model, check):
    check(model)
