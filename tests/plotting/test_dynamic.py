import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from choicemodels import EMNPL
from choicemodels.datasets import make_brand_choice
from choicemodels.dynamic import brand_choice
from choicemodels.plotting import plot_choice_probabilities


def test_choice_probabilities_by_a_label_and_by_a_price():
    X, y = make_brand_choice(200, n_periods=20, n_types=2, random_state=0)
    model = EMNPL(brand_choice(["a", "b", "c"]), unit="household", n_types=2, random_state=0)
    model.fit(X, y)
    ax = Figure().subplots()
    assert plot_choice_probabilities(model, X, y, by="previous", actions=["b"], ax=ax) is ax
    fitted, seen = (line.get_ydata().astype(float) for line in ax.lines[:2])
    assert_allclose(seen, (y == "b").groupby(X["previous"]).mean())
    assert_allclose(fitted, seen, atol=0.03)
    ax = plot_choice_probabilities(model, X, y, bins=5, ax=Figure().subplots())
    assert len(ax.lines) == 6 and (np.diff(ax.lines[0].get_ydata()) < 0).all()
    with pytest.raises(ValueError, match="among the model's"):
        plot_choice_probabilities(model, X, y, actions=["z"])
