"""Checks of fit: comparisons of what the data show with what the model expects.

A comparison is a conditional moment test (Newey 1985; Tauchen 1985) of the gap

    m = sum over observations of weight * (observed - expected(theta)).

With ``D`` the derivative of the expected total and ``V`` the covariance of the estimates, the
variance of ``m`` falls by ``D V D'`` on the data that a likelihood was maximised on (Pierce 1982),
and rises by as much on new data.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import stdtr

from choicemodels.core._problem import Problem, S
from choicemodels.core._state import no_checks
from choicemodels.numerics._differences import directional_differences
from choicemodels.numerics._types import FloatArray, IntArray

# The chance that a true model has any significant row in its table.
LEVEL = 0.005
# A gap matters from this many standard deviations of one observation.
MIN_EFFECT = 0.1
# Fewer observations than this say too little about a mean.
_MIN_COUNT = 20


@dataclass(frozen=True)
class FitCheck:
    """One row of the table of checks.

    Parameters
    ----------
    name : str
        What is compared, as ``"share staying"``.
    observed, expected : float
        Its value in the data and under the model.
    p_value : float
        Of the hypothesis that the model is right.
    matters : bool
        Whether the gap is large enough to matter, however significant it is.
    advice : str
        A sentence that names the option that usually mends it.
    """

    name: str
    observed: float
    expected: float
    p_value: float
    matters: bool
    advice: str = ""


@dataclass(frozen=True)
class Totals:
    """Weighted sums in some cells, which `CheckData.test` turns into checks.

    Attributes
    ----------
    observed, expected, exposure : ndarray
        By cell: the two totals, and the weight of the observations. The table shows the ratios.
    variance : ndarray
        Of the gap between the totals, at known parameters.
    spread : ndarray
        The standard deviation of one observation.
    df : float or ndarray
        The degrees of freedom of ``variance``.
    """

    observed: FloatArray
    expected: FloatArray
    exposure: FloatArray
    variance: FloatArray
    spread: FloatArray
    df: float | FloatArray = np.inf


@dataclass(frozen=True)
class CheckData(Generic[S]):
    """The data on which a model is checked, and the tests that allow for their design.

    Attributes
    ----------
    X, y : pandas.DataFrame
        The data.
    problem : Problem
        Their ``sample``, and each unit's ``weights`` and ``clusters``.
    theta : ndarray
        The model's parameter values.
    root : ndarray
        ``root @ root.T`` is the covariance of the estimates; it has no columns if there is none.
    efficient : bool
        Whether ``theta`` maximises the likelihood of these very data, whose inverse Hessian
        ``root`` then gives.
    """

    X: pd.DataFrame
    y: pd.DataFrame
    problem: Problem[S]
    theta: FloatArray
    root: FloatArray
    efficient: bool

    def compare(
        self,
        names: Sequence[str],
        observed: FloatArray,
        expected: Callable[[FloatArray], FloatArray],
        *,
        cell: IntArray | None = None,
        unit: IntArray | None = None,
        exposure: FloatArray | None = None,
        shares: bool = True,
        advice: str = "",
        min_effect: float = MIN_EFFECT,
        slope: Callable[[], FloatArray] | None = None,
    ) -> list[FitCheck]:
        """Compare the mean of an outcome with its expectation, in each of some cells.

        Parameters
        ----------
        names : list of str
            A name for each cell. Cells without observations are left out.
        observed : ndarray
            A row for each observation and a column for each cell; or, with ``cell``, one value
            for each observation.
        expected : callable
            Takes ``theta`` and returns the expectation of ``observed``, in the same shape.
        cell : ndarray of int, optional
            The one cell that each observation belongs to.
        unit : ndarray of int, optional
            Each observation's unit. By default the observations are the rows of ``X``.
        exposure : ndarray of bool, optional
            In the shape of ``observed``: false where an observation does not count, as when it is
            no longer at risk.
        shares : bool, default=True
            Whether ``observed`` is 0 or 1, so that the model also gives its variance.
        advice : str
            A sentence that names the option that usually mends a gap.
        min_effect : float, default=0.1
            The smallest gap that matters, in standard deviations of one observation.
        slope : callable, optional
            Returns the derivative of each cell's weighted expected total, with a column for each
            parameter. By default ``expected`` is differenced.

        Returns
        -------
        list of FitCheck
        """
        if unit is None:
            unit = self.problem.sample.unit_of_row
        sums = _Sums(self.problem, len(observed), len(names), cell, unit, exposure)
        totals = sums.totals(np.asarray(observed, dtype=float), expected(self.theta), shares)
        return self.test(
            names,
            totals,
            lambda theta: sums.by_cell(expected(theta)),
            advice=advice,
            min_effect=min_effect,
            slope=slope,
        )

    def test(
        self,
        names: Sequence[str],
        totals: Totals,
        expected: Callable[[FloatArray], FloatArray] | None = None,
        *,
        advice: str = "",
        min_effect: float = MIN_EFFECT,
        slope: Callable[[], FloatArray] | None = None,
    ) -> list[FitCheck]:
        """Test sums that the model has formed itself.

        ``expected`` takes ``theta`` and returns ``totals.expected``. The other arguments are those
        of `compare`.
        """
        used = totals.exposure > 0
        exposure = np.where(used, totals.exposure, 1.0)
        gap = np.abs(totals.observed - totals.expected)
        matters = used & (gap > min_effect * totals.spread * exposure)
        variance = np.maximum(totals.variance, 1e-300)

        # The derivative is the costly part, so it is left out where it could flag nothing: there
        # the test on the training data is conservative.
        if not self.efficient or (matters & (gap**2 > 4 * variance)).any():
            estimation = self._estimation_variance(expected, slope)
            if self.efficient:
                # The two variances are estimates, so their difference needs a floor.
                variance = np.maximum(variance - estimation, variance / 4)
            else:
                variance = variance + estimation
        p_values = 2 * stdtr(np.maximum(totals.df, 1), -gap / np.sqrt(variance))
        return [
            FitCheck(
                names[k],
                float(totals.observed[k] / exposure[k]),
                float(totals.expected[k] / exposure[k]),
                float(p_values[k]),
                bool(matters[k]),
                advice,
            )
            for k in np.flatnonzero(used).tolist()
        ]

    def _estimation_variance(
        self,
        expected: Callable[[FloatArray], FloatArray] | None,
        slope: Callable[[], FloatArray] | None,
    ) -> FloatArray | float:
        """Return the diagonal of ``D V D'``."""
        if self.root.shape[1] == 0:
            return 0.0
        moves: FloatArray
        if slope is not None:
            moves = slope() @ self.root
        elif expected is not None:
            moves = directional_differences(
                expected,
                self.theta,
                self.root,
                self.problem.box,
                step=1e-2,
                at_theta=expected(self.theta),
            )
        else:
            return 0.0
        return np.nansum(moves**2, axis=1)


