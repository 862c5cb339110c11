import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import choicemodels as cm
from choicemodels.workflow._likelihood_ratio import _replicate
from tests.core.toys import Logit, Tobit, logit_data, tobit_data

X, y = logit_data()
X = X.assign(noise=np.random.default_rng(5).normal(size=len(X)))
FULL, SMALL = Logit().fit(X, y), Logit(features=["a", "b"]).fit(X, y)
PEER = sm.Logit(y, sm.add_constant(X)).fit(disp=0)


def test_delta_method_of_a_ratio():
    a, b = FULL.params_[["beta[a]", "beta[b]"]]
    gradient = np.array([0, 1 / b, -a / b**2, 0])
    found = cm.delta_method(FULL, lambda p: {"ratio": p["beta[a]"] / p["beta[b]"]})
    assert_allclose(
        found.loc["ratio"].iloc[:2], [a / b, np.sqrt(gradient @ FULL.cov_ @ gradient)], 1e-6
    )
    with pytest.raises(ValueError, match="no standard errors"):
        cm.delta_method(Logit(cov_type=None).fit(X, y), sum)


def test_delta_method_gives_no_error_for_what_is_not_identified():
    with pytest.warns(cm.IdentificationWarning):
        model = Logit().fit(X.assign(d=(y == 1) & (X.index < 30)), y)
    found = cm.delta_method(model, lambda p: [p["beta[a]"], p["beta[a]"] + p["beta[d]"]])
    assert_allclose(found["std_error"], [model.std_errors_["beta[a]"], np.nan])


def test_wald_equals_statsmodels():
    for ours, theirs in [
        (["beta[b]", "beta[noise]"], "b = 0, noise = 0"),
        ({"beta[a]": 1}, "a = 1"),
        (lambda p: [p["beta[a]"] + 2 * p["beta[b]"]] * 2, "a + 2 * b = 0"),
    ]:
        found, expected = cm.wald_test(FULL, ours), PEER.wald_test(theirs, scalar=True)
        assert_allclose(
            [found.statistic, found.p_value], [expected.statistic, expected.pvalue], 1e-3
        )
    with pytest.raises(ValueError, match="have no standard error"):
        cm.wald_test(Logit(fixed={"beta[a]": 1}).fit(X, y), "beta[a]")


def test_likelihood_ratio_equals_statsmodels_and_its_bootstrap():
    found = cm.lr_test(Logit(features=[]).fit(X, y), FULL)
    assert_allclose(
        [found.statistic, found.df, found.p_value], [PEER.llr, 3, PEER.llr_pvalue], 1e-5
    )
    drawn = cm.lr_test(SMALL, FULL, X, y, n_bootstrap=200, random_state=0)
    assert drawn.p_value == pytest.approx(cm.lr_test(SMALL, FULL).p_value, abs=0.11)
    assert "200 replications" in repr(drawn)


def test_likelihood_ratio_halves_the_p_value_on_a_bound():
    data, arguments = tobit_data(), {"method": "mle", "min_sigma": 0.9}
    found = cm.lr_test(
        Tobit(**arguments, fixed={"sigma": 0.9}).fit(*data), Tobit(**arguments).fit(*data)
    )
    assert found.p_value == pytest.approx(stats.norm.sf(np.sqrt(found.statistic)))
    assert "sigma on its bound" in found.note


@pytest.mark.parametrize(
    "restricted, full, message",
    [
        (FULL, SMALL, "restricted first"),
        (Logit(features=["a"]).fit(X, y), Logit(features=["b", "noise"]).fit(X, y), "not nested"),
        (SMALL, Logit().fit(X[1:], y[1:]), "different numbers of units"),
        (SMALL, Logit(weight_type="sampling").fit(X, y), "Use wald_test"),
    ],
)
def test_invalid_likelihood_ratios_are_refused(restricted, full, message):
    with pytest.raises(ValueError, match=message):
        cm.lr_test(restricted, full)


