"""One outcome: the logit, the conditional logit and their dynamic forms."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import is_classifier
from sklearn.inspection import partial_dependence
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score

import choicemodels as cm
from choicemodels.datasets import make_dynamic_joint_binary, make_joint_binary
from choicemodels.plotting import plot_joint_outcomes

PANEL = {"unit": "couple", "time": "period"}


def dynamic(**arguments):
    return cm.DynamicSchmidtStrauss(lagged="y_1_lag", **PANEL, **arguments)


def test_logit_and_pooled_dynamic_logit_equal_statsmodels():
    sm = pytest.importorskip("statsmodels.api")
    X, y = make_dynamic_joint_binary(300, n_features=2, n_outcomes=1, random_state=0)
    columns = X[["x0", "x1", "y_1_lag"]]
    theirs = sm.Logit(y, sm.add_constant(columns)).fit(disp=0)
    static = cm.SchmidtStrauss().fit(columns, y["y_1"])
    assert_allclose(static.params_, theirs.params, atol=1e-7)
    assert_allclose(static.std_errors_, theirs.bse, atol=1e-7)
    assert_allclose(static.predict_proba(columns)[:, 1], theirs.predict(), atol=1e-7)
    pooled = dynamic().fit(X, y)
    names = ["beta_1[intercept]", "beta_1[x0]", "beta_1[x1]", "gamma_11"]
    assert list(pooled.params_.index) == names
    assert_allclose(pooled.params_, theirs.params, atol=1e-7)
    assert pooled.loglik_ == pytest.approx(theirs.llf) and "one binary" in pooled.score_kind_


def test_conditional_logit_of_the_psid_women(reference_data):
    women = reference_data("psid_women.csv")
    model = cm.SchmidtStrauss(fixed_effects="individual", unit="woman", time="year")
    model.fit(women.drop(columns="works"), women["works"])
    assert_allclose(model.params_, [-1.08146, -0.51771, 0.00520, -0.32380], atol=6e-6)
    assert model.loglik_ == pytest.approx(-2286.9093, abs=6e-5)
    assert list(model.effects_distribution_) == ["mean_1", "sd_1"]


def test_conditional_logit_equals_statsmodels():
    conditional = pytest.importorskip("statsmodels.discrete.conditional_models")
    X, y = make_joint_binary(80, fixed_effects="individual", n_outcomes=1, random_state=0)
    ours = cm.SchmidtStrauss(fixed_effects="individual", **PANEL).fit(X, y)
    with pytest.warns(UserWarning, match="Dropped"):
        theirs = conditional.ConditionalLogit(y["y_1"], X[["x0", "x1"]], groups=X["couple"])
    theirs = theirs.fit(method="newton", disp=0)
    assert_allclose(ours.params_, theirs.params, atol=1e-6)
    assert_allclose(ours.std_errors_, theirs.bse, atol=1e-5)


def population(paths, beta):
    """Return every history of three rows, weighted under effects that are far from normal."""
    frames = []
    for x, first, *outcomes in itertools.product(paths, *[(0, 1)] * 4):
        lags = np.array([first, *outcomes[:-1]])
        effects = np.array([[first - 2.0], [x[0] + 0.5]])
        p = expit((2 * np.array(outcomes) - 1) * (effects + beta * np.array(x) + 1.3 * lags))
        columns = {"couple": len(frames), "period": [1, 2, 3], "x": x, "y_1_lag": lags}
        frames.append(pd.DataFrame(columns).assign(y_1=outcomes, w=round(1e11 * p.prod(1).sum())))
    data = pd.concat(frames, ignore_index=True)
    return data.drop(columns=["y_1", "w"]), data["y_1"], data["w"] / 1e6


@pytest.mark.filterwarnings("ignore:The weights are not whole numbers")
def test_the_dynamic_logit_with_fixed_effects_gives_the_truth_in_the_population():
    X, y, w = population([(0.0, 0.0, 0.0)], 0.0)
    chamberlain = dynamic(fixed_effects="individual", features_1=()).fit(X, y, w)
    assert chamberlain.params_.to_dict() == pytest.approx({"gamma_11": 1.3}, abs=1e-6)
    assert chamberlain.effects_distribution_.index.tolist() == ["0", "1"]
    X, y, w = population([(0.5, -1.0, 0.2), (-0.3, 0.4, 1.5)], 0.8)
    moments = dynamic(fixed_effects="individual").fit(X, y, w)
    expected = {"beta_1[x]": 0.8, "gamma_11": 1.3}
    assert moments.params_.to_dict() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "labels", [(0, 1), ("no", "yes"), pd.CategoricalIndex(["out", "in"], ["out", "in"])]
)
def test_it_is_a_scikit_learn_classifier(labels):
    X, y = make_joint_binary(300, n_outcomes=1, random_state=0)
    y = pd.Series(pd.Index(labels)[y["y_1"]])
    ours = cm.SchmidtStrauss().fit(X, y)
    theirs = LogisticRegression(C=np.inf, tol=1e-10).fit(X, y)
    assert is_classifier(ours) and ours.positive_labels_ == [labels[1]]
    assert ours.params_["beta_1[x0]"] > 0
    assert ours.classes_.tolist() == theirs.classes_.tolist()
    assert ours.predict(X).tolist() == theirs.predict(X).tolist()
    assert_allclose(ours.decision_function(X), theirs.decision_function(X), atol=1e-5)
    for scoring in ("roc_auc", "neg_log_loss"):
        scores = [cross_val_score(m, X, y, cv=KFold(2), scoring=scoring) for m in (ours, theirs)]
        assert_allclose(*scores, atol=1e-5)
    held_out = [
        cross_val_predict(m, X, y, cv=KFold(2), method="predict_proba") for m in (ours, theirs)
    ]
    assert_allclose(*held_out, atol=1e-5)
    curves = [
        partial_dependence(m, X, ["x0"], grid_resolution=3)["average"] for m in (ours, theirs)
    ]
    assert_allclose(*curves, atol=1e-5)


def test_two_outcomes_are_ranked_by_their_own_odds_and_refuse_the_log_loss():
    X, y = make_joint_binary(300, random_state=0)
    model = cm.SchmidtStrauss().fit(X, y)
    assert not is_classifier(model)
    assert_allclose(expit(model.decision_function(X)), model.predict_proba(X) @ model.classes_)
    assert (cross_val_score(model, X, y, cv=2, scoring="roc_auc") > 0.55).all()
    search = GridSearchCV(model, {"features_1": [[], None]}, scoring="neg_log_loss", cv=2)
    with pytest.raises(ValueError, match="four pairs"):
        search.fit(X, y)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (dynamic(features_2=["period"]), "features_2 needs two columns in y"),
        (dynamic(rho_features=["period"]), "rho_features needs two columns in y"),
        (dynamic(fixed_effects="household"), "fixed_effects='household' needs two columns"),
    ],
)
def test_arguments_of_a_second_outcome_are_refused(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*make_dynamic_joint_binary(50, n_outcomes=1, random_state=0))


def test_the_number_of_outcomes_must_match():
    X, y = make_dynamic_joint_binary(50, random_state=0)
    with pytest.raises(ValueError, match="y must have one column, one for each in lagged"):
        dynamic().fit(X, y)
    with pytest.raises(ValueError, match="one or two columns"):
        cm.SchmidtStrauss().fit(X[[]], y.assign(third=y["y_1"]))
    with pytest.raises(ValueError, match="y must have one column"):
        cm.SchmidtStrauss().fit(X[[]], y["y_1"]).score(X[[]], y)


def test_fit_plot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    X, y = make_dynamic_joint_binary(500, n_outcomes=1, random_state=0)
    ax = plot_joint_outcomes(dynamic().fit(X, y), X, y, by="period")
    assert len(ax.lines) == 2
    assert_allclose(ax.lines[0].get_ydata(), y["y_1"].groupby(X["period"]).mean())
    pyplot.close(ax.figure)