class _Sums:
    """Weighted sums of observations by cell, and by the groups that are independent."""

    def __init__(
        self,
        problem: Problem,
        n: int,
        n_cells: int,
        cell: IntArray | None,
        unit: IntArray | None,
        exposure: FloatArray | None,
    ) -> None:
        self.problem = problem
        self.n_cells = n_cells
        self.cell = cell
        self.unit = unit
        self.weights = problem.weights if unit is None else problem.weights[unit]
        if len(self.weights) != n:
            raise ValueError(f"There are {n} observations but {len(self.weights)} rows; give unit.")
        self.counted = self.weights > 0 if cell is not None else (self.weights > 0)[:, None]
        if exposure is not None:
            self.counted = self.counted & np.asarray(exposure, dtype=bool)
        self.shape = (n,) if cell is not None else (n, n_cells)

    def _masked(self, values: FloatArray | float) -> FloatArray:
        return np.broadcast_to(np.where(self.counted, values, 0.0), self.shape)

    def by_cell(self, values: FloatArray | float, weights: FloatArray | None = None) -> FloatArray:
        weights = self.weights if weights is None else weights
        if self.cell is None:
            return weights @ self._masked(values)
        return np.bincount(self.cell, weights * self._masked(values), self.n_cells).astype(float)

    def totals(self, observed: FloatArray, expected: FloatArray, shares: bool) -> Totals:
        problem = self.problem
        exposure = self.by_cell(1.0)
        size = np.maximum(exposure, 1e-300)
        seen = self.by_cell(observed)
        predicted = self.by_cell(expected)
        residual = observed - expected
        squares = self.by_cell(residual**2)

        # A frequency weight repeats an observation, and a sampling weight scales it.
        repeats = self.weights**2 if problem.sampling else self.weights
        variance = self.by_cell(residual**2, repeats) if problem.sampling else squares
        count = exposure**2 / np.maximum(self.by_cell(1.0, repeats), 1e-300)
        df: FloatArray | float = np.inf if shares else count - 1
        if shares:
            # The sample's variance is too small where a rare outcome happens to be absent, and
            # the model's where it happens to be frequent. The larger is safe in both tails.
            variance = np.maximum(variance, self.by_cell(expected * (1 - expected), repeats))
            middle = np.clip((seen + predicted) / (2 * size), 0.0, 1.0)
            spread = np.sqrt(middle * (1 - middle))
        else:
            spread = np.where(count < _MIN_COUNT, np.inf, np.sqrt(squares / size))
        if self.unit is not None or problem.clusters is not None:
            between, n_groups = self._between_groups(residual, (seen - predicted) / size)
            variance = np.maximum(variance, between)
            df = np.minimum(df, n_groups - 1)
        return Totals(seen, predicted, exposure, variance, spread, df)

    def _between_groups(self, residual: FloatArray, mean: FloatArray) -> tuple[FloatArray, float]:
        """Return the variance of the gap from its sums by cluster or unit, and their number."""
        problem = self.problem
        rows = np.arange(len(residual))
        unit = rows if self.unit is None else self.unit
        centred = self._masked(residual - (mean if self.cell is None else mean[self.cell]))
        group = unit
        weights = self.weights
        if problem.clusters is not None:
            group = problem.clusters[unit]
            n_groups = float(problem.n_clusters)
        elif problem.sampling:
            n_groups = float(np.count_nonzero(problem.weights))
        else:
            # A unit that stands for w independent ones adds w times its square.
            weights = np.sqrt(weights)
            n_groups = float(problem.weights.sum())

        if self.cell is None:
            sums = sparse.csr_array((weights, (group, rows))) @ centred
            squares = np.einsum("gc,gc->c", sums, sums)
        else:
            length = (group.max() + 1) * self.n_cells
            sums = np.bincount(group * self.n_cells + self.cell, weights * centred, length)
            squares = (sums.reshape(-1, self.n_cells) ** 2).sum(axis=0)
        return squares * n_groups / max(n_groups - 1, 1), n_groups


