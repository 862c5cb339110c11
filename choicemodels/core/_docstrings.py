"""The descriptions of the arguments and attributes that every estimator has."""

_PARAMETERS = """\
cov_type : {"auto", "hessian", "opg", "robust", "bootstrap"} or None, default="auto"
    The covariance of the estimates. "auto" is the right one for the method; None skips it.
cluster : str or int, optional
    A column of ``X`` to cluster the standard errors on. It must not vary within a unit.
n_bootstrap : int, default=200
    The number of bootstrap replications.
weight_type : {"frequency", "sampling"}, default="frequency"
    Frequency weights repeat units. Sampling weights give sandwich errors, and their scale does
    not matter.
start : dict, optional
    Starting values for any of the parameters. The default start is tried too, and the better
    result is kept.
fixed : dict, optional
    Values at which to hold any of the parameters.
equal : list of list of str, default=()
    Parameters that share one value, as ``[["alpha_1", "alpha_2"]]``. Names of blocks tie their
    coefficients by position. It needs a fit that maximises a likelihood.
n_init : int, optional
    The number of starts to try. None is the estimator's own choice.
checks : bool, default=True
    Whether `fit` runs `check_fit`, and warns where the model misses the data.
missing : {"raise", "drop"}, default="raise"
    "drop" leaves out the rows that lack a value which the model needs, and the summary counts
    them. Predictions for such rows are NaN.
max_iter : int, optional
    The most iterations. None is the method's default: 300 for maximum likelihood and 2,000 for
    stochastic EM.
tol : float, optional
    When to stop. None is the method's default: within 1e-6 standard errors of the maximum of a
    likelihood, or a Monte Carlo error of 0.05 standard errors for stochastic EM.
n_jobs : int, optional
    The number of joblib workers for the bootstrap and for restarts. It does not change results.
random_state : int or Generator, optional
    The seed of all that is random in `fit`.
verbose : int, default=0
    Whether to show progress bars."""

_ATTRIBUTES = """\
params_, std_errors_ : pandas.Series
    The estimates and their standard errors, by name and on the natural scale. A parameter that is
    fixed, on a bound or not identified has a standard error of NaN.
cov_ : pandas.DataFrame
    The covariance of the estimates.
loglik_ : float
    The summed log-likelihood.
converged_ : bool
    Whether the gradient, the fixed-point residual or the chain shows convergence.
n_iter_ : int
    The number of iterations.
history_ : pandas.DataFrame
    A row for each iteration.
starts_ : pandas.DataFrame
    A row for each start: its ``loglik``, ``converged``, ``n_iter``, whether it was ``kept``, its
    ``origin``, and the ``failure`` for which it was dropped, if any.
fit_checks_ : pandas.DataFrame
    `check_fit` on the training data; empty with ``checks=False``.
score_kind_ : str
    What `score` measures. Only equal kinds can be ranked."""

SHARED_SECTIONS = {"{shared_parameters}": _PARAMETERS, "{shared_attributes}": _ATTRIBUTES}
