"""A fit plot leaves out the rows that the model leaves out."""

import numpy as np
from numpy.testing import assert_allclose

import choicemodels as cm
from choicemodels.datasets import make_bmph


def test_a_plot_and_a_survival_follow_the_dropped_rows():
    X, y = make_bmph(300, random_state=0)
    holes = X.assign(x1=X["x1"].mask(X.index < 20))
    model = cm.BMPHRegressor(interval=1, missing="drop").fit(holes, y)
    drawn, expected = (cm.plotting.plot_hazards(model, *d) for d in ((holes, y), (X[20:], y[20:])))
    for line, same in zip(drawn.lines, expected.lines, strict=True):
        assert_allclose(line.get_ydata(), same.get_ydata())
    survival = model.marginal_survival(holes, [2, 4])
    assert np.isnan(survival[:20]).all()
    assert_allclose(survival[20:], model.marginal_survival(X[20:], [2, 4]))
