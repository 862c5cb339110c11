"""Plots of estimates that serve every model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core._frames import as_list
from choicemodels.core._parameters import unknown_name
from choicemodels.plotting._axes import get_axes
from choicemodels.workflow._unwrap import unwrap


def _choose(parameters: Any, known: list[str]) -> list[str]:
    chosen = known if parameters is None else as_list(parameters)
    for name in chosen:
        if name not in known:
            raise ValueError(unknown_name(name, known, "parameters"))
    return chosen


def _legend_outside(ax: Any, **options: Any) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, **options)


def plot_trace(model: Any, parameters: Any = None, *, ax: Any = None) -> Any:
    """Plot the path of each parameter over the iterations, with any burn-in shaded.

    Parameters
    ----------
    model : estimator, pipeline or search
        Fitted.
    parameters : str or list of str, optional
        Columns of ``history_`` to draw as they are. By default every parameter is drawn, as its
        distance from the estimate in standard errors.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    model = unwrap(model)[0]
    paths = model.history_.select_dtypes("number")
    if paths.empty:
        raise ValueError("The model has no iterations to plot: its values were given, not fitted.")
    scalable = [name for name in model.std_errors_.dropna().index if name in paths]
    ax = get_axes(ax, size=(7.2, 4.2))
    if parameters is None and scalable:
        paths = (paths[scalable] - model.params_[scalable]) / model.std_errors_[scalable]
        if paths.abs().max(axis=None) > 10:
            ax.set_yscale("symlog", linthresh=1)
            ax.yaxis.set_major_formatter("{x:g}")
        ax.set_ylabel("Standard errors from the estimate")
    else:
        paths = paths[_choose(parameters, list(paths.columns))]
        ax.set_ylabel("Value")
    for k, name in enumerate(paths):
        style = ("-", "--", ":")[k // 10 % 3]
        ax.plot(paths[name], style, marker="." if len(paths) < 30 else "", lw=1, label=name)
    if "burn_in" in model.history_:
        ax.axvspan(1, model.history_["burn_in"].sum(), color="0.92", zorder=0, label="burn-in")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set_xlabel("Iteration")
    _legend_outside(ax, fontsize="small", ncols=1 + len(paths.columns) // 18)
    return ax


def plot_coefficients(
    models: Any, parameters: Any = None, *, alpha: float = 0.05, ax: Any = None
) -> Any:
    """Plot estimates with their confidence intervals; one without an interval is hollow.

    Parameters
    ----------
    models : estimator, pipeline, search, or dict of them
        Fitted.
    parameters : list of str, optional
        The parameters to draw; by default all.
    alpha : float, default=0.05
        One minus the coverage of the intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    named = models if isinstance(models, Mapping) else {None: models}
    tables = {name: unwrap(model)[0].summary(alpha).to_frame() for name, model in named.items()}
    rows = _choose(parameters, list(dict.fromkeys(n for t in tables.values() for n in t.index)))
    ax = get_axes(ax, size=(6.8, 1.2 + len(rows) * (0.22 + 0.1 * len(tables))))
    for k, (name, table) in enumerate(tables.items()):
        table = table.reindex(rows)
        height = np.arange(len(rows)) + (k - (len(tables) - 1) / 2) * 0.6 / len(tables)
        fill = np.where(table["lower"].isna(), "white", f"C{k}")
        ax.hlines(height, table["lower"], table["upper"], color=f"C{k}")
        ax.scatter(table["estimate"], height, 22, facecolors=fill, edgecolors=f"C{k}", zorder=3)
        ax.plot([], [], "o-", color=f"C{k}", ms=4, label=name)
    ax.axvline(0, color="0.7", lw=0.8, zorder=0)
    ax.set_yticks(range(len(rows)), rows, parse_math=False)
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"Estimate and {100 * (1 - alpha):g}% interval")
    if len(tables) > 1:
        _legend_outside(ax)
    return ax


def plot_comparison(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """Plot each model's held-out score against the best, with a paired 95% interval.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `compare_models`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = get_axes(ax, size=(6.4, 1.2 + 0.45 * len(table)))
    height, finite = np.arange(len(table)), np.isfinite(table["difference"].to_numpy())
    shown = table[finite]
    ax.errorbar(
        shown["difference"], height[finite], xerr=1.96 * shown["std_error"], fmt="o", capsize=3
    )
    for row in height[~finite]:
        text = f"{table['impossible'].iloc[row]} held-out units are impossible"
        ax.text(0.02, row, text, transform=ax.get_yaxis_transform(), va="center")
    ax.axvline(0, color="0.7", lw=0.8, zorder=0)
    ax.set_yticks(height, table.index, parse_math=False)
    ax.set(
        ylim=(len(table) - 0.5, -0.5),
        xlabel="Held-out log-likelihood per unit, less the best model's",
    )
    return ax


def plot_by_group(table: pd.DataFrame, parameter: str, *, ax: Any = None) -> Any:
    """Plot one parameter across groups, or over rolling windows with a line for each group.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `fit_by_group`. Fits that failed or did not converge leave a gap.
    parameter : str
        The parameter to draw, with its confidence interval.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _choose(parameter, [name for name in table["parameter"].unique() if name])
    labels = list(table.columns[: table.columns.get_loc("parameter")])
    keys = [name for name in labels if name not in ("window_start", "window_end")]
    good = table[(table["parameter"] == parameter) & table["converged"]]
    rows = table[labels].drop_duplicates().merge(good, how="left", on=labels)
    group = pd.Series([", ".join(map(str, values)) for values in rows[keys].to_numpy()])
    ax = get_axes(ax, size=(7.0, 4.2))
    if keys == labels:
        ax.vlines(rows.index, rows["lower"], rows["upper"])
        ax.plot(rows.index, rows["estimate"], "o")
        ax.set_xticks(rows.index, group, parse_math=False)
        ax.set(xlim=(-0.5, len(rows) - 0.5), xlabel=", ".join(keys))
    else:
        end = rows["window_end"]
        end = end.dt.to_timestamp() if isinstance(end.dtype, pd.PeriodDtype) else end
        for name, line in rows.assign(end=end).groupby(group, sort=False):
            (drawn,) = ax.plot(line["end"], line["estimate"], ".-", label=name)
            ax.fill_between(
                line["end"], line["lower"], line["upper"], color=drawn.get_color(), alpha=0.15, lw=0
            )
        if end.dtype.kind in "iuf":
            ax.xaxis.get_major_locator().set_params(integer=True)
        ax.set_xlabel("Last period of the window")
        if keys:
            _legend_outside(ax, title=", ".join(keys))
    ax.set_ylabel(parameter, parse_math=False)
    return ax
