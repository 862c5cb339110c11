"""What both estimators learn from the data besides their parameters."""

from dataclasses import dataclass

from choicemodels.core._state import Layout, State


@dataclass
class TenureLayout(Layout):
    """How the worker effects are integrated out.

    Attributes
    ----------
    seed : int
        It fixes the draws of a simulated likelihood.
    fixed_grid : bool
        True for a model of release 0.1.0, whose quadrature never adapts to the worker.
    """

    seed: int = 0
    fixed_grid: bool = False


def migrate_layout(state: State, version: int) -> None:
    """Let a model of release 0.1.0 compute what it did."""
    if version == 1 and "_layout" in state:
        state["_layout"] = {**state["_layout"], "fixed_grid": True}
