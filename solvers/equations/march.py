"""Steps in time by a diagonally implicit Runge–Kutta scheme, for columns of modes or of samples.

With the step h and the slopes k_j of the earlier stages, stage i solves R(u_i) = 0 at t + c_i·h,
where ∂u/∂t is k_i = (u_i − known)/(h·a_ii), and known = uₙ + h·Σ_{j<i} a_ij·k_j.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.model.batch import Stage
from slspg.solvers.model.system import ParameterizedSystem
from slspg.solvers.runtime.checkpoint import ROWS, Checkpoint, of_step

# A step ends this fraction of the whole time early, so that a switch at its end falls in the next.
_EARLY = 1e-13

# Takes a stage, its `known`, an extrapolated guess and the last solution to the stage's solution.
StageSolver = Callable[[Stage, Array, Array, Array], Array]


@dataclass(frozen=True)
class Tableau:
    """The lower triangular Butcher matrix `a` of a stiffly accurate scheme, of constant diagonal.

    The last stage is then the step's result, so M may be singular, as it is for a pressure. All the
    stages have the same operator.
    """

    a: tuple[tuple[float, ...], ...]


_GAMMA = 1 - 0.5**0.5
# Of second order and L-stable (Alexander, Diagonally implicit Runge–Kutta methods for stiff ODEs).
ALEXANDER = Tableau(((_GAMMA, 0.0), (1 - _GAMMA, _GAMMA)))


@dataclass(frozen=True)
class TimeSteps:
    """`count` equal steps of a scheme, from t = 0 to `end`."""

    end: float
    count: int
    tableau: Tableau = ALEXANDER

    @classmethod
    def of(cls, system: ParameterizedSystem) -> "TimeSteps | None":
        """Return the steps that a system asks for, or None if it is steady."""
        return cls(system.time.end, system.time.steps) if system.time else None

    @property
    def shift(self) -> float:
        """The σ of every stage's operator A + σM."""
        return self.count / (self.end * self.tableau.a[0][0])

    @property
    def times(self) -> Array:
        return np.linspace(0, self.end, self.count + 1)

    @cached_property
    def _slope_weights(self) -> Array:
        """Row i takes the values at the step's start and at its stages to k_i."""
        inverse = np.linalg.inv(self.tableau.a) * self.count / self.end
        return np.column_stack([-inverse.sum(axis=1), inverse])

    def stages(self, number: int) -> list[Stage]:
        """Return those of the step with this number, which counts from 1."""
        fractions = (number - 1 + np.append(0, np.sum(self.tableau.a, axis=1))) / self.count
        times = np.maximum(self.end * (fractions - _EARLY), 0.0).tolist()
        return [
            Stage(times[i + 1], self.shift, tuple(zip(row, times[: i + 2], strict=False)))
            for i, row in enumerate(self._slope_weights.tolist())
        ]


@dataclass(frozen=True, eq=False)
class State:
    """The `values` of u at this rank's free nodes, as a solve leaves them.

    In time it is the state after `step` steps, whose last `stage` gave it the `rate` ∂u/∂t.
    """

    values: Array
    step: int = 0
    stage: Stage | None = None
    rate: Array | None = None

    @property
    def known(self) -> Array | None:
        if self.stage is None or self.rate is None:
            return None
        return np.asarray(self.values - self.rate / self.stage.shift)


def _advanced(solve: StageSolver, steps: TimeSteps, before: State) -> State:
    length, number, last = steps.end / steps.count, before.step + 1, before.values
    slope = np.zeros_like(last) if before.rate is None else before.rate
    slopes: list[Array] = []
    stages = steps.stages(number)
    for stage, row in zip(stages, steps.tableau.a, strict=True):
        known = sum((length * a * k for a, k in zip(row, slopes, strict=False)), before.values)
        try:
            last = solve(stage, known, before.values + length * sum(row) * slope, last)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"in step {number} of {steps.count}, to t = {stages[-1].time:.6g}: {error}. "
                "Take more steps, unless the solution blows up there"
            ) from None
        slopes.append(slope := stage.shift * (last - known))
    return State(last, number, stage, slope)


def march(
    solve: StageSolver,
    steps: TimeSteps,
    initial: Callable[[], Array],
    checkpoint: Checkpoint,
    name: str,
) -> Iterator[State]:
    """Yield the state at t = 0, or the last one that an earlier job kept, and then all later ones.

    Args:
        solve: Solves one stage. It knows the method, and nothing here does.
        steps: The times and the scheme.
        initial: Gives the values at t = 0.
        checkpoint: Gets each state. The caller polls it, once it has put what it saw of a state.
        name: Tells this march from the others in the checkpoint.
    """
    names = of_step(f"state of {name}"), of_step(f"rate of {name}")
    values, rate = map(checkpoint.get, names)
    if values and rate:
        number = int(values["step"])
        yield (state := State(values[ROWS], number, steps.stages(number)[-1], rate[ROWS]))
    else:
        state = State(initial())
    while state.step < steps.count:
        with checkpoint.iteration():
            before, state = state, _advanced(solve, steps, state)
        checkpoint.put(names[0], {ROWS: state.values, "step": state.step})
        checkpoint.put(names[1], {ROWS: state.rate})
        if not before.step and state.stage:
            # No equation gives ∂u/∂t at the start, so that of the first step stands in.
            yield State(before.values, 0, replace(state.stage, time=0.0), state.rate)
        yield state
