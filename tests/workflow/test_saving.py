import json
import os
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.compose import ColumnTransformer
from sklearn.impute import KNNImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    SplineTransformer,
    StandardScaler,
)

import choicemodels as cm
from choicemodels.workflow._codec import Decoder, Encoder
from tests.core.toys import Logit, logit_data

X, y = logit_data(200)
OWN = {"Logit": Logit}


@pytest.fixture
def path(tmp_path):
    cm.save(Logit(random_state=np.random.default_rng(0)).fit(X, y), tmp_path / "model.zip")
    return tmp_path / "model.zip"


def test_plain_data_survives():
    frame = pd.DataFrame(
        {
            "text": ["é", "b"],
            "level": pd.Categorical(["y", "x"], ["y", "x"], ordered=True),
            "nullable": pd.array([1, None], dtype="Int64"),
            "date": pd.to_datetime(["2001-01-01", None]),
            "period": pd.period_range("2001", periods=2, freq="Q"),
            3: np.float32([0.1, np.inf]),
        },
        index=pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["k", None]),
    )
    value = {"frame": frame, (1, 2): [np.int8(3), -np.inf, range(3), {"s"}, 0.1 + 0.2, None]}
    encoder = Encoder()
    text = json.dumps(encoder.encode(value, "value"), allow_nan=False)
    found = Decoder(encoder.arrays).decode(json.loads(text))
    pd.testing.assert_frame_equal(found["frame"], frame)
    assert found[1, 2] == value[1, 2]


def test_a_search_over_a_pipeline_with_a_function(tmp_path):
    data = X.assign(c=np.where(X.index % 3, "u", "v"))
    steps = [
        ("scale", StandardScaler(), ["a"]),
        ("bend", FunctionTransformer(np.tanh), ["b"]),
        ("code", OneHotEncoder(drop="first", sparse_output=False), ["c"]),
    ]
    columns = ColumnTransformer(steps, verbose_feature_names_out=False).set_output(
        transform="pandas"
    )
    search = GridSearchCV(make_pipeline(columns, Logit()), {"logit__features": [[], None]}, cv=2)
    cm.save(search.fit(data, y), tmp_path / "model.zip")
    with pytest.raises(ValueError, match=r"functions=\{'func': \.\.\., 'Logit': \.\.\.\}"):
        cm.load(tmp_path / "model.zip")
    loaded = cm.load(tmp_path / "model.zip", {"func": np.tanh, **OWN})
    assert loaded.score(data, y) == search.score(data, y)


def test_damage_anywhere_is_reported_or_harmless(path):
    content, expected = path.read_bytes(), cm.load(path, OWN).log_likelihood(X, y)
    for cut in (0, 10, len(content) // 2, len(content) - 5):
        path.write_bytes(content[:cut])
        with pytest.raises(ValueError, match="damaged or is not a saved"):
            cm.load(path, OWN)
    for place in range(0, len(content), 37):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0xFF]) + content[place + 1 :])
        try:
            assert_array_equal(cm.load(path, OWN).log_likelihood(X, y), expected)
        except ValueError as error:
            assert "damaged" in str(error)


def test_a_newer_file_asks_for_an_upgrade(path):
    with zipfile.ZipFile(path, "w") as archive:
        document = {"format": "choicemodels", "version": 99, "written_by": "7.0"}
        archive.writestr("model.json", json.dumps(document))
    with pytest.raises(ValueError, match="version 99.*Upgrade choicemodels to 7.0"):
        cm.load(path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        cm.save(Logit(features=["a"]).fit(X, y), path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_pipeline_with_splines(tmp_path):
    splines = SplineTransformer(2, 2, include_bias=False).set_output(transform="pandas")
    model = make_pipeline(splines, Logit()).fit(X, y)
    cm.save(model, tmp_path / "model.zip")
    assert cm.load(tmp_path / "model.zip", OWN).score(2 * X, y) == model.score(2 * X, y)
    splines.learnt_ = np.poly1d([1, 2])
    with pytest.raises(TypeError, match="learnt_ holds a poly1d"):
        cm.save(model, tmp_path / "model.zip")


def test_a_step_that_keeps_training_rows_warns(tmp_path):
    pipeline = make_pipeline(KNNImputer(), Logit()).fit(*logit_data())
    with pytest.warns(UserWarning, match="KNNImputer keeps rows"):
        cm.save(pipeline, tmp_path / "model.zip")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no modes")
def test_a_private_file_stays_private_and_home_is_expanded(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "model.zip").touch(0o600)
    model = Logit().fit(*logit_data())
    cm.save(model, "~/model.zip")
    assert (tmp_path / "model.zip").stat().st_mode & 0o777 == 0o600
    assert cm.load("~/model.zip", {"Logit": Logit}).params_.equals(model.params_)
