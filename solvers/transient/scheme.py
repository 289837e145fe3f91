"""Alexander's two-stage SDIRK scheme, which is of second order, L-stable and stiffly accurate.

With γ = 1 − 1/√2 and the step h, each stage solves M·(u − known)/(γh) + R(u) = 0:

    u′      at t + γh,   known = uₙ
    uₙ₊₁    at t + h,    known = uₙ + (1 − γ)/γ·(u′ − uₙ)

So both have the same operator, and M may be singular, as it is for a pressure.
"""

from typing import Protocol

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.nonlinear.residuals import Stage
from slspg.solvers.runtime.checkpoint import ROWS, Checkpoint

_GAMMA = 1 - 0.5**0.5
# A step ends this share of the whole time early, so that a switch at its end falls in the next.
_EARLY = 1e-13


def shift_of(length: float) -> float:
    """That of both stages of a step."""
    return 1 / (_GAMMA * length)


class Stages(Protocol):
    """Solves stages for a block of unknowns, whose columns are modes or points."""

    @property
    def description(self) -> str: ...

    def solve(self, stage: Stage, known: Array, guess: Array) -> Array: ...

    def release(self) -> None: ...


class March:
    """The `state` after `done` of the steps to the time `end`, at this rank's free nodes.

    `rate` is its ∂u/∂t, and `stage` the one that gave it.
    """

    def __init__(self, stages: Stages, state: Array, end: float, steps: int) -> None:
        self.stages, self.state, self.rate = stages, state, np.zeros_like(state)
        self._end, self._steps, self.done = end, steps, 0
        self._length = end / steps

    def time(self, done: int) -> float:
        return max(self._end * (done / self._steps - _EARLY), 0.0)

    def _stages(self, step: int) -> tuple[Stage, Stage]:
        start, shift, reach = self.time(step), shift_of(self._length), 1 / _GAMMA - 1
        first = Stage(start + _GAMMA * self._length, shift, ((1.0, start),))
        return first, Stage(self.time(step + 1), shift, ((1 - reach, start), (reach, first.time)))

    @property
    def stage(self) -> Stage:
        return self._stages(self.done - 1)[1]

    def _solve(self, stage: Stage, known: Array, guess: Array, last: Array) -> Array:
        try:
            return self.stages.solve(stage, known, guess)
        except ConvergenceError:
            # Past a sudden change, the last state is a safer guess than one that is carried on.
            return self.stages.solve(stage, known, last)

    def advance(self) -> None:
        (first, second), state = self._stages(self.done), self.state
        try:
            middle = self._solve(first, state, state + self.rate / first.shift, state)
            change = (middle - state) / _GAMMA
            known = state + (1 - _GAMMA) * change
            self.state = self._solve(second, known, state + change, middle)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"in step {self.done + 1} of {self._steps}, to t = {second.time:.6g}: {error}. "
                "Take more steps, unless the solution blows up there"
            ) from None
        self.rate, self.done = second.shift * (self.state - known), self.done + 1

    def keep(self, checkpoint: Checkpoint, name: str) -> None:
        checkpoint.put(f"{name}: state", {ROWS: self.state, "done": self.done})
        checkpoint.put(f"{name}: rate", {ROWS: self.rate})

    def take_up(self, checkpoint: Checkpoint, name: str) -> None:
        state, rate = (checkpoint.get(f"{name}: {part}") for part in ("state", "rate"))
        if state and rate:
            self.state, self.rate, self.done = state[ROWS], rate[ROWS], int(state["done"])
