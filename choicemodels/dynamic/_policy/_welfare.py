"""The money that makes up for a change.

A compensating variation is ``sum_x m(x) (V(x) - V'(x))`` over the marginal utility of money, where
``V'`` is the value after the change (Small and Rosen 1981). The weights ``m`` are those of the
long run before the change, or of a sample's rows.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from choicemodels.core import _frames
from choicemodels.core._checks import check_number, check_option
from choicemodels.core._missing import complete_rows, kept
from choicemodels.core._panel import factorize, per_unit
from choicemodels.core._warnings import warn
from choicemodels.core._weights import check_weights, unit_weights, weight_column
from choicemodels.dynamic._estimation._types import Types
from choicemodels.dynamic._policy import _long_run
from choicemodels.dynamic._policy._counterfactuals import CounterfactualMixin, within
from choicemodels.dynamic._policy._economy import Economy
from choicemodels.dynamic._policy._population import (
    Population,
    by_posterior,
    read_population,
    training_population,
)
from choicemodels.dynamic._policy._scenario import Scenario
from choicemodels.dynamic._policy._statistics import Statistic
from choicemodels.dynamic._space._base import SolvedModel
from choicemodels.numerics._types import FloatArray

Money = Callable[[dict[str, float]], float]


class Compensation(Statistic):
    """The compensating variation: overall, by type, or by group.

    The states are the rows of ``origin``, or with ``long`` the limit from them. Without an origin
    they are the unique long run, and ``groups`` may say which types each group holds.
    """

    def __init__(
        self,
        economy: Economy,
        scenario: Scenario,
        origin: Population | None,
        *,
        long: bool,
        groups: Population | None,
        money: Money,
        by_type: bool,
    ) -> None:
        self.by_player = not long
        super().__init__(economy, scenario, origin)
        self.long = long
        self.groups = groups
        self.money = money
        self.by_type = by_type

    def compute(self, theta: FloatArray) -> FloatArray:
        before = self.before(theta)
        worth = _marginal_utilities(self.money, self.types, theta)
        losses = [
            (old.values - new.values).reshape(-1, self.economy.space.size) / marginal
            for old, new, marginal in zip(
                before, self.after(theta, before), np.where(worth > 0, worth, np.nan), strict=True
            )
        ]
        if self.origin is None:
            means = np.array(
                [loss @ old.stationary for loss, old in zip(losses, before, strict=True)]
            )
            return (means if self.by_type else self._type_weights(theta) @ means).ravel()
        masses = self.origin.masses(theta, self._placed)
        totals = np.array(list(map(self._total, losses, before, masses)))
        if self.by_type:
            return (totals[:, 0] / np.array([[mass.sum()] for mass in masses])).ravel()
        return totals.sum(axis=0).ravel()

    def _type_weights(self, theta: FloatArray) -> FloatArray:
        """Return the types' shares, in each group if there are groups."""
        if self.groups is None:
            return self.types.shares(theta)
        # Each unit counts once, however many rows it has.
        weights = self.groups.weights / self.groups.rows_in_unit
        return weights @ self.groups.mix(theta).T / weights.sum(axis=1)[:, None]

    def _total(self, loss: FloatArray, before: SolvedModel, mass: sparse.csr_array) -> FloatArray:
        """Sum one type's losses over each group's mass on the states: (groups, players)."""
        if not self.long:
            return mass @ loss.T
        totals = np.zeros((mass.shape[0], len(loss)))
        for g, size in enumerate(mass.sum(axis=1)):
            if size > 0:
                start = mass[[g]].toarray()[0] / size
                totals[g] = size * loss @ self.economy.long_run(before, start)
        return totals


