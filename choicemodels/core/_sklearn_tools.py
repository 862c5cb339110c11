"""Which of scikit-learn's tools is calling, above all to refuse those that would misread a model.

Its scorers and `cross_val_predict` take ``predict_proba`` to have a column for each value of ``y``.
Where it has not, a search would turn each error into a score of NaN and pick its first candidate,
and `cross_val_predict` would recode ``y`` as ranks and fit the model to those. Neither tells the
estimator what it is doing, so the call stack is the only place to learn it. If it cannot be learnt
there, nothing is refused.
"""

import re
import sys
from collections.abc import Iterator
from typing import Any

from sklearn.utils import get_tags

_NEEDS_CLASSES = re.compile(r"make_scorer\((\w*(?:log_loss|brier|top_k)\w*),")
_NEEDS_RANKS = re.compile(r"make_scorer\((roc_auc_score|average_precision_score),")
_RECODES_Y = ("predict_proba", "predict_log_proba", "decision_function")


def _callers() -> Iterator[dict[str, Any]]:
    """Yield the variables of the callers in scikit-learn's model selection, nearest first."""
    frame: Any = sys._getframe(1)
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("sklearn.model_selection"):
            yield frame.f_locals
        frame = frame.f_back


def _validation_variables() -> dict[str, Any]:
    """Return the callers' ``method`` and ``scorer``."""
    found: dict[str, Any] = {}
    for variables in _callers():
        if isinstance(method := variables.get("method"), str):
            found.setdefault("method", method)
        if (scorer := repr(variables.get("scorer"))).startswith("make_scorer("):
            found.setdefault("scorer", scorer)
    return found


def place_in_search() -> tuple[int, int] | None:
    """Return how many fits the calling search has made, and how many it will make in all."""
    for variables in _callers():
        match variables.get("candidate_progress"), variables.get("split_progress"):
            case (int(candidate), int(n_candidates)), (int(split), int(n_splits)):
                return candidate * n_splits + split, n_candidates * n_splits
    return None


def refuse_misreading(model: Any, mismatch: str, recoding: str) -> None:
    """Raise if the tool that is fitting ``model`` would misread it.

    ``mismatch`` says why ``predict_proba`` does not match the values of one ``y``, and
    ``recoding`` why ``y`` cannot be replaced by ranks. Each is empty if there is no such reason.
    """
    if not (mismatch or recoding) or not (caller := _validation_variables()):
        return
    name = type(model).__name__
    method = caller.get("method")
    if method in _RECODES_Y and recoding:
        raise ValueError(
            f"cross_val_predict(method={method!r}) recodes y as classes 0, 1, ..., and cannot "
            f"serve {name}: {recoding}. Use choicemodels.cross_val_proba(model, X, y, cv=...)."
        )
    scorer = caller.get("scorer", "")
    found = _NEEDS_CLASSES.match(scorer)
    if found is None and not hasattr(model, "decision_function"):
        found = _NEEDS_RANKS.match(scorer)
    if found and mismatch:
        raise ValueError(
            f"Scoring by {found[1]} has no meaning for {name}: {mismatch}. Leave scoring unset: "
            "the model's own score is the held-out log-likelihood, which is minus the log loss."
        )


def refuse_partial_dependence(model: Any) -> None:
    """Raise if `partial_dependence` is asking whether a model that it cannot serve is fitted."""
    frame: Any = sys._getframe(1)
    for _ in range(6):
        if frame is None or frame.f_code.co_name == "partial_dependence":
            break
        frame = frame.f_back
    asked = frame is not None and frame.f_code.co_name == "partial_dependence"
    if asked and get_tags(model).estimator_type is None:
        raise ValueError(
            f"partial_dependence needs a classifier or a regressor of one outcome, and this "
            f"{type(model).__name__} is neither. Use choicemodels.marginal_effects, or average "
            "predict_proba(X.assign(column=value)) over the rows for each value."
        )
