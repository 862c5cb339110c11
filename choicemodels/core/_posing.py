"""The first step of `fit`: from the user's tables to a `Problem`. All checks of input end here."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from choicemodels.core import _frames
from choicemodels.core._checks import check_memory
from choicemodels.core._conditioning import (
    block_and_term,
    find_residuals,
    is_poorly_conditioned,
    to_original_basis,
)
from choicemodels.core._containers import from_foreign
from choicemodels.core._missing import REASON, complete_rows, kept
from choicemodels.core._panel import factorize, notice_respelt_ids, per_unit
from choicemodels.core._parameters import Parameter, make_box, read_values
from choicemodels.core._problem import Problem, Sample
from choicemodels.core._scoring import Scorer
from choicemodels.core._split_units import remember_units
from choicemodels.core._starts import (
    WarmStart,
)
from choicemodels.core._state import Report
from choicemodels.core._ties import (
    read_ties,
    share_fixed,
    share_values,
    tie_box,
    tied_groups,
)
from choicemodels.core._warnings import warn
from choicemodels.core._weights import check_weights, unit_weights, weight_column
from choicemodels.numerics._types import BoolArray, FloatArray, IntArray


class Poser(Scorer):
    """The part of an estimator that validates the data, learns the layout and poses the problem."""

    start: Mapping[str, float] | None
    fixed: Mapping[str, float] | None
    equal: Sequence[Sequence[str]]

    def _learn_layout(self, X: pd.DataFrame, y: pd.DataFrame) -> None:
        """Record in ``_layout`` what the data decide about the model, such as its covariates."""

    def _check_estimable(self, sample: Any, weights: FloatArray) -> None:
        """Raise a ValueError for data that can be scored but cannot be fitted."""

    def _maximises_likelihood(self) -> bool:
        """Return whether ``loglik_`` is the maximum of a true likelihood, as `lr_test` needs."""
        return True

    def _allows_ties(self) -> bool:
        """Return whether the method maximises an objective in which parameters can be tied."""
        return self._maximises_likelihood()

    def _needs_sandwich(self) -> bool:
        return self.cluster is not None or self.weight_type == "sampling"

    @property
    def _is_refit(self) -> bool:
        """Whether this fit is one of many that start from an estimate, as in the bootstrap."""
        return isinstance(self.start, WarmStart)

    def _forget(self) -> None:
        """Drop what an earlier fit left, but not the attributes that scikit-learn manages."""
        for name in list(vars(self)):
            if name.endswith("_") or name in ("_layout", "_report") or name.startswith("_cached"):
                delattr(self, name)

    def _set_up(
        self, X: Any, y: Any, sample_weight: Any
    ) -> tuple[pd.DataFrame, pd.DataFrame, Problem, FloatArray]:
        """Validate everything, and return the data, the problem and the values given."""
        X = from_foreign(X)
        frame = _frames.as_frame(X)
        named = any(isinstance(name, str) for name in getattr(X, "columns", ()))
        self._layout = layout = self._layout_type(columns=list(frame.columns), named=named)
        frame = self._with_index_roles(frame)
        outcomes = self._read_y(X, from_foreign(y), frame)
        layout.outcomes = list(outcomes.columns)
        if isinstance(self.start, WarmStart):
            layout.formulas = dict(self.start.formulas)
            layout.residuals = dict(self.start.residuals)
        weights = weight_column(X, frame, sample_weight)
        if self.missing == "raise":
            return self._pose(frame, outcomes, weights)

        def attempt(X: pd.DataFrame, y: pd.DataFrame, weights: pd.Series | None) -> None:
            self._layout = copy.deepcopy(layout)
            try:
                self._pose(X, y, weights)
            finally:
                self._forget()
                self._layout = layout

        keep = complete_rows(attempt, frame, outcomes, weights)
        posed = self._pose(*kept(self, keep, frame, outcomes, weights))
        self._count_incomplete(frame, keep, posed[2].sample)
        return posed

    def _count_incomplete(self, X: pd.DataFrame, keep: BoolArray, sample: Sample) -> None:
        """Put the rows that were left out, and the units that lost them all, in the summary."""
        report = self._report
        report.n_incomplete = lost = int(np.count_nonzero(~keep))
        if lost and sample.unit_of_row is not None:
            report.facts["Rows dropped"] = f"{lost:,} ({REASON})"
            ids = X[self._column(X, getattr(self, "unit", None), "unit")]
            lost = ids.nunique() - ids[keep].nunique()
        if lost:
            line = f"{lost:,} ({REASON})"
            others = report.facts["Units dropped"]
            report.facts["Units dropped"] = line if others == "0" else f"{line}; {others}"

    def _pose(
        self, frame: pd.DataFrame, outcomes: pd.DataFrame, weights: pd.Series | None
    ) -> tuple[pd.DataFrame, pd.DataFrame, Problem, FloatArray]:
        """Learn the layout from complete data, and pose the problem."""
        self._report = Report()
        weights = check_weights(weights)
        for name in self._role_columns(frame):
            _frames.get_column(frame, name)
        for role in ("unit", "cluster"):
            if (column := getattr(self, role, None)) is not None and not self._is_refit:
                notice_respelt_ids(frame[self._column(frame, column, role)])
        dropped = {}
        if weights is not None and not weights.to_numpy().all():
            dropped["zero weight"] = self._count_weightless(frame, weights)
        frame, outcomes, weights = rows_with_weight(frame, outcomes, weights)

        self._learn_layout(frame, outcomes)
        parameters = self._parameters()
        names = [p.name for p in parameters]
        # The optimiser and the covariance hold about a dozen square matrices at once.
        what = f"A model with {len(names):,} parameters"
        check_memory(12 * 8.0 * len(names) ** 2, what, "Use fewer covariates or levels.")
        leader = self._read_ties(parameters)
        fixed = share_fixed(read_values(self.fixed, parameters, "fixed"), leader, names)
        start = share_values(read_values(self.start, parameters, "start"), leader)
        given = np.where(np.isnan(fixed), start, fixed)
        sample = self._make_sample(frame, outcomes)
        sampling = self.weight_type == "sampling"
        w = unit_weights(weights, sample, sampling=sampling)
        if weights is not None and not sampling and (w % 1 != 0).any():
            warn(
                "The weights are not whole numbers, yet weight_type='frequency' counts them as "
                "repeated units. For survey weights, set weight_type='sampling'."
            )
        if np.count_nonzero(w) == 1 and sample.unit_of_row is None:
            raise ValueError("There is only one sample point to fit. Give more rows.")
        self._check_estimable(sample, w)
        moments = sample.moments(w)
        changeable = np.isnan(fixed)
        for group in tied_groups(leader):
            changeable[group] = False
        if self._improve_conditioning(frame, moments, list(compress(parameters, changeable))):
            sample = self._make_sample(frame, outcomes)
            self._check_estimable(sample, w)
            moments = sample.moments(w)
            given = _in_working_basis(given, to_original_basis(parameters, self._layout.residuals))
        box = tie_box(make_box(parameters, ~np.isnan(fixed), moments), leader)
        problem = Problem(sample, w, names, box, self._clusters(frame, sample), sampling)
        if problem.n_clusters == 1:
            raise ValueError(f"cluster={self.cluster!r} has a single value. Use finer clusters.")
        dropped |= {reason: int(mask.sum()) for reason, mask in sample.excluded.items()}
        self._count_units(problem, len(frame), dropped)
        remember_units(self, frame, sample)
        return frame, outcomes, problem, given

    def _improve_conditioning(
        self, X: pd.DataFrame, moments: Mapping[str, FloatArray], changeable: Sequence[Parameter]
    ) -> bool:
        """Replace nearly collinear terms for the time of the fit; return whether any were."""
        layout = self._layout
        if layout.residuals or vars(self).get("_cached_keep_basis"):
            return False
        if not any(map(is_poorly_conditioned, moments.values())):
            return False
        free = set(map(block_and_term, changeable))
        blocks = {b: [t for t in terms if (b, t) in free] for b, terms in layout.terms.items()}
        with suppress(ValueError):  # Some terms, such as paths over time, are not columns.
            blocks = {block: terms for block, terms in blocks.items() if terms}
            layout.residuals = find_residuals(blocks, lambda terms: self._plain_design(X, terms))
        return bool(layout.residuals)

    def _read_ties(self, parameters: Sequence[Parameter]) -> IntArray | None:
        leader = read_ties(self.equal, parameters)
        if leader is None:
            return None
        if not self._allows_ties():
            raise ValueError(
                "equal= needs a fit that maximises a likelihood, which this method does not. "
                "Choose one that does, or test the equality with wald_test."
            )
        self._report.ties = [[parameters[j].name for j in group] for group in tied_groups(leader)]
        listed = "; ".join(" = ".join(group) for group in self._report.ties)
        self._report.notes.append(f"Tied to one value: {listed}.")
        return leader

    def _count_weightless(self, X: pd.DataFrame, weights: pd.Series) -> int:
        unit = getattr(self, "unit", None)
        units = None if unit is None else factorize(X[self._column(X, unit, "unit")])[0]
        return int(np.sum(per_unit(weights, weights.to_numpy(), units) == 0))

    def _clusters(self, X: pd.DataFrame, sample: Sample) -> IntArray | None:
        if self.cluster is None:
            return None
        column = X[self._column(X, self.cluster, "cluster")]
        return per_unit(column, factorize(column)[0], sample.unit_of_row)

    def _count_units(self, problem: Problem, n_rows: int, dropped: dict[str, int]) -> None:
        count, total = int(np.count_nonzero(problem.weights)), float(problem.weights.sum())
        used = f"{count:,}"
        if problem.sample.unit_of_row is not None:
            used += f" in {n_rows:,} rows"
        if problem.sampling:
            used += ", with sampling weights"
        elif total != count:
            used += f", with frequency weights that sum to {total:,.10g}"
        lost = "; ".join(f"{n:,} ({reason})" for reason, n in dropped.items() if n)
        self._report.facts |= {"Units used": used, "Units dropped": lost or "0"}
        self._report.n_units = total


def rows_with_weight(
    X: pd.DataFrame, y: pd.DataFrame, weights: pd.Series | None
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series | None]:
    if weights is None or (keep := weights.to_numpy() > 0).all():
        return X, y, weights
    return X[keep], y[keep], weights[keep]


def _in_working_basis(given: FloatArray, change: FloatArray) -> FloatArray:
    """Convert the values given; one that depends on a value not given is left to the default."""
    inverse = np.linalg.inv(change)
    unknown = (np.abs(inverse[:, np.isnan(given)]) > 0).any(axis=1)
    untouched = (change == np.eye(len(change))).all(axis=1)
    converted = np.where(unknown, np.nan, inverse @ np.nan_to_num(given))
    return np.where(untouched, given, converted)
