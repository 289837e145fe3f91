"""A steady nonlinear problem at many samples, each from the solutions that are known near it."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.equations.newton import DAMPED, FULL_STEPS, QUICK, Strategy
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.model.batch import Batch
from slspg.solvers.model.model import Model
from slspg.solvers.points.linear import NearbyFactor
from slspg.solvers.points.newton import by_halves, solve_once
from slspg.solvers.runtime import parallel

# Of the options for the solves that only start or check a run.
AUXILIARY = "auxiliary_"
# Continuation gives up below this fraction of its way, which bounds it to about 60 solves.
_SHORTEST_STRIDE = 1 / 32


def cold_starts(batch: Batch) -> Iterator[tuple[Array, Strategy]]:
    """Yield the attempts at one sample where no solution is known. The first is Firedrake's own.

    Some constants follow the user's guess, since a Jacobian such as that of u⁴ vanishes at zero.
    """
    system = batch.sampler.model.system
    total = float(parallel.total(system.comm, batch.prescribed.sum()))
    levels = dict.fromkeys([total / max(system.n_nodes - system.n_x, 1), 0.0, 1.0])
    guesses = [batch.sampler.start(batch.samples)] if system.start else []
    for guess in [*guesses, *(np.full((system.n_local, 1), level) for level in levels)]:
        yield from ((guess, FULL_STEPS), (guess, DAMPED))


def central_solution(model: Model) -> Array:
    """Return a column with the solution at the medians."""
    batch = model.at(model.variables.centre[None])
    try:
        return solve_once(batch, cold_starts(batch), AUXILIARY)
    except ConvergenceError as error:
        raise ConvergenceError(
            f"Newton's method did not converge at the medians, "
            f"{model.variables.describe(batch.samples[0])} ({error}). There may be no solution. If "
            "there is one, start nearer to it: set pde.guess, or in Python the values of u"
        ) from None


class WarmStarts:
    """It begins with the `solution` at one `sample`, and keeps the last batch's width of others."""

    def __init__(self, model: Model, prefix: str, sample: Array, solution: Array) -> None:
        self._model, self._prefix = model, prefix
        self._samples, self._solutions = sample, solution

    def _nearest(self, samples: Array) -> Array:
        squares = np.square(self._samples).sum(axis=1) - 2 * samples @ self._samples.T
        return np.asarray(squares.argmin(axis=1))

    def _guess(self, samples: Array) -> Array:
        """Return the nearest known solutions, moved along the slope that fits all of those."""
        known, nearest = self._samples, self._nearest(samples)
        weights = np.eye(len(known))[nearest]
        if len(known) > 2 * (known.shape[1] + 1):
            slopes = np.linalg.pinv(known - known.mean(axis=0), rcond=1e-2)
            weights += (samples - known[nearest]) @ slopes
        return np.asarray(self._solutions @ weights.T)

    def _by_continuation(self, origin: Array, found: Array, target: Array) -> Array:
        done, stride = 0.0, 0.5
        while done < 1:
            fraction = min(done + stride, 1.0)
            batch = self._model.at(origin + fraction * (target - origin))
            try:
                found, done = solve_once(batch, [(found, QUICK)], self._prefix), fraction
            except ConvergenceError:
                if (stride := stride / 2) < _SHORTEST_STRIDE:
                    raise
        return found

    def _alone(self, batch: Batch, _: int) -> Array:
        """Continuation comes before long steps, so that u stays on the branch of its neighbours."""
        nearest = self._nearest(batch.samples)
        start, solve = self._solutions[:, nearest], partial(solve_once, batch, prefix=self._prefix)
        with suppress(ConvergenceError):
            return self._by_continuation(self._samples[nearest], start, batch.samples)
        return solve([(start, DAMPED), (start, FULL_STEPS), *cold_starts(batch)])

    def solve(self, batch: Batch, nearby: NearbyFactor) -> Array:
        """Return u, with a column for each sample."""
        guess, width = self._guess(batch.samples), batch.sampler.width
        try:
            found = solve_once(batch, [(guess, QUICK)], self._prefix, nearby)
        except ConvergenceError:
            found = by_halves(batch, guess, self._prefix, self._alone)
        self._samples = np.vstack([self._samples, batch.samples])[-width:]
        self._solutions = np.hstack([self._solutions, found])[:, -width:]
        return found
