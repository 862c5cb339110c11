"""scikit-learn's tools work on a dynamic model, or say why they cannot."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.inspection import partial_dependence
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict, cross_val_score

import choicemodels as cm
from choicemodels import EMNPL
from choicemodels.datasets import make_brand_choice
from choicemodels.dynamic import brand_choice, bus_replacement
from tests.dynamic import dense
from tests.dynamic.dense import PANEL

MODEL = bus_replacement(30, 0.9, [0.3, 0.5, 0.2])
WORLD = EMNPL.from_params({"replacement_cost": 4.0, "maintenance_cost": 60.0}, MODEL, **PANEL)
X, y = WORLD.simulate(n_units=100, n_periods=30, random_state=0)
FOLDS = list(GroupKFold(2).split(X, groups=X["id"]))


def test_a_grid_over_the_discount_factor():
    search = GridSearchCV(EMNPL(MODEL, **PANEL), {"model__discount": [0.0, 0.9]}, cv=FOLDS)
    scores = search.fit(X, y).cv_results_["mean_test_score"]
    myopic = EMNPL(bus_replacement(30, 0.0, [0.3, 0.5, 0.2]), **PANEL)
    assert scores[0] == pytest.approx(cross_val_score(myopic, X, y, cv=FOLDS).mean())
    assert scores[0] != scores[1] and MODEL.discount == 0.9
    assert (
        EMNPL(dense.entry()).set_params(model__discount=0.5).get_params()["model__discount"] == 0.5
    )
    with pytest.raises(ValueError, match="model__beta is not an argument of bus_replacement"):
        EMNPL(MODEL).set_params(model__beta=0.5)


def test_scores_and_probabilities_out_of_sample():
    model = EMNPL(MODEL, **PANEL)
    losses = cross_val_score(model, X, y, cv=FOLDS, scoring="neg_log_loss")
    assert_allclose(30 * losses, cross_val_score(model, X, y, cv=FOLDS))
    assert (cross_val_score(model, X, y, cv=FOLDS, scoring="roc_auc") > 0.6).all()
    p = cross_val_predict(model, X, y, cv=FOLDS, method="predict_proba")
    assert np.log(p[np.arange(len(y)), y]).mean() == pytest.approx(losses.mean())


def test_labels_that_scikit_learn_would_misread_are_refused():
    frame, chosen = make_brand_choice(40, n_periods=5, brands=["b", "a"], random_state=0)
    model = EMNPL(brand_choice(["b", "a"]), unit="household", time="trip")
    with pytest.raises(ValueError, match="cross_val_proba"):
        cross_val_predict(model, frame, chosen, cv=2, method="predict_proba")
    with pytest.raises(ValueError, match="not sorted"):
        cross_val_score(model, frame, chosen, cv=2, scoring="neg_log_loss")


def test_effects_of_a_state():
    fit = EMNPL(MODEL, **PANEL).fit(X, y)
    p = fit.predict_proba(X[:30].assign(state=np.arange(30)))[:, 1]
    effects = cm.marginal_effects(fit, X)
    assert effects["estimate"].iloc[-1] == pytest.approx(np.gradient(p)[X["state"]].mean())
    curve = partial_dependence(fit, X.astype({"state": float}), ["state"])
    assert_allclose(curve["average"][0], p[curve["grid_values"][0].astype(int)])
