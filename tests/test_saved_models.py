"""Files that earlier releases saved must keep opening. Never regenerate one that is committed.

``python -m tests.test_saved_models`` writes the files that the current format version lacks: for
each case, the saved model, some rows of its data, and what it computed on them.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import choicemodels as cm
from choicemodels.core._state import FORMAT_VERSION
from tests.contract import all_cases, fitted, unit_of

FIXTURES = Path(__file__).parent / "fixtures"
OURS = [case for case in all_cases() if type(case.estimator).__module__.startswith("choicemodels.")]


def results(model, X, y):
    return {
        "params": model.params_.to_numpy(),
        "cov": model.cov_.to_numpy(),
        "predict": model.predict(X),
        "log_likelihood": model.log_likelihood(X, y),
    }


def test_every_estimator_has_a_file_of_the_current_version():
    saved = {type(cm.load(path)) for path in (FIXTURES / f"v{FORMAT_VERSION}").glob("*.zip")}
    assert saved == {type(case.estimator) for case in OURS}


def files(pattern):
    paths = sorted(FIXTURES.glob(pattern))
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}-{p.stem}")


def assert_computes_what_it_did(model, expected):
    X, y = (pd.DataFrame(expected[name], columns=expected[f"{name}_columns"]) for name in "Xy")
    for name, found in results(model, X, y).items():
        assert_allclose(
            np.asarray(found, dtype=float), expected[name], rtol=1e-6, atol=1e-9, err_msg=name
        )
    assert model.converged_ and len(model.history_) == model.n_iter_
    assert model.summary().facts["Converged"].startswith("yes")
    assert len(model.simulate(X, random_state=0)[1])
    assert set(clone(model).get_params(deep=False)) <= set(vars(model))
    assert list(model.check_fit(X, y)) == list(model.fit_checks_)


@files("v*/*.zip")
def test_a_saved_model_computes_what_it_did(path):
    assert_computes_what_it_did(cm.load(path), np.load(path.with_suffix(".npz")))


@files("v*/*.pickle.gz")
def test_a_pickle_of_an_earlier_release_computes_what_it_did(path):
    """Each is that release's pickle of the saved model beside it, after it had made predictions.

    Arrays and tables in it are rebuilt from lists, so that it suits any NumPy and pandas.
    """
    model = pickle.loads(gzip.decompress(path.read_bytes()))
    expected = np.load(path.with_name(path.name.replace(".pickle.gz", ".npz")))
    assert_computes_what_it_did(model, expected)


if __name__ == "__main__":
    folder = FIXTURES / f"v{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    for case in OURS:
        if not (path := folder / f"{case.name}.zip").exists():
            model, X, y = fitted(case)
            units = pd.factorize(X[unit_of(case)])[0] if unit_of(case) else np.arange(len(X))
            X, y = X[units < 12], pd.DataFrame(y)[units < 12]
            arrays = {"X": X, "y": y, **results(model, X, y)}
            cm.save(model, path)
            np.savez_compressed(
                path.with_suffix(".npz"),
                X_columns=np.array(X.columns, dtype=str),
                y_columns=np.array(y.columns, dtype=str),
                **{name: np.asarray(value, dtype=float) for name, value in arrays.items()},
            )
