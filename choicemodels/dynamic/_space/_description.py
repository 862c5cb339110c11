"""What solvers read of a `DynamicModel` or a `DynamicGame`, which lie above them."""

from typing import Any

from choicemodels.dynamic._frozen import Frozen
from choicemodels.dynamic._space._variables import Clock, Covariate


class Description(Frozen):
    """The actions, states, payoffs and discount factor of a model or a game.

    ``features``, ``utility``, ``available`` and ``terminal`` are the user's functions, or None.
    """

    actions: tuple[Any, ...]
    features: Any
    utility: Any
    available: Any
    terminal: Any = None
    discount: float
    parameter_names: tuple[str, ...]
    n_states: int
    _states: dict[str, Any]
    _start: tuple[float, ...]

    @property
    def states(self) -> dict[str, Any]:
        """The state variables, by name."""
        return dict(self._states)

    @property
    def _permanent(self) -> list[str]:
        """The columns that never change."""
        return [name for name, state in self._states.items() if isinstance(state, Covariate)]

    @property
    def _is_product(self) -> bool:
        """Whether the states move independently, each on a grid, and for ever."""
        linked = any(state._reads_states for state in self._states.values())
        return not (linked or self._permanent or self._why_units_leave())

    def _why_units_leave(self) -> str | None:
        """Say what ends a unit's problem, if anything does."""
        if any(isinstance(state, Clock) for state in self._states.values()):
            return "nothing follows the last Age"
        return None if self.terminal is None else "units leave by a terminal action"


class GameDescription(Description):
    """A description with several decision makers, whose ``actions`` may be a dict by player.

    ``_paired`` is true if a symmetric game's payoffs depend on which rival, by its own state,
    takes which action.
    """

    players: tuple[str, ...]
    symmetric: bool = False
    _paired: bool = False
