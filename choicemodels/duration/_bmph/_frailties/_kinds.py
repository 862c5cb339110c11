"""From the argument ``frailty``, and the restrictions on the parameters, to a distribution."""

from collections.abc import Mapping, Sequence

from choicemodels.core._design import INTERCEPT
from choicemodels.duration._bmph._frailties._base import Frailty
from choicemodels.duration._bmph._frailties._discrete import DiscreteFrailty
from choicemodels.duration._bmph._frailties._gamma import GammaFrailty
from choicemodels.duration._bmph._frailties._normal import LogNormalFrailty, SharedFrailty

KINDS = (None, "shared", "gamma", "lognormal", "discrete")


def make_frailty(
    kind: str | None,
    labels: Sequence[str],
    fixed: Mapping[str, float],
    ties: Sequence[Sequence[str]],
    n_draws: int | None,
) -> Frailty:
    """Return the distribution, in working parameters that keep ``fixed`` and ``ties`` simple."""
    fixed = dict(fixed)
    for group in ties:
        for value in [fixed[name] for name in group if name in fixed]:
            fixed |= dict.fromkeys(group, value)
    ties = [group for group in ties if group[0] not in fixed]
    _check_ties(ties, fixed)
    tied = [name for group in ties for name in group]
    if kind == "shared":
        return SharedFrailty(labels, fixed, n_draws)
    if kind == "gamma":
        return GammaFrailty(labels, fixed)
    if kind == "lognormal":
        return LogNormalFrailty(labels, fixed, n_draws, tied)
    if kind == "discrete":
        levels = [(f"beta_{k}[{INTERCEPT}]", f"gamma_{k}[") for k in labels]
        centred = [any(str(n).startswith(level) for n in (*fixed, *tied)) for level in levels]
        return DiscreteFrailty(labels, fixed, centred)
    return Frailty(labels, fixed)


def _check_ties(ties: Sequence[Sequence[str]], fixed: Mapping[str, float]) -> None:
    for group in ties:
        kinds = {name.split("_")[1] if name.startswith("frailty_") else "" for name in group}
        if len(kinds) > 1:
            raise ValueError(
                f"equal ties {', '.join(group)}, but a frailty's parameter can equal only others "
                "of its kind, such as frailty_sd_1 and frailty_sd_2."
            )
        if kinds == {"corr"} and sum("frailty_corr" in str(n) for n in (*group, *fixed)) > 2:
            raise ValueError(
                "equal can tie two of the frailties' three correlations if the third is free. For "
                "one common frailty, use frailty='shared'."
            )
