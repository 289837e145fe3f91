"""The spot check in time: a few trajectories go along with a run, and one takes half steps."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.errors import AccuracyWarning, ConvergenceError
from slspg.solvers.estimates.check import MOST_MISSED, sizes_of
from slspg.solvers.linalg.norms import relative
from slspg.solvers.model.system import Evolution
from slspg.solvers.nonlinear.newton import OF_THE_CHANGE
from slspg.solvers.nonlinear.points import AUXILIARY
from slspg.solvers.nonlinear.residuals import ResidualSampler
from slspg.solvers.points.stated import solve_snapshot
from slspg.solvers.runtime.checkpoint import ROWS, Checkpoint
from slspg.solvers.transient.observer import Observer
from slspg.solvers.transient.scheme import March
from slspg.solvers.transient.stages import PointStages

_MOST_STEP_ERROR = 0.03
# A spread counts as at least these shares of its largest in time, and of the quantity's size.
_LEAST_OF_THE_LARGEST = 0.05
_LEAST_OF_THE_SIZE = 1e-7
# A sudden start spoils the first steps whatever their length, and is soon forgotten.
_FORGOTTEN_START = 0.2
_NAME = "check"


def trajectories(
    sampler: ResidualSampler, points: Array, end: float, steps: int, prefix: str = AUXILIARY
) -> March:
    at_start, n_local = sampler.at_time(points, 0.0), sampler.model.system.n_local
    state = sampler.vectors(sampler.residual.start, at_start, n_local)
    sampler.require_finite(at_start, state)
    return March(PointStages(sampler, points, prefix), state, end, steps)


class TimeCheck:
    """Its figures have a row for each step, and a column for each field and then each output."""

    def __init__(
        self, sampler: ResidualSampler, evolution: Evolution, basis: Basis, points: Array
    ) -> None:
        self._sampler, self._evolution, self._psi = sampler, evolution, basis(points).T
        self._observer, self._norms = Observer(sampler, points), sampler.model.norms
        self._sizes = partial(sizes_of, self._norms)
        self._first = Observer(sampler, points[:1])
        self._coarse = trajectories(sampler, points, evolution.end, evolution.steps)
        self._fine = trajectories(sampler, points[:1], evolution.end, 2 * evolution.steps)
        self._start = self._fine.state
        # For each step: the error, the spread, the size, the steps' error, and the way so far.
        self._figures = np.zeros((0, 5, 0))
        self._first_outputs: Array | None = None
        self._has_failed = False

    def _stated(self, march: March) -> Array:
        """The last stage once more, on the forms as they were stated, and less the march's own."""
        sampler, system, columns = self._sampler, self._sampler.model.system, []
        for k in range(len(self._observer.points)):
            state = self._observer.state(k, march.stage.time, march.state, march.rate, march.stage)
            sampler.residual.move_to(state)
            stated = solve_snapshot(sampler.model, state.points[0])[ROWS][:, :1]
            parts = state.values[: system.n_local], state.values[system.n_local :]
            columns.append(stated - (system.complete(*parts) if system.complete else parts)[0])
        return np.hstack(columns)

    def advance(self, coefficients: Array, outputs: Array) -> None:
        """Take a step, and compare with the run's coefficients of u and of the outputs after it."""
        if self._has_failed:
            return
        coarse, fine = self._coarse, self._fine
        try:
            for march in (coarse, fine, fine):
                march.advance()
            u = coarse.state + (self._stated(coarse) if coarse.done == self._evolution.steps else 0)
        except ConvergenceError as error:
            self._has_failed = True
            message = f"the spot check stopped {error}. The result may be wrong"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
            return
        q, finer = (
            observer.outputs(march.stage.time, march.state, march.rate, march.stage)
            for observer, march in ((self._observer, coarse), (self._first, fine))
        )
        if self._first_outputs is None:
            self._first_outputs = self._first.outputs(0.0, self._start, fine.rate, fine.stage)
        seen = self._sizes(u - coefficients[:, :1], q - outputs[:, :1])
        claimed = np.append(
            self._norms(coefficients[:, 1:]), np.linalg.norm(outputs[:, 1:], axis=1)
        )
        figures = (
            self._sizes(u - coefficients @ self._psi, q - outputs @ self._psi),
            np.clip(claimed, seen, 3 * seen),
            self._sizes(u, q),
            # Richardson's estimate, for the second order.
            4 / 3 * self._sizes(coarse.state[:, :1] - fine.state, q[:, :1] - finer),
            self._sizes(fine.state - self._start, finer - self._first_outputs),
        )
        if len(self._figures) < coarse.done:
            self._figures = np.resize(self._figures, (self._evolution.steps, 5, len(seen)))
        self._figures[coarse.done - 1] = figures

    def keep(self, checkpoint: Checkpoint) -> None:
        self._coarse.keep(checkpoint, _NAME)
        self._fine.keep(checkpoint, f"fine {_NAME}")
        piece: dict[str, Any] = {
            "figures": self._figures[: self._coarse.done],
            "failed": self._has_failed,
        }
        if self._first_outputs is not None:
            piece["first outputs"] = self._first_outputs
        checkpoint.put(_NAME, piece)

    def take_up(self, checkpoint: Checkpoint) -> None:
        self._coarse.take_up(checkpoint, _NAME)
        self._fine.take_up(checkpoint, f"fine {_NAME}")
        if kept := checkpoint.get(_NAME):
            self._figures, self._has_failed = kept["figures"], bool(kept["failed"])
            self._first_outputs = kept.get("first outputs")

    def release(self) -> None:
        for march in (self._coarse, self._fine):
            march.stages.release()

    def _output_noise(self) -> Array:
        """What the solvers' error can do to each output. A flux that cancels has no other size."""
        fine, time = self._fine, self._fine.stage.time
        error = OF_THE_CHANGE * np.abs(fine.state - self._start)
        exact, moved = (
            self._first.outputs(time, state, fine.rate, fine.stage)
            for state in (fine.state, fine.state + error)
        )
        return np.asarray(np.abs(moved - exact)[:, 0])

    def conclude(self, names: Sequence[str], advice: str | None) -> dict[str, Any] | None:
        """The run's `check`. It warns of the basis only if there is `advice`."""
        if self._has_failed:
            return None
        errors, spreads, sizes, of_steps, ways = np.moveaxis(self._figures, 1, 0)
        n_fields, steps = len(self._norms.weights), self._evolution.steps
        floors, largest = _LEAST_OF_THE_SIZE * sizes.max(axis=0), spreads.max(axis=0)
        floors[n_fields:] += self._output_noise()
        over_time = relative(errors, largest + floors)
        final = relative(
            errors[-1], np.maximum(spreads[-1], _LEAST_OF_THE_LARGEST * largest) + floors
        )
        # What hardly moves is judged by its spread.
        reach = ways.max(axis=0) + largest + floors
        by_steps = relative(of_steps[int(_FORGOTTEN_START * steps) :].max(axis=0), reach)

        def name(figures: Array) -> str:
            worst = int(figures.argmax()) - n_fields
            return "the solution" if worst < 0 else f"the output '{names[worst]}'"

        missed = np.vstack([over_time[:-1], final])
        if advice and missed.max() > MOST_MISSED:
            time = self._coarse.time(1 + int((missed.max(axis=1) > MOST_MISSED).argmax()))
            warnings.warn(
                f"the basis loses accuracy from t = {time:.3g} on: the spot check finds that "
                f"{name(missed.max(axis=0))} is off by up to {missed.max():.2g} of its "
                f"spread. {advice}",
                AccuracyWarning,
                stacklevel=2,
            )
        if by_steps.max() > _MOST_STEP_ERROR:
            warnings.warn(
                f"with {steps} steps, {name(by_steps)} is off by about {by_steps.max():.2g} of its "
                "change over time. Raise time.steps: twice as many leave a quarter of that",
                AccuracyWarning,
                stacklevel=2,
            )
        found = {"points": len(self._observer.points), "solution": float(final[:n_fields].max())}
        of_outputs = {"qoi": final[n_fields:].tolist()} if names else {}
        return (
            found | of_outputs | {"history": float(over_time.max()), "steps": float(by_steps.max())}
        )
