import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from statsmodels.duration.survfunc import SurvfuncRight

from choicemodels import BMPHRegressor, HDPRetirementSEM, IdentificationWarning
from choicemodels.datasets import load_danish_couples, make_bmph
from choicemodels.duration._turnbull import turnbull
from choicemodels.plotting import plot_hazards
from choicemodels.plotting._hazards import hazard_table
from tests.duration.test_checks import at_visits

pytestmark = pytest.mark.filterwarnings("ignore::choicemodels.MisfitWarning")


def test_a_saturated_model_gives_the_life_table_and_its_binomial_errors():
    X, y = load_danish_couples()
    model = BMPHRegressor(interval=1, joint=False, baseline="piecewise").fit(X, y)
    table = hazard_table(model, X, y)
    assert table.loc[(1, 7), ["at_risk", "empirical"]].tolist() == [230, 36 / 230]
    assert_allclose(table["predicted"], table["empirical"], rtol=1e-5)
    p, n = table["empirical"], table["at_risk"]
    error = np.sqrt(p / (1 - p) / n) / -np.log1p(-p)
    assert_allclose(table["upper"], 1 - (1 - p) ** np.exp(1.96 * error), rtol=1e-3)


def test_a_true_model_follows_the_empirical_hazards_of_exact_times():
    X, _, truth = make_bmph(20_000, frailty="shared", random_state=0, return_params=True)
    model = BMPHRegressor.from_params(truth, frailty="shared")
    limits = np.random.default_rng(0).uniform(4, 12, len(X))
    table = hazard_table(model, *model.simulate(X, random_state=0, censoring=limits))
    p = table["predicted"]
    assert (abs(table["empirical"] - p) < 4 * np.sqrt(p * (1 - p) / table["at_risk"])).all()
    assert len(table) == 24 and table["lower"].isna().all()


def test_there_is_no_band_where_an_unidentified_parameter_matters():
    X, y = load_danish_couples()
    model = BMPHRegressor(interval=1, joint=False, frailty="discrete", n_init=1)
    with pytest.warns(IdentificationWarning, match=r"beta_1\[intercept\]"):
        model.fit(X, y)
    assert hazard_table(model, X, y)["upper"].isna().all()
    model = BMPHRegressor(interval=1, frailty="lognormal").fit(*load_danish_couples("senior"))
    assert "not identified" in str(model.summary())  # the correlations, which have no effect
    assert hazard_table(model, *load_danish_couples("senior"))["upper"].notna().all()


def test_both_models_are_drawn():
    X, y = load_danish_couples()
    model = BMPHRegressor(interval=1).fit(X, y)
    bargaining = HDPRetirementSEM(interval=1, discount_rate=0.048, method="mle").fit(X, y)
    ax = plot_hazards(bargaining, X, y)
    assert len(ax.lines) == 4 and len(ax.collections) == 2
    ax.clear()
    assert plot_hazards(model, X, y, spouse=2, others={"bargaining": bargaining}, ax=ax) is ax
    assert_allclose(ax.lines[1].get_ydata(), hazard_table(model, X, y).loc[2, "predicted"])
    assert ax.lines[2].get_label() == "spouse 2: bargaining"
    with pytest.raises(ValueError, match="single interval"):
        plot_hazards(model, X, y, breaks=[1.5, 9], ax=ax)
    plt.close(ax.figure)


@pytest.mark.parametrize("inspected", [False, True])
def test_a_true_model_follows_the_hazards_of_couples_who_enter_late(inspected):
    design = {"frailty": "gamma", "entry": ("a", "b")}
    X, y, truth = make_bmph(6000, interval=None, random_state=0, return_params=True, **design)
    if inspected:
        y = at_visits(X[["a", "b"]].to_numpy(), y, np.random.default_rng(0))
    model = BMPHRegressor.from_params(truth, **design)
    table = hazard_table(model, X, y, breaks=[2, 4, 6, 8])
    p = table["predicted"]
    # Between scattered visits Turnbull's estimate converges only at the cube root of the count.
    error = np.sqrt(p * (1 - p)) / table["at_risk"] ** (1 / 3 if inspected else 1 / 2)
    assert (abs(table["empirical"] - p) < (1.5 if inspected else 4) * error).all()
    assert len(table) == 8 and len(hazard_table(model, X, y)) > 20


def test_turnbull_is_kaplan_meier_for_right_censored_times_with_entry():
    X, y = make_bmph(200, entry="e", interval=None, random_state=0)
    time, event, entry = y.time_1.to_numpy(), y.event_1.to_numpy(), X.e.to_numpy()
    times, survivor = turnbull(time, np.where(event, time, np.inf), np.ones(200), entry)
    theirs = SurvfuncRight(time, event, entry=entry)
    assert_allclose(times, theirs.surv_times)
    assert_allclose(survivor, theirs.surv_prob)


def test_turnbull_maximises_the_likelihood_of_intervals():
    rng = np.random.default_rng(0)
    entry = rng.integers(0, 2, 80).astype(float)
    lower = entry + rng.integers(0, 3, 80)
    upper = lower + rng.choice([1, 2, np.inf], 80)
    weights = rng.uniform(0.5, 2, 80)

    def loglik(alive):
        at = np.r_[1.0, alive, 0.0]
        low, high, start = (at[np.minimum(t, 6).astype(int)] for t in (lower, upper, entry))
        return weights @ np.log((low - high) / start)

    best = minimize(lambda u: -loglik(np.cumprod(expit(u))), np.zeros(5))
    times, survivor = turnbull(lower, upper, weights, entry)
    assert times.tolist() == [1, 2, 3, 4]  # no spell is known to outlast 4
    assert loglik(np.append(survivor, survivor[-1])) == pytest.approx(-best.fun, abs=1e-3)
