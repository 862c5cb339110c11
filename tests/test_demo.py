import runpy
import sys


def test_demo_ranks_explains_and_plots(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["choicemodels"])
    runpy.run_module("choicemodels", run_name="__main__")
    text = " ".join(capsys.readouterr().out.split())
    assert "The common shock model predicts held-out couples best." in text
    assert "Log-likelihood: -683.951" in text and "False" not in text
    assert (tmp_path / "choicemodels_fit.png").read_bytes().startswith(b"\x89PNG")
