"""The shared test behind the checks of fit, against its own null distribution."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtri
from scipy.stats import t

import choicemodels as cm
from choicemodels.core import estimator
from tests.core.toys import Logit


@estimator
class CheckedLogit(Logit):
    min_effect: float = 0.1

    def _fit_checks(self, data):
        sample = data.problem.sample
        return data.compare(
            ["a low", "a middle", "a high"],
            sample.y,
            lambda theta: expit(sample.x @ theta),
            cell=np.digitize(data.X["a"], [-0.8, 0.8]),
            advice="Add a square.",
            min_effect=self.min_effect,
        )


def draw(n, seed, bend=0.0):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=n)
    return pd.DataFrame({"a": a}), pd.Series(1 * (a + bend * a**2 + rng.logistic(size=n) > 0))


def z_values(table):
    return -ndtri(table["p_value"] / 2) * np.sign(table["observed"] - table["expected"])


def test_a_misfit_warns_once_with_its_numbers_and_advice():
    X, y = draw(3000, 0, bend=0.7)
    with pytest.warns(cm.MisfitWarning, match=r"observed 0\.\d+, expected 0\.\d+\. Add a") as seen:
        model = CheckedLogit().fit(X, y)
    assert len(seen) == 1
    pd.testing.assert_frame_equal(model.check_fit(X, y), model.fit_checks_)
    middle = X["a"].abs() < 0.8
    row = model.fit_checks_.loc["a middle"]
    assert row["observed"] == pytest.approx(y[middle].mean())
    assert row["expected"] == pytest.approx(model.predict_proba(X[middle])[:, 1].mean())
    assert "Misfit: a middle" in str(model.summary()) and "Misfit" in model.summary().to_html()
    assert CheckedLogit(checks=False).fit(X, y).fit_checks_.empty
    labels = [label.get_text() for label in cm.plotting.plot_fit_checks(model).get_yticklabels()]
    assert labels == list(model.fit_checks_.index)


def test_a_significant_gap_that_is_small_is_not_flagged():
    table = CheckedLogit().fit(*draw(300_000, 0, bend=0.05)).fit_checks_
    assert table["p_value"].min() < 1e-4 and not table["flagged"].any()


def test_new_data_allow_for_the_noise_in_the_estimates():
    # The estimates come from a fifth as many rows, so their noise outweighs the new data's.
    z = [
        z_values(CheckedLogit(checks=False).fit(*draw(200, s)).check_fit(*draw(1000, 1000 + s)))
        for s in range(120)
    ]
    assert np.all(np.abs(np.std(z, axis=0) - 1) < 0.2)


def test_training_data_allow_for_what_the_estimates_absorb():
    X, y = draw(4000, 1, bend=0.3)
    with pytest.warns(cm.MisfitWarning):
        model = CheckedLogit(min_effect=0.0).fit(X, y)
    p = model.predict_proba(X)[:, 1]
    x, middle = np.column_stack([np.ones(len(X)), X["a"]]), (X["a"].abs() < 0.8).to_numpy()
    slope = (p * (1 - p) * middle) @ x
    variance = max((p * (1 - p)) @ middle, (y - p) ** 2 @ middle) - slope @ model.cov_ @ slope
    expected = (y - p) @ middle / np.sqrt(variance)
    assert z_values(model.fit_checks_)["a middle"] == pytest.approx(expected, rel=1e-2)


def test_weights_and_clusters():
    X, y = draw(400, 2, bend=0.3)
    model = CheckedLogit.from_params({"beta[intercept]": 0, "beta[a]": 1})
    once = z_values(model.check_fit(X, y))
    assert np.allclose(z_values(model.check_fit(X, y, np.full(400, 4))), 2 * once)

    rows = np.repeat(np.arange(400), 4)
    copies = X.iloc[rows].assign(id=rows), y.iloc[rows]
    clustered = CheckedLogit.from_params(model.params_, cluster="id")
    residual = (y - expit(X["a"]))[X["a"] > 0.8]
    variance = 400 / 399 * ((residual - residual.mean()) ** 2).sum()
    expected = 2 * t.sf(abs(residual.sum()) / np.sqrt(variance), 399)
    assert clustered.check_fit(*copies).loc["a high", "p_value"] == pytest.approx(expected)

    weights = np.random.default_rng(0).lognormal(0, 1, 400)
    survey = CheckedLogit.from_params(model.params_, weight_type="sampling")
    w, p = weights * (X["a"].abs() < 0.8), expit(X["a"])
    variance = max(w**2 @ (p * (1 - p)), w**2 @ (y - p) ** 2)
    found = z_values(survey.check_fit(X, y, weights))["a middle"]
    assert found == pytest.approx(w @ (y - p) / np.sqrt(variance))
