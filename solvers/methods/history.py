"""What is kept of the steps in time: the outputs after each, and the fields' moments after some."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.equations.march import State
from slspg.solvers.linalg.sketch import SKETCH_ROWS
from slspg.solvers.methods.problem import Problem
from slspg.solvers.model.system import FieldMoments, Frame
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.checkpoint import SMALL_ROWS, of_step

_NAME = of_step("history")


@dataclass(frozen=True, eq=False)
class History:
    """The expansions over time of the outputs and of the model's sketch, the same on every rank.

    `coefficients` has the shape (times, rows, n_ψ), and the first `n_outputs` rows are the outputs.
    """

    times: Array
    coefficients: Array
    n_outputs: int
    frames: list[Frame]

    def moments(self) -> dict[str, Array]:
        """Return the `history` of a run."""
        outputs = self.coefficients[:, : self.n_outputs]
        std = np.linalg.norm(outputs[:, :, 1:], axis=2)
        return {"times": self.times, "mean": outputs[:, :, 0], "std": std}

    def at(self, psi: Array) -> Array:
        """Return the values of the shape (N, times, rows), from ψ of the shape (N, n_ψ)."""
        return np.moveaxis(self.coefficients @ psi.T, 2, 0)

    def squares(self, values: Array) -> Array:
        """Take a last axis of rows to the squared norm of each field, and then of each output."""
        outputs, sketches = np.split(np.square(values), [self.n_outputs], axis=-1)
        n_fields = sketches.shape[-1] // SKETCH_ROWS
        fields = sketches.reshape(*values.shape[:-1], n_fields, SKETCH_ROWS).sum(axis=-1)
        return np.concatenate([fields, outputs], axis=-1)


def _observed(problem: Problem, state: State) -> Array:
    """Return one time of a history, from a state whose columns are modes."""
    model, fit = problem.model, problem.fit

    def outputs(samples: Array) -> Array:
        return model.at(samples, state.stage).outputs(state.values, state.rate, fit.psi(samples))

    sketch = parallel.total(model.comm, model.sketch @ state.values)
    return np.vstack([fit(outputs), sketch]) if model.system.outputs else sketch


def recorded(
    problem: Problem,
    states: Callable[[int], Iterator[State]],
    report: Callable[[int, float], None] | None,
) -> tuple[State, History]:
    """Follow a march to its end, and return its last state and its history.

    Args:
        problem: A transient one.
        states: Yields the states of the modes, from the step at which an earlier job stopped.
        report: Gets the number of each step, and the time after it.
    """
    model, system, steps = problem.model, problem.system, problem.resolution.steps
    assert steps is not None and system.time is not None
    checkpoint, n_frames = model.checkpoint, min(system.time.frames, steps.count)
    framed = np.linspace(0, steps.count, n_frames + 1).round().astype(int).tolist()
    rows = list((checkpoint.get(_NAME) or {"observed": ()})["observed"])
    frames: dict[int, list[FieldMoments]] = {step: [] for step in framed}
    for step, found in frames.items():
        while kept := checkpoint.get(f"{_NAME} of field {len(found)} at step {step}"):
            found.append(FieldMoments(str(kept["name"]), *np.hsplit(kept[SMALL_ROWS], 2)))

    for state in states(max(len(rows) - 1, 0)):
        if state.step < len(rows):
            continue
        # A step is saved whole or not at all.
        with checkpoint.iteration():
            rows.append(_observed(problem, state))
            if system.drawing and state.step in frames:
                whole = system.completed(state.values, problem.fitted_prescribed(state.stage))
                frames[state.step] = system.drawing.field_moments(*whole)
        for k, field in enumerate(frames.get(state.step, ())):
            entry = {"name": field.name, SMALL_ROWS: np.hstack([field.mean, field.std])}
            checkpoint.put(f"{_NAME} of field {k} at step {state.step}", entry)
        checkpoint.put(_NAME, {"observed": tuple(rows)})
        if state.step:
            if report:
                report(state.step, steps.times[state.step])
            checkpoint.poll()
    shown = [Frame(steps.times[step], fields) for step, fields in frames.items() if fields]
    return state, History(steps.times, np.array(rows), len(rows[0]) - len(model.sketch), shown)
