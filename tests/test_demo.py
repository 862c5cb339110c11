import os
import runpy
import sys

import numba
import pytest

from choicemodels._precompile import compiling_aside


def test_demo_ranks_explains_and_plots(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["choicemodels"])
    runpy.run_module("choicemodels", run_name="__main__")
    text = " ".join(capsys.readouterr().out.split())
    assert "The year-7 jump model predicts held-out couples best." in text
    assert "Only the year-7 jump model passes its checks of fit" in text
    assert "Log-likelihood: -649.685" in text and "False" not in text
    assert (tmp_path / "choicemodels_fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks.")
@pytest.mark.parametrize("n_threads", [1, 2])
def test_a_second_process_compiles_only_if_there_is_a_second_core(tmp_path, monkeypatch, n_threads):
    class Witness:
        def fit(self, path):
            path.write_text(str(os.getpid()))
            raise ValueError("The caller must not see this.")

    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", n_threads)
    with compiling_aside(Witness(), tmp_path / "pid"):
        pass
    others = [int(path.read_text()) for path in tmp_path.iterdir()]
    assert len(others) == n_threads - 1 and os.getpid() not in others
