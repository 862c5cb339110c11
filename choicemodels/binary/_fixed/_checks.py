"""Checks of fit of the dynamic model with fixed effects. They hold for any effects."""

from dataclasses import replace

import numpy as np
from scipy.linalg import pinvh
from scipy.special import chdtrc, expit, fdtrc

from choicemodels.binary._fixed._conditional._dynamic import KAPPA, DynamicSample
from choicemodels.binary._fixed._moments._steps import WindowMoments
from choicemodels.binary._fixed._sample import FixedEffectsSample
from choicemodels.binary._model._base import BinaryModel
from choicemodels.binary._model._cell_checks import CheckedRows, covariate_groupings
from choicemodels.binary._model._cells import GAMMAS, outcomes_of
from choicemodels.core._design import gram
from choicemodels.core._fit_checks import CheckData, FitCheck, Totals
from choicemodels.core._problem import Problem
from choicemodels.numerics._types import FloatArray, IntArray

# A false household effect biases rho several times as much as the gammas, so a small change in a
# gamma matters.
_GAMMA_THAT_MATTERS = 0.02
# This change in log odds moves a probability of a half by a tenth of its standard deviation.
_SHIFT_THAT_MATTERS = 0.2


def household_check(data: CheckData[DynamicSample]) -> list[FitCheck]:
    """Test a household effect against individual effects.

    If likelihood (8) is right, so is (7), and the score ``s`` of (7) is near zero at the estimate
    from (8). Let ``I`` be its information, and ``J`` what (8) adds to it: the expected outer
    product of the two scores' difference, given the statistic of (8). With ``V`` the gammas' block
    of ``inv(J)``, the statistic ``s'(inv(I) + V) s`` is chi-squared. It is computed in the form
    of Neyman's C(alpha) test, which is the same at the estimate and valid on new data too.
    """
    problem = data.problem
    sample = problem.sample
    spells = sample.spells
    size = len(data.theta)
    coefficients = spells.coefficients(data.theta)
    individual = spells.peers(coefficients, household=False)
    household = spells.peers(coefficients, household=True)

    # The two statistics differ only in which spouse is the last period's one. So the scores'
    # difference takes two values, and is the regression of all five statistics on kappa's.
    with_kappa = household.covariances[:, KAPPA]
    added = with_kappa[:, :, None] * with_kappa[:, None]
    added /= np.maximum(with_kappa[:, KAPPA, None, None], 1e-300)

    def informations(weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        totals = sample.by_kind(weights)
        own = spells.information(individual.covariances, totals, size)
        return own, spells.information(added, totals, size)

    weights = sample.by_kind(problem.weights)
    own, extra = informations(problem.weights)
    # In these coordinates the information of (8) is the identity, whatever the covariates' units.
    basis = _whitening(own + extra, problem.box.scale)
    moved = own @ basis @ basis.T
    scores = spells.scores(individual, size) - spells.scores(household, size) @ moved.T
    gap = weights @ scores @ basis
    if problem.sampling:
        own_2, extra_2 = informations(problem.weights**2)
    else:
        own_2, extra_2 = own, extra
    stays = np.eye(size) - moved
    variance = basis.T @ (stays @ own_2 @ stays.T + moved @ extra_2 @ moved.T) @ basis
    inverse, df = pinvh(variance, atol=1e-9, return_rank=True) if len(gap) else (variance, 0)
    if df == 0:
        return []
    statistic = float(gap @ inverse @ gap)
    p_value = float(chdtrc(df, statistic))
    if count := problem.n_clusters:
        # Hotelling's test on the clusters' sums; the more cautious of the two tests counts.
        meat = basis.T @ problem.meat(data.theta, scores[sample.kind]) @ basis
        robust = float(gap @ pinvh(meat, atol=1e-9) @ gap)
        spare = count - df
        clustered = fdtrc(df, spare, robust * spare / (df * (count - 1))) if spare > 0 else 1.0
        if clustered > p_value:
            statistic = robust
            p_value = float(clustered)

    # One Newton step says how far individual effects would move the gammas.
    step = _whitening(own, problem.box.scale)
    shift = step @ step.T @ (weights @ scores)
    moves = np.array([spells.x_gamma @ shift[sample.where[block]] for block in GAMMAS])
    largest = np.sqrt(np.average(moves**2, axis=1, weights=weights[spells.owner]).max())
    advice = "The data reject one effect for both outcomes: set fixed_effects='individual'."
    name = "household effect against individual effects (chi-squared)"
    return [FitCheck(name, statistic, df, p_value, bool(largest > _GAMMA_THAT_MATTERS), advice)]


def _whitening(information: FloatArray, scale: FloatArray) -> FloatArray:
    """Return directions with unit information that span those which have any."""
    diagonal = np.diag(information)
    unit = np.where(diagonal > 1e-9 / scale**2, 1 / np.sqrt(np.maximum(diagonal, 1e-300)), 0.0)
    values, vectors = np.linalg.eigh(information * unit[:, None] * unit)
    keep = values > 1e-13
    return unit[:, None] * vectors[:, keep] / np.sqrt(values[keep])


def order_checks(model: BinaryModel, data: CheckData[DynamicSample]) -> list[FitCheck]:
    """Compare how often each outcome rises, and does not fall, between two neighbouring periods.

    The histories ``a, b, c`` and ``b, a, c`` have the same sufficient statistic, so which of them
    occurs is a logit in the gammas. A trend that the model lacks favours one of them. Only runs in
    which the outcome ends where it began count, since in the others a gamma can mimic a trend.
    """
    problem = data.problem
    sample = problem.sample
    windows, counts = sample.histories.windows(3)
    before = windows.initial
    a, b, c = windows.cell.reshape(-1, 3).T
    x_gamma = windows.covariates.x_gamma[windows.starts[:-1]]
    difference = _transitions(before, a, b, c) - _transitions(before, b, a, c)
    design = np.zeros((len(windows), len(data.theta)))
    for block, statistic in zip(GAMMAS, difference, strict=True):
        if len(sample.where[block]):
            design[:, sample.where[block]] = statistic[:, None] * x_gamma

    n_outcomes = model._n_outcomes
    direction = np.column_stack(outcomes_of(b)) - np.column_stack(outcomes_of(a))
    returns = np.column_stack(outcomes_of(before)) == np.column_stack(outcomes_of(c))
    direction = (direction * returns)[:, :n_outcomes].astype(float)
    changes = np.abs(direction)
    expected = changes * expit(direction * (design @ data.theta)[:, None])
    spread = expected * (1 - expected)
    weights = sample.by_kind(problem.weights) @ counts
    repeats = sample.by_kind(problem.weights**2) @ counts if problem.sampling else weights
    # Overlapping windows are correlated, which the sums by unit allow for.
    variance, df = _variance_of_sums(problem, counts @ ((direction > 0) - expected))
    totals = Totals(
        weights @ (direction > 0),
        weights @ expected,
        weights @ changes,
        np.maximum(variance, repeats @ spread),
        np.full(n_outcomes, 0.5),
        df,
    )
    names = [
        f"rises among changes in {name}, in runs that end as they began"
        for name in model._outcome_names()
    ]
    return data.test(
        names,
        totals,
        slope=lambda: (weights[:, None] * direction * spread).T @ design,
        advice="The outcome has a trend or period effects: add time as a covariate.",
    )


def _transitions(*cells: IntArray) -> FloatArray:
    """Return the four statistics that the gammas multiply, along a path of cells."""
    steps = zip(cells, cells[1:], strict=False)
    pairs = [[y * lag for y in outcomes_of(new) for lag in outcomes_of(old)] for old, new in steps]
    return np.sum(pairs, axis=0, dtype=float)


def _variance_of_sums(problem: Problem, values: FloatArray) -> tuple[FloatArray, float]:
    """Return the variance of each column's weighted sum over units, and its degrees of freedom."""
    sample = problem.sample
    if problem.clusters is not None:
        meat = problem.meat(np.zeros(0), values[sample.kind])
        return np.diag(meat), problem.n_clusters - 1
    repeats = sample.by_kind(problem.weights ** (2 if problem.sampling else 1))
    count = np.count_nonzero(problem.weights) if problem.sampling else problem.weights.sum()
    return repeats @ values**2, float(count - 1)


def shift_checks(model: BinaryModel, data: CheckData[FixedEffectsSample]) -> list[FitCheck]:
    """Test for a shift in each outcome's index, in groups of rows along each covariate.

    Without a likelihood no cell has a probability that is free of the effects. The projected score
    of a group's dummy does have mean zero. It is taken net of the model's own scores, which allows
    for their estimation, and one Newton step turns it into the dummy's coefficient.
    """
    problem = data.problem
    sample = problem.sample
    unit = sample.panel.unit_of_row
    rows = CheckedRows(data.X, data.y, unit, problem.weights[unit], is_whole=True)
    groupings = covariate_groupings(model, rows)
    held = problem.box.holding(np.ones(len(data.theta), bool))
    moments = WindowMoments(problem, data.theta, held, rho_only=False)
    score = moments.score
    if not len(score.moving):
        return []
    by_base, by_gamma = score.by_index(data.theta)
    counts = moments.counts[:, score.moving]
    own = counts @ score.windows.by_parameter(by_base, by_gamma, len(data.theta))
    basis = _whitening(gram(own, moments.weights), problem.box.scale)
    own = own @ basis

    # A row of the user's for each row of the moving windows.
    user_row = np.empty(len(sample.histories.cell), np.intp)
    user_row[sample.history_rows()] = np.arange(len(data.X))
    source = user_row[score.windows.origin]
    checks = []
    for grouping in groupings:
        dummies = grouping.codes[source, None] == np.arange(len(grouping.names))
        for outcome, by_index in zip(model._outcome_names(), by_base, strict=False):
            values = counts @ score.windows.sums(by_index[:, None] * dummies)
            total = moments.weights @ values**2
            explained = own @ ((own.T * moments.weights) @ values)
            variance, df = _variance_of_sums(problem, values)
            # The working distribution may be wrong, and estimation then need not shrink the gap.
            # So its error is added to the variance, as it would be on new data.
            variance += _variance_of_sums(problem, explained)[0]
            values -= explained
            information = moments.weights @ values**2
            # A dummy that the model already has leaves nothing to test.
            new = information > 1e-6 * total + 1e-9
            zeros = np.zeros(len(new))
            spread = np.full(len(new), _SHIFT_THAT_MATTERS)
            totals = Totals(
                moments.weights @ values, zeros, information * new, variance, spread, df
            )
            names = [f"shift in the log odds of {outcome}, {name}" for name in grouping.names]
            known = replace(data, root=data.root[:, :0])
            checks += known.test(names, totals, advice=grouping.advice, min_effect=1.0)
    return checks
