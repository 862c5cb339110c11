"""Long work shows its progress to a person, and only then."""

import io
import sys
import threading

import joblib
import pytest
from sklearn.model_selection import GridSearchCV

from choicemodels.core import _progress
from tests.core.toys import Logit, logit_data


class Terminal(io.StringIO):
    def __init__(self, interactive):
        super().__init__()
        self.interactive = interactive
        self.written = threading.Event()

    def isatty(self):
        return self.interactive

    def write(self, text):
        if "3/4" in text:
            self.written.set()
        return super().write(text)


def test_long_work_shows_the_time_left_in_a_terminal(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal(True))
    monkeypatch.delenv("CHOICEMODELS_PROGRESS", raising=False)
    Logit().fit(*logit_data())
    assert terminal.getvalue() == ""
    monkeypatch.setattr(_progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(_progress, "_INTERVAL", 0.01)
    with _progress.progress(0, "fitting"), _progress.progress(0, "bootstrap", 4) as outer:
        outer.update(3)
        with _progress.progress(0, "maximum likelihood"):
            assert terminal.written.wait(30)
    assert "bootstrap:  75%" in terminal.getvalue() and "<" in terminal.getvalue()


def test_a_grid_search_counts_its_fits(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal(True))
    monkeypatch.delenv("CHOICEMODELS_PROGRESS", raising=False)
    monkeypatch.setattr(_progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(_progress, "_INTERVAL", 0.01)
    fits = []

    class Slow(Logit):
        def _fit(self, *data):
            fits.append(self)
            assert len(fits) != 4 or terminal.written.wait(30)
            super()._fit(*data)

    GridSearchCV(Slow(), {"tol": [1e-6, 1e-7]}, cv=2, refit=False, error_score="raise").fit(
        *logit_data()
    )
    assert "search:  75%" in terminal.getvalue()
    assert terminal.getvalue().endswith(" \r")


def test_logs_workers_and_the_switch_are_silent(monkeypatch):
    monkeypatch.delenv("CHOICEMODELS_PROGRESS", raising=False)
    monkeypatch.setattr(sys, "stderr", Terminal(False))
    assert not _progress.is_watched()
    monkeypatch.setattr(sys, "stderr", Terminal(True))
    assert _progress.is_watched()
    tasks = [joblib.delayed(_progress.is_watched)()] * 2
    assert joblib.Parallel(2, backend="threading")(tasks) == [False, False]
    monkeypatch.setenv("CHOICEMODELS_PROGRESS", "0")
    assert not _progress.is_watched()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_verbose_under_the_multiprocessing_backend():
    model = Logit(cov_type="bootstrap", n_bootstrap=4, n_jobs=2, verbose=1, random_state=0)
    with joblib.parallel_config(backend="multiprocessing"):
        assert len(model.fit(*logit_data()).bootstrap_params_) == 4
