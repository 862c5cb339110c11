"""What solvers read of a `DynamicModel` or a `DynamicGame`, which lie above them."""

from typing import Any

from choicemodels.dynamic._frozen import Frozen


class Description(Frozen):
    """The actions, states, payoffs and discount factor of a model or a game.

    ``features``, ``utility`` and ``available`` are the user's functions, or None.
    """

    actions: tuple[Any, ...]
    features: Any
    utility: Any
    available: Any
    discount: float
    parameter_names: tuple[str, ...]
    n_states: int
    _states: dict[str, Any]
    _start: tuple[float, ...]

    @property
    def states(self) -> dict[str, Any]:
        """The state variables, by name."""
        return dict(self._states)


class GameDescription(Description):
    """A description with several decision makers."""

    players: tuple[str, ...]
