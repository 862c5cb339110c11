"""Job lengths and then wages: each step's problem, the wage step's starts, and the joint result."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from choicemodels.core import Problem
from choicemodels.core._likelihood import as_estimate
from choicemodels.core._problem import Estimate
from choicemodels.core._starts import START_FAILURES, Start, StartResult, rank_starts
from choicemodels.numerics._box import Box
from choicemodels.numerics._optimize import Derivatives, Maximum
from choicemodels.numerics._types import FloatArray
from choicemodels.tenure._jobs._likelihood import JobSample
from choicemodels.tenure._wages._fgnls import WageSystem, solve
from choicemodels.tenure._wages._parameters import to_coefficients
from choicemodels.tenure._wages._sample import CareerSample

CareerProblem = Problem[CareerSample]


def part_of_box(box: Box, part: slice) -> Box:
    """Return the box of one step's parameters."""
    return Box(
        box.lower[part], box.upper[part], box.closed[part], box.free[part], box.metric[part, part]
    )


def first_problem(problem: CareerProblem) -> Problem[JobSample]:
    """Return the problem of the job lengths alone."""
    sample = problem.sample
    names = problem.names[sample.first]
    box = part_of_box(problem.box, sample.first)
    return Problem(sample.jobs, problem.weights, names, box, problem.clusters, problem.sampling)


def wage_system(problem: CareerProblem, theta: FloatArray) -> WageSystem:
    """Return the wage equations at the first step in ``theta``."""
    sample = problem.sample
    weights = problem.weights[sample.worker]
    regressors = sample.terms(theta).regressors
    return WageSystem(sample.change, sample.moved, weights, regressors, sample.use_products)


def random_wage_start(sample: CareerSample, rng: np.random.Generator) -> FloatArray:
    """Draw wage parameters of the size of the wage changes; ``mu`` is left to least squares."""
    root_time = np.sqrt(sample.careers.elapsed[sample.careers.changes].mean())
    sigma_bar, sigma_z, sigma_u = sample.change.std() * rng.lognormal(-0.7, 0.7, 3)
    mu = np.full(sample.designs["mu"].shape[1], np.nan)
    return np.r_[mu, rng.uniform(-0.5, 1.5), sigma_bar / root_time, sigma_z / root_time, sigma_u]


def _side_by_side(by_wages: pd.DataFrame, by_jobs: pd.DataFrame) -> pd.DataFrame:
    """Join the two steps' tables of starts. One that only the first step tried has no wage fit."""
    untried = {"converged": False, "n_iter": 0, "kept": False, "failure": ""}
    table = by_wages.reindex(by_jobs.index).assign(origin=by_jobs["origin"])
    for name, value in untried.items():
        table[name] = by_wages[name].reindex(by_jobs.index, fill_value=value)
    return table.join(by_jobs[["loglik", "converged", "kept", "failure"]].add_suffix("_jobs"))


def _in_fgnls_terms(text: str) -> str:
    return text.replace("a log-likelihood", "an objective").replace("likelihood", "objective")


@dataclass(frozen=True)
class SecondStep:
    """The wage equations at the estimate ``first`` of the job lengths."""

    problem: CareerProblem
    first: Estimate
    max_iter: int
    tol: float
    verbose: int

    def search(
        self, starts: Sequence[Start], by_jobs: pd.DataFrame
    ) -> tuple[Estimate, pd.DataFrame]:
        """Run FGNLS from each start; return both steps at the best, and ``starts_``.

        ``by_jobs`` is the first step's table of starts, to which it may have added some.
        """
        sample = self.problem.sample
        system = wage_system(self.problem, self.first.theta)
        box = part_of_box(self.problem.box, sample.second)
        found: dict[int, Maximum] = {}
        results = []
        errors = []
        for j, start in enumerate(starts):
            given = start.theta[sample.second]
            try:
                end = solve(
                    system, given, box, max_iter=self.max_iter, tol=self.tol, verbose=self.verbose
                )
            except START_FAILURES as error:
                errors.append(error)
                results.append(StartResult(start.origin, failure=str(error)))
            else:
                found[j] = end
                results.append(
                    StartResult(start.origin, end.at.value, end.converged, len(end.path))
                )
        if not found:
            raise errors[0]
        ranking = rank_starts(results)

        # The starts were ranked by the FGNLS objective, but loglik means what loglik_ does.
        logliks = np.full(len(starts), np.nan)
        for j, end in found.items():
            logliks[j] = self.problem.log_likelihood(np.r_[self.first.theta, end.theta])
        table = ranking.table.assign(objective=ranking.table["loglik"], loglik=logliks)

        estimate = self._describe(system, found[ranking.kept], logliks[ranking.kept])
        if "Starts" in self.first.facts:
            estimate.facts["Starts"] = self.first.facts["Starts"] + " of job lengths"
        if "Starts" in ranking.facts:
            estimate.facts["Starts for wages"] = _in_fgnls_terms(ranking.facts["Starts"])
        estimate.notes += [f"For job lengths: {note}" for note in self.first.notes]
        estimate.notes += [f"For wages: {_in_fgnls_terms(note)}" for note in ranking.notes]
        return estimate, _side_by_side(table, by_jobs)

    def _describe(self, system: WageSystem, found: Maximum, loglik: float) -> Estimate:
        """Return the two steps as one estimate."""
        first = self.first
        names = self.problem.names
        second = as_estimate(found, names[self.problem.sample.second], self.max_iter)
        coefficients, chain = to_coefficients(found.theta)
        wages = system.derivatives(coefficients)
        assert first.at is not None
        at = Derivatives(
            first.at.value + wages.value,
            np.r_[first.at.gradient, chain.T @ wages.gradient],
            block_diag(first.at.curvature, chain.T @ wages.curvature @ chain),
        )
        steps = [
            pd.DataFrame(step.history).rename(columns={"loglik": "objective"}).assign(step=number)
            for number, step in ((1, first), (2, second))
        ]
        named = {"job lengths": first, "wages": second}
        notes = ["The log-likelihood is the Gaussian quasi-likelihood of wage changes."]
        if not system.use_products:
            notes.append("Too few jobs are seen three times for the lagged-product equation.")
        unidentified = None
        if first.unidentified is not None:
            unidentified = np.r_[first.unidentified, np.zeros(len(found.theta), bool)]
        return Estimate(
            np.r_[first.theta, found.theta],
            first.converged and second.converged,
            pd.concat(steps)[["step", "objective", "distance", *names]],
            "maximum likelihood for job lengths, then iterated FGNLS for wages",
            " ".join(f"For {name}: {e.advice}" for name, e in named.items() if not e.converged),
            at=at,
            loglik=float(loglik),
            facts={"Log-likelihood of job lengths": f"{first.loglik:,.3f}"},
            notes=notes,
            unidentified=unidentified,
            extra=first,
        )
