"""Logit probabilities that cannot overflow."""

import numpy as np

from choicemodels.numerics._types import FloatArray


def softmax(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return logit probabilities over the first axis, and the log of the sum of exponentials."""
    top = values.max(axis=0)
    p = values - top
    np.exp(p, out=p)
    total = p.sum(axis=0)
    p /= total
    top += np.log(total)
    return p, top
