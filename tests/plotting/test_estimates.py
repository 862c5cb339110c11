import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import choicemodels as cm
from choicemodels import plotting
from tests.core.toys import Logit, Tobit, logit_data, tobit_data

X, y = logit_data()


@pytest.fixture
def ax():
    return Figure().subplots()


def test_trace_draws_the_history(ax):
    model = Tobit(random_state=0).fit(*tobit_data())
    assert plotting.plot_trace(model, "sigma", ax=ax) is ax
    assert_allclose(ax.lines[0].get_ydata(), model.history_["sigma"])
    assert len(plotting.plot_trace(model, ax=Figure().subplots()).lines) == 4


def test_coefficients_span_their_intervals(ax):
    model = Logit().fit(X, y)
    assert plotting.plot_coefficients(model, ax=ax) is ax
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], model.conf_int())


def test_comparison_draws_the_differences(ax):
    table = cm.compare_models({"one": Logit(features=["a"]), "two": Logit()}, X, y, cv=2)
    assert plotting.plot_comparison(table, ax=ax) is ax
    assert_allclose(ax.lines[0].get_xdata().astype(float), table["difference"])


@pytest.mark.parametrize("options", [{"by": "t"}, {"time": "t", "window": 2}])
def test_groups_draw_their_estimates(ax, options):
    table = cm.fit_by_group(Logit(), X.assign(t=X.index // 150), y, **options)
    assert plotting.plot_by_group(table, "beta[a]", ax=ax) is ax
    assert_allclose(ax.lines[0].get_ydata(), table.query("parameter == 'beta[a]'")["estimate"])
