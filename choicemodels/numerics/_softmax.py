"""Logit probabilities that cannot overflow."""

import numpy as np

from choicemodels.numerics._types import FloatArray


def softmax(values: FloatArray, *, overwrite: bool = False) -> tuple[FloatArray, FloatArray]:
    """Return logit probabilities over the first axis, and the log of the sum of exponentials.

    With ``overwrite`` the probabilities take the place of the values.
    """
    top = values.max(axis=0)
    p = np.subtract(values, top, out=values if overwrite else None)
    np.exp(p, out=p)
    total = p.sum(axis=0)
    p /= total
    top += np.log(total)
    return p, top
