"""The distribution of job lengths, mixed over worker effects and given survival to entry."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from choicemodels.numerics._threads import map_chunks
from choicemodels.numerics._types import FloatArray, IntArray
from choicemodels.tenure._jobs._effects import NO_EFFECTS, Rule
from choicemodels.tenure._process._jets import normalise
from choicemodels.tenure._process._passage import (
    draw_lengths,
    log_density,
    log_never_ends,
    log_survivor,
)


class Blocks:
    """Where the parameters of job lengths are in ``theta``; those of wages may follow them."""

    def __init__(self, n_omega: int, n_pi: int, *, random_effects: bool) -> None:
        n_coefficients = n_omega + n_pi
        self.random_effects = random_effects
        self.size = n_coefficients + (2 if random_effects else 0)
        self.omega = slice(0, n_omega)
        self.pi = slice(n_omega, n_coefficients)
        self.effects = slice(n_coefficients, self.size)
        self.omega_intercept = 0
        self.pi_intercept = n_omega
        self.sigma_omega = n_coefficients
        self.sigma_pi = n_coefficients + 1

    @classmethod
    def of(cls, designs: Mapping[str, FloatArray], *, random_effects: bool) -> "Blocks":
        """Return the blocks that go with the design matrices ``omega`` and ``pi``."""
        return cls(designs["omega"].shape[1], designs["pi"].shape[1], random_effects=random_effects)

    def indices(self, designs: Mapping[str, FloatArray], theta: FloatArray) -> FloatArray:
        """Return rows of ``log(omega)`` and ``pi``, without worker effects."""
        return np.array([designs["omega"] @ theta[self.omega], designs["pi"] @ theta[self.pi]])

    def sigmas(self, theta: FloatArray) -> FloatArray:
        """Return the standard deviations of the two worker effects."""
        return theta[self.effects] if self.random_effects else np.zeros(2)


@dataclass(frozen=True)
class Lengths:
    """One distribution for each job.

    ``log_omega`` and ``pi`` are the indices without effects. The effects have the standard
    deviations ``sigmas``, and ``rule`` integrates over them.
    """

    log_omega: FloatArray
    pi: FloatArray
    entry: FloatArray
    rule: Rule = NO_EFFECTS
    sigmas: FloatArray = field(default_factory=lambda: np.zeros(2))

    @classmethod
    def at(
        cls,
        theta: FloatArray,
        designs: Mapping[str, FloatArray],
        entry: FloatArray,
        rule: Rule | None,
    ) -> "Lengths":
        """Return the distributions at these parameter values."""
        blocks = Blocks.of(designs, random_effects=rule is not None)
        log_omega, pi = blocks.indices(designs, theta)
        sigmas = blocks.sigmas(theta)
        return cls(log_omega, pi, entry, rule if rule and sigmas.any() else NO_EFFECTS, sigmas)

    def __getitem__(self, jobs: IntArray) -> "Lengths":
        return replace(
            self, log_omega=self.log_omega[jobs], pi=self.pi[jobs], entry=self.entry[jobs]
        )

    @property
    def effects(self) -> FloatArray:
        """The two effects at each node of the rule."""
        return self.rule.nodes * self.sigmas[:, None]

    def _map(self, function: Callable[..., FloatArray], values: FloatArray) -> FloatArray:
        """Join ``function(values, omega, pi, log_weights)`` over chunks; nodes are on axis 1."""
        effects = self.effects

        def run(start: int, stop: int) -> FloatArray:
            omega = np.exp(self.log_omega[start:stop, None] + effects[0])
            pi = self.pi[start:stop, None] + effects[1]
            entry = self.entry[start:stop]
            late = np.flatnonzero(entry)
            given = np.tile(self.rule.log_weights, (stop - start, 1))
            given[late] -= log_survivor(entry[late, None], omega[late], pi[late])
            return function(values[start:stop], omega, pi, given)

        parts = map_chunks(run, len(self.pi), 1 + 32768 // effects.shape[1])
        return np.concatenate(parts) if parts else np.zeros(values.shape)

    def _curve(self, function: Callable[..., FloatArray], times: FloatArray) -> FloatArray:
        def mix(t: FloatArray, omega: FloatArray, pi: FloatArray, given: FloatArray) -> FloatArray:
            logs = [given + function(column[:, None], omega, pi) for column in t.T]
            if given.shape[1] == 1:
                return np.hstack(logs)
            return np.column_stack([normalise(column)[0] for column in logs])

        return self._map(mix, np.broadcast_to(times, (len(self.pi), times.shape[-1])))

    def log_survivor(self, times: FloatArray) -> FloatArray:
        """Return the log survivor at ``times`` after entry: shared, or a row for each job."""
        endless = np.isinf(times)
        values = self._curve(log_survivor, np.where(endless, 1.0, times))
        if endless.any():
            limit = self._curve(lambda _, omega, pi: log_never_ends(omega, pi), np.zeros(1))
            values = np.where(endless, limit, values)
        return values

    def cumulative_hazard(self, jobs: IntArray, times: FloatArray) -> FloatArray:
        """Return minus the log survivor of each of ``jobs``, from entry to its own finite time."""
        if self.rule is not NO_EFFECTS:
            return -self[jobs].log_survivor(times[:, None])[:, 0]
        omega = np.exp(self.log_omega)
        late = np.flatnonzero(self.entry)
        at_entry = np.zeros(len(omega))
        at_entry[late] = log_survivor(self.entry[late], omega[late], self.pi[late])

        def run(start: int, stop: int) -> FloatArray:
            i = jobs[start:stop]
            return at_entry[i] - log_survivor(times[start:stop], omega[i], self.pi[i])

        return np.concatenate([np.zeros(0), *map_chunks(run, len(jobs), 16384)])

    def hazard(self, times: FloatArray) -> FloatArray:
        """Return the rate at which the jobs that survive to finite ``times`` end."""
        positive = np.where(times > 0, times, 1.0)
        logs = self._curve(log_density, positive) - self.log_survivor(positive)
        return np.where(times > 0, np.exp(logs), 0.0)

    def outlasted_by(self, share: FloatArray) -> FloatArray:
        """Return the length that ``share`` of jobs exceed; infinite if that many never end."""

        def bisect(
            known: FloatArray, omega: FloatArray, pi: FloatArray, given: FloatArray
        ) -> FloatArray:
            target, entry = known.T
            # The bracket is for the logarithm of the time after entry, and halves to 3e-13.
            point = np.log(entry + omega.mean(axis=1) ** 2)
            step = 40.0
            for _ in range(48):
                t = (entry + np.exp(point))[:, None]
                above = normalise(given + log_survivor(t, omega, pi))[0] > target
                step /= 2
                point += np.where(above, step, -step)
            endless = normalise(given + log_never_ends(omega, pi))[0] >= target
            return np.where(endless, np.inf, entry + np.exp(point))

        return self._map(bisect, np.column_stack([np.log(share), self.entry]))


def draw_lengths_after(
    entry: FloatArray, omega: FloatArray, pi: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Draw the lengths of jobs that are known to have survived to ``entry``."""
    length = draw_lengths(omega, pi, rng)
    if len(k := np.flatnonzero(length <= entry)):
        length[k] = Lengths(np.log(omega[k]), pi[k], entry[k]).outlasted_by(1 - rng.random(len(k)))
    return length