def test_vuong_is_a_t_test_on_the_differences():
    first, second = Logit(features=["a", "noise"]).fit(X, y), Logit(features=["b"]).fit(X, y)
    gap = first.log_likelihood(X, y) - second.log_likelihood(X, y)
    for correction, price in [(None, 0), ("aic", 1), ("bic", np.log(600) / 2)]:
        found = cm.vuong_test(first, second, X, y, correction=correction)
        assert found.statistic == pytest.approx(stats.ttest_1samp(gap, price / 600).statistic)
    with pytest.raises(ValueError, match="nothing to test"):
        cm.vuong_test(first, first, X, y)


def test_split_sample_statistic_is_chi_squared_under_the_model():
    found = [cm.split_sample_test(Logit(), *logit_data(600, s), random_state=s) for s in range(100)]
    assert {test.df for test in found} == {3}
    assert stats.kstest([test.p_value for test in found], "uniform").pvalue > 0.01


def test_small_numbers_in_a_table_keep_two_digits_and_no_exponent():
    model = Logit().fit(X.assign(a=100 * X["a"]), y)
    assert 1e-3 < (error := model.std_errors_["beta[a]"]) < 1e-2
    assert f"({error:.4f})" in cm.side_by_side({"scaled": model}).to_latex()


def test_side_by_side():
    table = cm.side_by_side({"<a&b>": SMALL, "all_3": FULL})
    assert_allclose(table.to_frame()["all_3", "std_error"], FULL.std_errors_)
    assert table.to_frame()["<a&b>"].loc["beta[noise]"].isna().all()
    assert f"({FULL.std_errors_['beta[a]']:.3f})" in str(table) and "nan" not in str(table)
    assert "&lt;a&amp;b&gt;" in table._repr_html_() and r"all\_3" in table.to_latex()


def test_a_singular_covariance_cannot_hide_a_violated_restriction():
    with pytest.warns(UserWarning, match="only 3 clusters"):
        few = Logit(cluster="g").fit(X.assign(g=X.index % 3), y)
    with pytest.raises(ValueError, match="rank 2.*4"):
        cm.wald_test(few, list(few.params_.index))
    with pytest.raises(ValueError, match="contradict"):
        cm.wald_test(FULL, lambda p: [p["beta[noise]"] - 1, p["beta[noise]"] + 1])


def test_both_halves_share_a_pipelines_scaling():
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), Logit())
    expected = cm.split_sample_test(Logit(), X, y).statistic
    assert cm.split_sample_test(pipeline, X, y).statistic == pytest.approx(expected, rel=1e-4)


def test_halves_with_different_base_levels_are_refused():
    rows = next(cm.PanelKFold("id", 2).split(X.assign(id=X.index)))[0]
    town = np.where(X.index.isin(rows[:30]), "a", np.where(X.index % 2, "b", "c"))
    with pytest.raises(ValueError, match="base level of 'town'"):
        cm.split_sample_test(Logit(), X.assign(town=town), y)


def test_vuong_pairs_units_that_two_models_list_in_different_orders():
    data = X.assign(id=X.index[::-1])
    first = Logit(features=["a"]).fit(data, y)
    plain, panel = (Logit(features=["a", "b"], unit=u).fit(data, y) for u in (None, "id"))
    expected = cm.vuong_test(first, plain, data, y).statistic
    assert cm.vuong_test(first, panel, data, y).statistic == pytest.approx(expected)


def test_likelihood_ratio_says_what_it_assumes():
    assert "wald_test" not in cm.lr_test(SMALL, FULL).note
    assert "wald_test" in cm.lr_test(SMALL, Logit(cov_type="robust").fit(X, y)).note
    data, arguments = tobit_data(), {"method": "mle", "min_sigma": 1.2}
    small = Tobit(**arguments, fixed={"beta[b]": -0.5}).fit(*data)
    assert "sigma" in cm.lr_test(small, Tobit(**arguments).fit(*data)).note


def test_a_replication_below_the_null_is_not_counted_as_a_zero():
    """A worse fit stands in for a local maximum: it holds a coefficient that the null frees."""
    worse = Logit(features=["b"]).fit(X, y)
    assert "local maximum" in _replicate(FULL, worse, X, X, {}, seed=0)
