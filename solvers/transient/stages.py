"""The stages of any system, by Newton's method. A linear one takes a single step of it."""

from functools import partial

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.nonlinear.coupled import CoupledNewton
from slspg.solvers.nonlinear.points import PointNewton, in_blocks, one_by_one, solve_once
from slspg.solvers.nonlinear.residuals import ResidualSampler, Stage


class PointStages:
    """Each column is the trajectory of one point. As many as fit keep their factors."""

    description = "a solve at each point"

    def __init__(self, sampler: ResidualSampler, points: Array, prefix: str = "") -> None:
        self._sampler, self._points, self._prefix = sampler, points, prefix
        self._blocks, self._room = in_blocks(sampler, len(points))
        self._newtons = [PointNewton(sampler, points[some], prefix) for some in self._blocks]

    def _alone(self, stage: Stage, known: Array, guess: Array, one: slice) -> Array:
        points = self._points[one]
        return solve_once(self._sampler, points, guess[:, one], self._prefix, stage, known[:, one])

    def solve(self, stage: Stage, known: Array, guess: Array) -> Array:
        found, alone = np.empty_like(guess), partial(self._alone, stage, known, guess)
        for some, newton in zip(self._blocks, self._newtons, strict=True):
            newton.equations.move_to(stage, known[:, some])
            try:
                found[:, some] = newton.solve(guess[:, some], is_stage=True)
            except ConvergenceError:
                newton.release()
                points = self._sampler.at_time(self._points, stage.time)
                found[:, some] = one_by_one(self._sampler, points, some, alone)
            if some.stop > self._room:
                newton.release()
        return found

    def release(self) -> None:
        for newton in self._newtons:
            newton.release()


class CoupledStages:
    """The columns are the modes, and expectations are sums over points."""

    def __init__(self, newton: CoupledNewton) -> None:
        self._newton = newton

    @property
    def description(self) -> str:
        return self._newton.description

    def solve(self, stage: Stage, known: Array, guess: Array) -> Array:
        self._newton.move_to(stage, known)
        try:
            return self._newton.solve(guess, is_stage=True)
        except ConvergenceError as error:
            self._newton.release()
            raise ConvergenceError(f"the coupled modes did not converge ({error})") from None

    def release(self) -> None:
        self._newton.release()