def is_flagged(checks: Sequence[FitCheck]) -> list[bool]:
    """Mark the rows that matter and are significant, with Bonferroni's bound over the table."""
    return [check.matters and check.p_value < LEVEL / len(checks) for check in checks]


def checks_table(checks: Sequence[FitCheck]) -> pd.DataFrame:
    """Return the table of `check_fit`."""
    if not checks:
        return no_checks()
    columns = {
        "observed": np.array([check.observed for check in checks], dtype=float),
        "expected": np.array([check.expected for check in checks], dtype=float),
        "p_value": np.array([check.p_value for check in checks], dtype=float),
        "flagged": np.array(is_flagged(checks), dtype=bool),
    }
    return pd.DataFrame(columns, pd.Index([c.name for c in checks], name="check"), copy=False)


def misfit_message(checks: Sequence[FitCheck]) -> str:
    """Describe the flagged rows, the most significant first; empty if there are none."""
    flagged = [check for check, flag in zip(checks, is_flagged(checks), strict=True) if flag]
    if not flagged:
        return ""
    flagged.sort(key=lambda check: check.p_value)
    shown = list(_first_of_each_advice(flagged))[:3]
    sentences = [
        f"{c.name}: observed {c.observed:.4g}, expected {c.expected:.4g}. {c.advice}".strip()
        for c in shown
    ]
    head = f"The model misses the data in {len(flagged)} of {len(checks)} checks (see fit_checks_)."
    return " ".join([head, *sentences])


def _first_of_each_advice(checks: Iterable[FitCheck]) -> Iterable[FitCheck]:
    first: dict[str, FitCheck] = {}
    for check in checks:
        first.setdefault(check.advice, check)
    return first.values()
