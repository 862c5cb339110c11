"""Derivatives without cancellation (Squire and Trapp 1998)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from choicemodels.numerics._types import FloatArray


def complex_step(function: Callable[[Any], Any], point: FloatArray) -> FloatArray:
    """Return an analytic function's derivatives, with the arguments on the first axis."""
    return np.array([function(point + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(point))])
