"""BLAS's threads are held during a fit, and given back."""

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import choicemodels as cm
from choicemodels.datasets import make_joint_binary
from choicemodels.numerics._threads import one_blas_thread


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_overlapping_limits_hold_until_the_last_ends():
    with threadpool_limits(2):
        before, first, second = blas_threads(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() <= {1}
        second.__exit__(None, None, None)
        assert blas_threads() == before


def test_a_fit_gives_the_threads_back_even_if_it_fails():
    X, y = make_joint_binary(300, random_state=0)
    with threadpool_limits(2):
        before = blas_threads()
        cm.SchmidtStrauss().fit(X, y)
        with pytest.raises(ValueError, match="rows"):
            cm.SchmidtStrauss().fit(X, y[:-1])
        assert blas_threads() == before
