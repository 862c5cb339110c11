"""Monte Carlo error of the average of a Markov chain."""

import numpy as np

from choicemodels.numerics._types import FloatArray


def monte_carlo_error(draws: FloatArray) -> FloatArray:
    """Return the standard error of each column's mean, allowing for autocorrelation.

    The long-run variance is the larger of Geyer's (1992) initial positive sequence estimate and
    that of an AR(1), because the first is too small on short chains.
    """
    n = len(draws)
    if n < 4:
        return np.full(draws.shape[1], np.inf)
    spectrum = np.abs(np.fft.rfft(draws - draws.mean(axis=0), 2 * n, axis=0)) ** 2
    autocovariance = np.fft.irfft(spectrum, axis=0)[: n - n % 2] / n
    variance = np.maximum(autocovariance[0], 1e-300)
    pairs = autocovariance[0::2] + autocovariance[1::2]
    geyer = 2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - variance
    rho = autocovariance[1] / variance
    rho = np.clip(rho + (1 + 3 * rho) / n, -0.9, 1 - 1 / n)  # Kendall's small-sample correction
    return np.sqrt(np.maximum(geyer, variance * (1 + rho) / (1 - rho)) / n)
