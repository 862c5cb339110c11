"""Choice models with piecewise smooth objectives (Rosá and Wei 2025)."""

from choicemodels.piecewise._kink import KinkSEM, elasticity_bounds, polynomial_bunching
from choicemodels.piecewise._solver import PiecewiseSolution, Point, Region, solve_piecewise
from choicemodels.piecewise._ss import SsSEM

__all__ = [
    "KinkSEM",
    "PiecewiseSolution",
    "Point",
    "Region",
    "SsSEM",
    "elasticity_bounds",
    "polynomial_bunching",
    "solve_piecewise",
]