class WelfareMixin(CounterfactualMixin):
    """The method `compensating_variation`."""

    def compensating_variation(
        self,
        X: Any = None,
        y: Any = None,
        sample_weight: Any = None,
        *,
        params: Mapping[str, Any] | None = None,
        states: Mapping[str, Callable[..., Any]] | None = None,
        payoffs: Callable[..., Any] | None = None,
        money: str | float | Callable[[dict[str, float]], float] = "price",
        over: str = "auto",
        by_type: bool = False,
        groups: Any = None,
        n_draws: int = 0,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """Return the payment, made once, that would make up for a permanent change.

        It is the fall in expected discounted utility, averaged over some states, over the marginal
        utility of money. A loss is positive. With an infinite horizon, multiply it by
        ``1 - discount`` for a payment in every period.

        Parameters
        ----------
        X, y, sample_weight : optional
            Data laid out as for `fit`, for ``over`` or ``groups``. With ``y``, each unit's types
            have their posterior probabilities, and without it their prior shares.
        params, states, payoffs : optional
            The change, as in `equilibrium`.
        money : str, float or callable, default="price"
            The marginal utility of money: the name of a price's coefficient, which is minus it; a
            number, such as 1 for units of payoff; or a function of a dict of one type's parameters
            before the change. A type for which it is not positive gives NaN and a warning.
        over : {"auto", "long_run", "sample"}, default="auto"
            The states to average over. "sample" takes the rows of ``X``, or else the training
            rows. "long_run" takes the long-run distribution before the change, from those rows if
            it depends on the start. "auto" takes the long run if it is unique and people still
            choose in it, and otherwise the sample.
        by_type : bool, default=False
            Whether to give each type's value, instead of their weighted mean.
        groups : str or array, optional
            A column of ``X``, or a label for each row, that is constant within a unit. Each group
            weights the types by the mean of its units' posterior probabilities.
        n_draws, random_state
            As in `long_run_shares`.

        Returns
        -------
        pandas.DataFrame
            The row ``all``, or one for each type or group; in a game, for each player in it. The
            columns are ``estimate`` and, with draws, ``std_error``.
        """
        economy = self._economy()
        types = economy.types
        scenario = Scenario.read(types, economy.space, params, states, payoffs)
        check_option("over", over, ("auto", "long_run", "sample"))
        check_option("by_type", by_type, (True, False))
        if not scenario:
            raise ValueError("Say what changes, with params=, states= or payoffs=.")
        if by_type and groups is not None:
            raise ValueError("Give by_type=True or groups=, not both.")
        worth = _read_money(money, types.names)
        labels, given = _read_sample(self, X, y, sample_weight, groups)
        origin, long = _choose_states(self, economy, over, given)
        if origin is None and given is not None and groups is None:
            warn(
                "X is not used, since the average is over the long run. Set over='sample' to "
                "average over its rows."
            )
        _notice_worthless_money(types, _marginal_utilities(worth, types, self._theta))
        rows = pd.Index(types.labels, name="type") if by_type else labels
        if (players := economy.space.player_index()) is not None:
            rows = within(rows, players) if by_type or groups is not None else players
        loss = partial(
            Compensation,
            scenario=scenario,
            origin=origin,
            long=long,
            groups=None if groups is None else given,
            money=worth,
            by_type=by_type,
        )
        return pd.DataFrame(self._evaluate(loss, n_draws, random_state), rows)


def _choose_states(
    model: Any, economy: Economy, over: str, given: Population | None
) -> tuple[Population | None, bool]:
    """Return the rows to start from, if any, and whether to go on to the long run."""
    if over == "long_run":
        _long_run.require_long_run(model)
    unique = False
    if over != "sample" and not model.model._why_units_leave():
        unique = _long_run.is_unique(model, economy)
        if unique and (over == "long_run" or _long_run.still_choose(economy)):
            _long_run.notice_distance(model, economy, None)
            return None, True
    if (origin := given or training_population(model)) is not None:
        return origin, over == "long_run"

    remedy = "Pass X, with the states to average over."
    if over == "sample" or not model.model._is_product:
        raise ValueError(f"This model has no training rows, and no long run to use. {remedy}")
    fault = "nobody has a choice left in it" if unique else "it depends on where the units start"
    warn(
        f"This averages over the long run from an even spread over the grid, although {fault}, "
        f"because the model has no training rows. {remedy}"
    )
    return None, True


def _marginal_utilities(money: Money, types: Types, theta: FloatArray) -> FloatArray:
    by_type = theta[types.index].tolist()
    return np.array([money(dict(zip(types.names, own, strict=True))) for own in by_type], float)


def _notice_worthless_money(types: Types, marginal_utilities: FloatArray) -> None:
    for label, marginal in zip(types.labels, marginal_utilities, strict=True):
        if not marginal > 0:
            warn(
                f"The marginal utility of money is {marginal:.3g} for {label}, so no payment "
                "compensates it, and whatever includes it is NaN. Check money=, fit fewer "
                "types, or list the price coefficient in common=."
            )


def _read_money(money: Any, names: list[str]) -> Money:
    if callable(money):
        return money
    if not isinstance(money, str):
        check_number("money", money, above=0)
        return lambda params: money
    if money not in names:
        raise ValueError(
            f"money={money!r} is not among the parameters {names}. Name the coefficient of a "
            "price, or give the marginal utility of money: 1 measures welfare in units of payoff."
        )
    return lambda params: -params[money]


def _read_sample(
    model: Any, X: Any, y: Any, sample_weight: Any, groups: Any
) -> tuple[pd.Index, Population | None]:
    """Return the groups' labels, and the rows of ``X`` with each group's weights on them."""
    everyone = pd.Index(["all"])
    if groups is not None and (X is None or y is None):
        raise ValueError("groups= needs X and y, whose choices say which types each group holds.")
    if X is None:
        if y is not None or sample_weight is not None:
            raise ValueError("y and sample_weight need X, the rows that they belong to.")
        return everyone, None
    if y is None:
        return everyone, read_population(model, X, sample_weight)

    frame, outcomes = model._read_data(X, y)
    weight = weight_column(X, frame, sample_weight)
    column = _group_column(model, X, frame, groups)
    if model.missing == "drop":
        complete = complete_rows(model._make_sample, frame, outcomes)
        frame, outcomes, weight, column = kept(model, complete, frame, outcomes, weight, column)
    sample = model._make_sample(frame, outcomes)
    weights = unit_weights(check_weights(weight), sample, sampling=False)
    codes, labels = factorize(column)
    per_unit(column, codes, sample.unit_of_row)
    by_row = weights[sample.unit_of_row]
    used = np.flatnonzero(by_row)
    present, group = np.unique(codes[used], return_inverse=True)
    shares = by_row[used] / np.bincount(group, by_row[used])[group]
    matrix = sparse.csr_array((shares, (group, used)), shape=(len(present), len(frame)))
    lengths = np.bincount(sample.unit_of_row)[sample.unit_of_row]
    return labels[present], Population(frame, matrix, partial(by_posterior, sample), lengths)


def _group_column(model: Any, X: Any, frame: pd.DataFrame, groups: Any) -> pd.Series:
    if groups is None:
        return pd.Series("all", frame.index)
    if np.ndim(groups) == 0:
        return _frames.get_column(frame, model._column(frame, groups, "groups"))
    _frames.check_aligned(X, groups, "groups")
    return _frames.as_frame(groups, "groups", ["group"]).iloc[:, 0].set_axis(frame.index)
