"""Confidence intervals from the profile likelihood."""

from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from choicemodels.core._checks import check_number
from choicemodels.core._parameters import unknown_name
from choicemodels.core._warnings import hold_warnings, warn
from choicemodels.workflow._unwrap import unwrap

_MOST_DOUBLINGS = 12
# A smooth profile's root is found far closer than this, in standard errors.
_JUMP = 0.02


def profile_interval(
    model: Any, X: Any, y: Any, name: str, *, alpha: float = 0.05, sample_weight: Any = None
) -> tuple[float, float]:
    """Return the likelihood-ratio interval of one parameter.

    It holds the values at which the model, refitted with that parameter fixed, is not rejected by
    a likelihood-ratio test. Unlike `conf_int` it follows the shape of the likelihood, so it also
    serves for an estimate on or near a bound.

    Parameters
    ----------
    model : estimator, pipeline or search
        Fitted by maximising a likelihood, without clusters or sampling weights.
    X, y : DataFrame or array
        The data of the fit.
    name : str
        The parameter.
    alpha : float, default=0.05
        One minus the coverage.
    sample_weight : array of shape (n_rows,), optional
        The weights of the fit.

    Returns
    -------
    lower, upper : float
        An end is the parameter's bound, perhaps infinite, if the data do not reject that. There
        is a warning if the likelihood is not smooth, since the coverage is then not assured.
    """
    check_number("alpha", alpha, above=0, below=1)
    inner, seen = unwrap(model, X)
    _check_profilable(inner, name)
    total = inner._total(seen, y, sample_weight)[0]
    if not np.isclose(total, inner.loglik_, rtol=1e-6):
        raise ValueError("profile_interval needs the X, y and sample_weight of the fit.")
    profile = _Profile(inner, seen, y, sample_weight, name)
    critical = float(ndtri(1 - alpha / 2))
    ends = (profile.end(-1, critical), profile.end(1, critical))
    if reason := inner._rough_likelihood() or profile.roughness():
        warn(
            f"The likelihood is not smooth in {name}, so this interval may not cover. {reason}",
            UserWarning,
        )
    if profile.failed:
        warn(
            f"{len(profile.failed)} refits with {name} fixed did not converge, the first at "
            f"{profile.failed[0]:.6g}, so the interval may be too narrow.",
            ConvergenceWarning,
        )
    return ends


def _check_profilable(model: Any, name: str) -> None:
    model._require_values()
    if name not in model.params_.index:
        raise ValueError(unknown_name(name, list(model.params_.index), "name"))
    if name in model._with_status("fixed"):
        raise ValueError(f"{name} was fixed, not estimated, so it has no interval.")
    if not (model.converged_ and np.isfinite(model.loglik_)):
        raise ValueError("A likelihood-ratio interval needs a converged fit with a likelihood.")
    if model._needs_sandwich() or not model._maximises_likelihood():
        raise ValueError(
            "A likelihood ratio is not chi-squared with clusters, sampling weights or an estimate "
            "that does not maximise the likelihood. Use conf_int, or cov_type='bootstrap'."
        )


class _Profile:
    """The log-likelihood as a function of one parameter, with the others refitted."""

    def __init__(self, model: Any, X: Any, y: Any, weights: Any, name: str) -> None:
        self.data = (X, y, weights)
        self.name = name
        self.parameter = model._parameters()[model._positions[name]]
        self.template = model._refit_template()
        self.failed: list[float] = []
        self.jumps: list[float] = []
        top = model
        if getattr(model, "method", None) == "sem":
            # A chain's average is near the maximum, and a ratio needs the maximum itself.
            self.template.set_params(method="mle", max_iter=None, tol=None)
            with hold_warnings():
                top = clone(self.template).fit(*self.data)
        self.estimate = float(top.params_[name])
        self.maximum = float(top.loglik_)
        self.fits = {self.estimate: top}
        error = model.std_errors_[name]
        self.step = float(error if error > 0 else 0.01 * max(abs(self.estimate), 1.0))

    def distance(self, value: float) -> float:
        """Return the root of the likelihood-ratio statistic, which is near a z statistic."""
        if value not in self.fits:
            try:
                self.fits[value] = self._refit(value)
            except (ValueError, ArithmeticError):
                return 100.0  # The data are impossible there.
        fall = self.maximum - self.fits[value].loglik_
        return min(float(np.sqrt(2 * max(fall, 0.0))), 100.0)

    def _refit(self, value: float) -> Any:
        nearest = self.fits[min(self.fits, key=lambda known: abs(known - value))]
        fixed = {} if self.template.fixed is None else dict(self.template.fixed)
        fixed[self.name] = value
        with hold_warnings(), np.errstate(all="ignore"):
            warm = nearest._refit_template().set_params(fixed=fixed)
            try:
                fit = warm.fit(*self.data)
            except (ValueError, ArithmeticError):
                fit = None
            if fit is None or not fit.converged_:
                cold = clone(self.template).set_params(fixed=fixed, start=None, checks=False)
                cold.fit(*self.data)
                fit = cold if fit is None or cold.loglik_ > fit.loglik_ - 1e-6 else fit
        if not fit.converged_:
            self.failed.append(value)
        return fit

    def end(self, side: int, critical: float) -> float:
        """Walk outwards until the statistic passes its critical value, then find the crossing."""
        bound = float(self.parameter.upper if side > 0 else self.parameter.lower)
        inside = self.estimate
        reach = 1.1 * critical * self.step
        for _ in range(_MOST_DOUBLINGS):
            if inside == bound:
                break
            value = self.estimate + side * reach
            if side * (value - bound) >= 0:
                value = bound if self.parameter.closed else inside + 0.9 * (bound - inside)
            if self.distance(value) > critical:
                tolerance = 1e-5 * abs(value - inside)
                root = brentq(lambda x: self.distance(x) - critical, inside, value, xtol=tolerance)
                if abs(self.distance(root) - critical) > _JUMP:
                    self.jumps.append(root)
                return float(root)
            inside = value
            reach *= 2
        return bound

    def roughness(self) -> str:
        """Describe what the refits showed that a smooth profile with one peak cannot have."""
        values = np.array(sorted(self.fits))
        logliks = np.array([self.fits[value].loglik_ for value in values])
        if logliks.max() > self.maximum + 0.01:
            return (
                f"At {values[logliks.argmax()]:.6g} it is {logliks.max() - self.maximum:.3g} above "
                "the fit, which is a local maximum: raise n_init."
            )
        if self.jumps:
            return f"It jumps at {self.jumps[0]:.6g}."
        towards_peak = np.diff(logliks) * np.where(values[1:] <= self.estimate, 1, -1)
        if (towards_peak < -0.01).any():
            return f"It has another peak near {values[np.argmin(towards_peak)]:.6g}."
        return ""
