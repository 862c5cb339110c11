"""Compare four models of joint retirement on 243 Danish couples: ``python -m choicemodels``."""

import argparse
import textwrap
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd
from numba.core import event
from sklearn.base import clone

import choicemodels as cm
from choicemodels import plotting
from choicemodels._precompile import compile_kernels, compiling_aside
from choicemodels.core._progress import is_watched
from choicemodels.core._warnings import hold_warnings, warn
from choicemodels.datasets import load_danish_couples

_PICTURE = "choicemodels_fit.png"


class _CompilationNotice(event.Listener):
    """Says why the first run pauses, if it does."""

    shown = False

    def on_start(self, started: event.Event) -> None:
        if not self.shown:
            from tqdm import tqdm

            tqdm.write("First use: compiling numerical kernels. Later runs reuse them.")
            self.shown = True

    def on_end(self, ended: event.Event) -> None:
        return None


def _listed(names: list[str]) -> str:
    """Write "the a model" or "the a, b and c models"."""
    if len(names) == 1:
        return f"the {names[0]} model"
    return f"the {', '.join(names[:-1])} and {names[-1]} models"


def _say_checks(fitted: dict[str, Any]) -> str:
    """Say in one sentence which models pass their checks of fit."""
    failed = [name for name, model in fitted.items() if model.fit_checks_["flagged"].any()]
    passed = [name for name in fitted if name not in failed]
    if not passed or not failed:
        return f"{'Every' if passed else 'No'} model passes its checks of fit."
    verb = "passes its" if len(passed) == 1 else "pass their"
    return f"Only {_listed(passed)} {verb} checks of fit; the checks flag {_listed(failed)}."


def _explain(table: pd.DataFrame, fitted: dict[str, Any], X: pd.DataFrame) -> str:
    """Say in plain sentences what the comparison found."""
    best = table.index[0]
    sentences = [f"The {best} model predicts held-out couples best."]
    for name, row in table.iloc[1:].iterrows():
        lead = -row["difference"] / row["std_error"]
        verdict = "a clear gap" if lead > 1.96 else "too little to tell them apart"
        sentences.append(f"It leads the {name} model by {lead:.1f} standard errors, {verdict}.")
    sentences.append(_say_checks({name: fitted[name] for name in table.index}))
    median = fitted[best].predict(X[:1])[0]
    together = fitted[best].tie_probability(X[:1])[0]
    sentences.append(
        f"Under the {best} model, {together:.0%} of couples retire at the same moment, and the "
        f"median husband retires {median[0]:.1f} years and the median wife {median[1]:.1f} years "
        "after the older spouse turns 54. These figures extend the model beyond the nine years "
        "observed."
    )
    low, high = fitted["bargaining"].conf_int().loc["delta"] - 1
    sentences.append(
        "The bargaining model reads joint retirement as a taste for shared leisure: being retired "
        f"is worth {low:.0%} to {high:.0%} more (a 95% interval) once the spouse is retired too."
    )
    return textwrap.fill(" ".join(sentences), 96)


def _save_plot(model: Any, X: pd.DataFrame, y: pd.DataFrame) -> str:
    if find_spec("matplotlib") is None:
        return "Install matplotlib to get a plot of the fit."
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    plotting.plot_hazards(model, X, y, ax=figure.subplots())
    try:
        figure.savefig(_PICTURE, dpi=120)
    except OSError as error:
        return f"The plot of the fit could not be saved: {error}"
    return f"Saved a plot of the fit to {Path(_PICTURE).resolve()}"


def _get_ready(models: dict[str, Any], X: pd.DataFrame, y: pd.DataFrame) -> None:
    """Do the slow steps of a first run side by side: compiling, and importing matplotlib."""
    with compiling_aside(models["bargaining"], X, y), hold_warnings():
        clone(models["independent"]).fit(X, y)
        if find_spec("matplotlib") is not None:
            import_module("matplotlib.figure")


def _main() -> None:
    X, y = load_danish_couples("early")
    print(f"Years to retirement of {len(X)} Danish couples (An, Christensen and Datta Gupta 2004).")
    print("Fitting four models, and cross-validating each on the same five folds.", flush=True)
    models = {
        "independent": cm.BMPHRegressor(interval=1, joint=False),
        "common shock": cm.BMPHRegressor(interval=1),
        # The older spouse becomes eligible for early retirement in year 7.
        "year-7 jump": cm.BMPHRegressor(interval=1, baseline="piecewise", breaks=[6, 7, 8, 9]),
        "bargaining": cm.HDPRetirementSEM(interval=1, discount_rate=0.048, method="mle"),
    }
    # The checks of fit are reported below in a sentence, so their warnings are held back.
    with event.install_listener("numba:compile", _CompilationNotice()), hold_warnings() as held:
        _get_ready(models, X, y)
        table, fitted = cm.compare_models(models, X, y, return_models=True, verbose=is_watched())
    for warning in held:
        if not isinstance(warning, cm.MisfitWarning):
            warn(str(warning), type(warning))
    best = fitted[table.index[0]]
    shown = table.rename_axis(None).to_string(float_format="{:.3f}".format)
    print("", shown, "", best.summary(), "", _explain(table, fitted, X), "", sep="\n")
    print(_save_plot(best, X, y))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m choicemodels", description=__doc__)
    parser.add_argument(
        "--compile", action="store_true", help="fill the cache of compiled kernels, and stop"
    )
    if parser.parse_args().compile:
        compile_kernels()
    else:
        _main()
