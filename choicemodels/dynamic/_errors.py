"""The ways in which a dynamic model can fail to have a solution."""

JUMPED = (
    "The equilibrium could not be followed continuously to these payoffs, so the result is the one "
    "that the players reach by adjusting gradually from it. The game may have others: see "
    "DynamicGame.equilibria, or make the change smaller."
)


class NoEquilibriumError(ValueError):
    """The solver found no equilibrium."""


class NonFinitePayoffError(ValueError):
    """The user's function gave an infinite or missing value for an available action."""
