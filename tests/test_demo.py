import runpy
import sys


def test_demo_ranks_explains_and_plots(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["choicemodels"])
    runpy.run_module("choicemodels", run_name="__main__")
    text = " ".join(capsys.readouterr().out.split())
    assert "The year-7 jump model predicts held-out couples best." in text
    assert "Only the year-7 jump model passes its checks of fit" in text
    assert "Log-likelihood: -649.685" in text and "False" not in text
    assert (tmp_path / "choicemodels_fit.png").read_bytes().startswith(b"\x89PNG")
