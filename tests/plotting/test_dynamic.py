import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from choicemodels import EMNPL
from choicemodels.datasets import make_brand_choice, make_entry_game
from choicemodels.datasets._entry_game import paper_game
from choicemodels.dynamic import brand_choice
from choicemodels.plotting import plot_choice_probabilities
from tests.dynamic.games import COMMON, ENTRY, PANEL, TYPES, typed_data
from tests.dynamic.test_market_games import PARAMS, UNEVEN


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


def test_a_game_has_a_line_for_each_player_with_the_posterior_types():
    X, y = (frame.sample(frac=1, random_state=0) for frame in typed_data())
    model = EMNPL.from_params(TYPES, ENTRY, n_types=2, common=COMMON, **PANEL)
    ax = plot_choice_probabilities(model, X, y[["c", "a", "b"]], ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b", "c"]
    posterior, table = model.posterior_types(X, y), model.equilibrium().probabilities
    states = X.set_index(table.index.names[1:]).index
    for player, fitted, seen in zip("abc", ax.lines[::2], ax.lines[1::2], strict=True):
        p = sum(
            X["market"].map(posterior[kind]) * table[player, 1][kind].loc[states].to_numpy()
            for kind in posterior
        )
        assert_allclose(fitted.get_ydata(), p.groupby(X["size"]).mean())
        assert_allclose(seen.get_ydata().astype(float), y[player].groupby(X["size"]).mean())
    one = plot_choice_probabilities(model, X, y, players="c", ax=Figure().subplots())
    assert len(one.lines) == 2
    assert_allclose(one.lines[0].get_ydata(), ax.lines[4].get_ydata())
    with pytest.raises(ValueError, match=r"players=.*among the model's"):
        plot_choice_probabilities(model, X, y, players=["z"])


def test_a_symmetric_games_players_share_a_line():
    X, y = make_entry_game(300, fixed_costs=[1.6] * 5, symmetric=True, random_state=0)
    fit = EMNPL(paper_game(5, symmetric=True), checks=False).fit(X, y)
    ax = plot_choice_probabilities(fit, X, y)
    line, points = ax.lines[:2]
    assert line.get_label() == "all players"
    assert_allclose(points.get_ydata(), y.mean(axis=1).groupby(X["size"]).mean())
    expected = np.mean(fit.predict_proba(X), axis=0)[:, 1]
    assert_allclose(line.get_ydata(), pd.Series(expected).groupby(X["size"]).mean())


def test_each_player_shows_its_own_actions():
    model = EMNPL.from_params(PARAMS, UNEVEN)
    ax = plot_choice_probabilities(model, *model.simulate(n_units=200, random_state=0))
    assert ax.get_legend_handles_labels()[1] == ["a, 1", "b, out", "b, small", "b, big"]
