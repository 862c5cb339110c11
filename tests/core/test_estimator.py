import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import choicemodels as cm
from tests.core.toys import Logit, Tobit, logit_data, tobit_data

X, y = logit_data()
GROUP = np.arange(len(X)) // 12


def peer(**options):
    return sm.Logit(y, sm.add_constant(X)).fit(disp=0, **options)


def test_estimates_errors_and_criteria_equal_statsmodels():
    model, other = Logit().fit(X, y), peer()
    assert list(model.params_.index) == ["beta[intercept]", "beta[a]", "beta[b]"]
    assert model.converged_ and model.n_iter_ == len(model.history_)
    assert_allclose(model.params_, other.params, atol=1e-6)
    assert_allclose(model.cov_, other.cov_params(), rtol=1e-4)
    assert_allclose(model.conf_int(0.1), other.conf_int(0.1), atol=1e-5)
    assert_allclose(model.summary().to_frame()["p_value"], other.pvalues, atol=1e-6)
    assert_allclose(
        [model.loglik_, model.aic(X, y), model.bic(X, y)], [other.llf, other.aic, other.bic]
    )


def test_robust_opg_and_clustered_errors_equal_statsmodels():
    assert_allclose(Logit(cov_type="robust").fit(X, y).std_errors_, peer(cov_type="HC0").bse, 1e-5)
    scores = peer().model.score_obs(peer().params)
    assert_allclose(Logit(cov_type="opg").fit(X, y).cov_, np.linalg.inv(scores.T @ scores), 1e-5)
    plain = peer(cov_type="cluster", cov_kwds={"groups": GROUP, "use_correction": False}).bse
    clustered = Logit(cluster="g").fit(X.assign(g=GROUP), y)
    assert_allclose(clustered.std_errors_, plain * np.sqrt(50 / 49), 1e-5)
    assert "50 clusters of g" in str(clustered.summary())
    assert_allclose(
        Logit(unit="g", cov_type="robust").fit(X.assign(g=GROUP), y).std_errors_, plain, 1e-5
    )


def test_sampling_weights_give_a_scale_free_sandwich():
    w = np.random.default_rng(1).uniform(0.2, 3, len(X))
    other = sm.GLM(y, sm.add_constant(X), sm.families.Binomial(), var_weights=w).fit(cov_type="HC0")
    for scale in (1, 1e4):
        model = Logit(weight_type="sampling").fit(X, y, scale * w)
        assert_allclose(model.params_, other.params, atol=1e-6)
        assert_allclose(model.std_errors_, other.bse, rtol=1e-5)
    with pytest.warns(cm.DataWarning, match="weight_type='sampling'"):
        Logit().fit(X, y, w)
    with pytest.raises(ValueError, match="wrong with clusters or sampling"):
        Logit(weight_type="sampling", cov_type="hessian").fit(X, y, w)


def test_zero_weights_drop_units_and_say_so():
    model = Logit().fit(X, y, np.arange(len(X)) >= 100)
    assert_allclose(model.params_, Logit().fit(X[100:], y[100:]).params_)
    assert model.summary().facts["Units dropped"] == "100 (zero weight)"
    with pytest.raises(ValueError, match="'sample_weight' varies within a unit at row 1 "):
        Logit(unit="g").fit(X.assign(g=GROUP), y, np.arange(len(X)) > 0)


@pytest.mark.parametrize("scale, shift", [(1e6, 0), (1e-6, 0), (1, 2e3), (1e6, 1e10)])
def test_units_of_a_covariate_do_not_matter(scale, shift):
    base, model = Logit().fit(X, y), Logit().fit(X.assign(a=X["a"] * scale + shift), y)
    assert_allclose(model.params_["beta[a]"] * scale, base.params_["beta[a]"], rtol=1e-6)
    assert_allclose(model.std_errors_["beta[a]"] * scale, base.std_errors_["beta[a]"], rtol=1e-4)


def test_fixed_parameters_stay_and_do_not_count():
    model = Logit(fixed={"beta[b]": -0.5}).fit(X, y)
    other = sm.Logit(y, sm.add_constant(X["a"]), offset=-0.5 * X["b"]).fit(disp=0)
    assert_allclose(model.params_, [*other.params, -0.5], atol=1e-6)
    assert_allclose(model.std_errors_, [*other.bse, np.nan], rtol=1e-5)
    assert model.aic(X, y) == pytest.approx(other.aic)
    everything = Logit(fixed=model.params_.to_dict()).fit(X, y)
    assert everything.loglik_ == pytest.approx(model.loglik_)
    with pytest.raises(ValueError, match=r"Did you mean 'beta\[a\]'"):
        Logit(start={"beta[aa]": 1}).fit(X, y)


def test_collinearity_and_separation_are_named():
    with pytest.raises(
        ValueError, match=r"beta\[c\].*collinear with beta\[intercept\], beta\[a\]\."
    ):
        Logit().fit(X.assign(c=3 - 2 * X["a"]), y)
    with pytest.warns(cm.IdentificationWarning, match=r"identify beta\[d\]:"):
        model = Logit().fit(X.assign(d=(y == 1) & (X.index < 30)), y)
    assert model.std_errors_.isna().tolist() == [False, False, False, True]


def test_a_bound_is_flagged_and_other_errors_survive():
    model = Tobit(method="mle", min_sigma=1.5).fit(*tobit_data())
    held = Tobit(method="mle", fixed={"sigma": 1.5}).fit(*tobit_data())
    assert model.params_["sigma"] == 1.5 and "at bound" in str(model.summary())
    assert_allclose(model.std_errors_, held.std_errors_, rtol=1e-3)


def test_stopping_early_warns_and_a_failed_fit_leaves_nothing():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = Logit(max_iter=1).fit(X, y)
    assert not model.converged_ and "NO" in str(model.summary())
    with pytest.raises(ValueError, match="missing value"):
        model.fit(X.assign(a=np.nan), y)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_given_values_make_a_ready_model():
    fitted = Logit().fit(X, y)
    assert Logit.from_params(fitted.params_).score(X, y) == fitted.score(X, y)
    changed = fitted.with_params({"beta[a]": 0.0})
    assert changed.params_["beta[a]"] == 0 != fitted.params_["beta[a]"]
    assert changed.std_errors_.isna().all() and "not estimated" in str(changed.summary())
    with pytest.raises(ValueError, match=r"lacks a value for \['sigma'\]"):
        Tobit.from_params({"beta[intercept]": 0.0})
    with pytest.raises(ValueError, match="sigma=-1, outside"):
        Tobit.from_params({"beta[intercept]": 0.0, "sigma": -1})


def test_summary_escapes_names():
    summary = Logit().fit(X.rename(columns={"a": "<R&D_%>"}), y).summary()
    assert "&lt;R&amp;D_%&gt;" in summary._repr_html_()
    assert r"\textless{}R\&D\_\%\textgreater{}" in summary.to_latex()
    assert isinstance(summary.to_frame(), pd.DataFrame)
