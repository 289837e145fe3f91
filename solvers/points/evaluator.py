"""Deterministic solves of any model at many samples, which all that is sampled rests on."""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Iterator
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.equations.march import State, TimeSteps, march
from slspg.solvers.equations.newton import DAMPED, FULL_STEPS, QUICK, newton
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.model.batch import Batch, Stage
from slspg.solvers.model.model import Model
from slspg.solvers.points.linear import BlockSolver, NearbyFactor, SingularSampleError
from slspg.solvers.points.newton import SampleEquations, by_halves, naming_the_sample, solve_once
from slspg.solvers.points.steady import WarmStarts, central_solution, cold_starts
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.checkpoint import Checkpoint, SampleTable, digest
from slspg.solvers.settings import EXACT_RTOL

# Newton's method takes at most so many samples at once on a rank. More would not be faster, and
# would leave fewer solved ones to start from.
_NEWTON_SAMPLES = 64
# So many trajectories keep their solvers even where no factor fits, as those of the check need.
_LEAST_KEPT = 8


class Evaluator:
    """Solves a model at samples, in batches and on all ranks, and remembers the solutions.

    The matrices of a batch are assembled together, and share one analysis. Each rank factorises
    some of them, unless a nearby factor is the cheaper way. Newton's method starts from the nearest
    known solution. Every method is collective, and takes samples of the shape (N, n_ξ).

    Args:
        model: The problem.
        steps: The steps in time, if it is transient.
        prefix: That of the options for SNES.
        is_exacting: Whether the samples are a user's own, each of which must be solved well or
            refused. Otherwise they are a rule's, of which some lie so far out that they need not.
    """

    def __init__(
        self,
        model: Model,
        steps: TimeSteps | None = None,
        prefix: str = "",
        *,
        is_exacting: bool = False,
    ) -> None:
        self.model, self.steps, self._prefix = model, steps, prefix
        self._is_exacting, self._is_regular = is_exacting, False
        self._name = f"{prefix}solution" + (f" after {steps.count} steps" if steps else "")
        self.nearby = NearbyFactor(model)
        self._warm_starts: WarmStarts | None = None
        # How many of the trajectories that are under way keep their factors.
        self._kept_factors = 0
        self._fields = SampleTable(model.checkpoint, self._name, model.bounds)
        self._histories = SampleTable(model.checkpoint, f"history of {self._name}")

    @classmethod
    def of(cls, model: Model, steps: TimeSteps | None = None, prefix: str = "") -> Evaluator:
        """Return the one that all the runs on a model share."""
        return model.kept(("evaluator", steps, prefix), "solve", partial(cls, model, steps, prefix))

    def central(self) -> State:
        """Return a state at the medians, about which the problem is linearised for estimates.

        It is the solution of a steady problem, and the start of a transient one.
        """
        model = self.model
        if self.steps is None:
            return State(model.kept(central_solution, "solve", partial(central_solution, model)))
        start = model.sampler.start(model.variables.centre[None])
        return State(start, 0, self.steps.stages(1)[0], np.zeros_like(start))

    def __call__(self, samples: Array, *, keep: bool = True) -> Array:
        """Return u at this rank's free nodes, with a column for each sample. In time, the last u.

        Unless they are to `keep`, new solutions are not remembered.
        """
        found = self._fields(samples, self._solve, self.width, keep=keep)
        return np.ascontiguousarray(found[:, 0].T)

    def last_state(self, sample: Array) -> State:
        """Return the solution at one sample, in time with its last stage and its rate."""
        values, *rate = self._fields(sample[None], self._solve, 1)[0, :, :, None]
        if self.steps is None:
            return State(values)
        return State(values, self.steps.count, self.steps.stages(self.steps.count)[-1], *rate)

    def outputs(self, samples: Array, *, with_functionals: bool = True) -> Array:
        """Return a row of outputs for each sample. In time they are those at the end."""
        if self.steps:
            return self.histories(samples)[:, -1, : -len(self.model.sketch)]
        parts = (
            samples[first : first + self.width] for first in range(0, len(samples), self.width)
        )
        found = [
            self.model.at(part).outputs(self(part, keep=False), with_functionals=with_functionals)
            for part in parts
        ]
        return np.hstack(found).T

    def histories(self, samples: Array) -> Array:
        """Return the outputs and then the model's sketch of u, of the shape (N, times, rows)."""
        return self._histories(samples, self._follow, self.width, keep=not self._is_exacting)

    @cached_property
    def _capacity(self) -> int:
        """How many samples can keep a factor of their Jacobian, beside the others' work."""
        pattern = self.model.sampler.matrix.pattern
        zeros = MatrixStack(pattern, np.zeros((len(pattern.columns), 1)))
        zeros.is_symmetric = self.model.system.nonlinear is None
        return self.model.spatial(zeros).capacity // 2

    @cached_property
    def width(self) -> int:
        """How many samples are solved together."""
        model = self.model
        if model.system.is_linear_and_steady:
            return model.sampler.width
        most = min(_NEWTON_SAMPLES * model.comm.size, model.sampler.width)
        return int(np.clip(self._capacity, 1, most))

    def _solve(self, samples: Array) -> Array:
        """Return the solutions at a block of samples, of the shape (N, vectors, n_local)."""
        if self.steps:
            return _columns(deque(self._polled(samples), maxlen=1)[0])
        if self.model.system.nonlinear:
            found = self._by_newton(self.model.at(samples))
        else:
            found = self._linear(self.model.at(samples))
        return found.T[:, None]

    def _linear(self, batch: Batch) -> Array:
        model, matrices = self.model, batch.jacobians()
        if not (self._is_regular or self._is_exacting):
            # This refuses a problem that is singular at every sample.
            model.spatial(matrices).solver(matrices.values[:, :1], EXACT_RTOL).destroy()
            self._is_regular = True
        solver = BlockSolver(model, matrices, self.nearby, tests_each=self._is_exacting)
        try:
            return solver.solve(batch.loads)
        except SingularSampleError as error:
            where = model.variables.describe(batch.samples[error.column])
            advice = model.system.advice_if_singular
            raise ConvergenceError(f"at {where}, {error}. {advice}") from None
        finally:
            solver.release()

    def _by_newton(self, batch: Batch) -> Array:
        model, prefix = self.model, self._prefix
        if self._warm_starts is None and self._is_exacting:
            # The medians need not have a solution, so the most central sample stands in.
            k = int(np.square(batch.samples - batch.samples.mean(axis=0)).sum(axis=1).argmin())
            one = batch.only(slice(k, k + 1))
            with naming_the_sample(one):
                found = solve_once(one, cold_starts(one), prefix)
            self._warm_starts = WarmStarts(model, prefix, one.samples, found)
            if len(batch.samples) == 1:
                return found
        if self._warm_starts is None:
            centre = model.variables.centre[None]
            self._warm_starts = WarmStarts(model, prefix, centre, self.central().values)
        return self._warm_starts.solve(batch, self.nearby)

    def trajectories(self, samples: Array, *, is_kept: bool = True) -> Generator[State, None, None]:
        """Yield the states of at most `width` samples, as `march` does.

        Unless the work `is_kept`, a later job begins it again.
        """
        assert self.steps is not None
        keeps = self._kept_factors + len(samples) <= max(self._capacity, _LEAST_KEPT)
        equations = SampleEquations(self.model.at(samples), None if keeps else self.nearby)

        def solve(stage: Stage, known: Array, guess: Array, last: Array) -> Array:
            def alone(batch: Batch, k: int) -> Array:
                # Past a sudden change, the last state is a safer start than an extrapolated one.
                attempts = [(last[:, [k]], how) for how in (QUICK, DAMPED, FULL_STEPS)]
                return solve_once(batch, attempts, self._prefix)

            batch = equations.batch = equations.batch.at_stage(stage, known)
            try:
                with suppress(ConvergenceError):
                    return newton(equations, [(guess, QUICK)], prefix=self._prefix, is_stage=True)
                return by_halves(batch, guess, self._prefix, alone)
            finally:
                if batch.sampler.matrices_move or not keeps:
                    equations.release()

        self._kept_factors += keeps * len(samples)
        initial, name = partial(self.model.sampler.start, samples), self._name + digest(samples)
        try:
            checkpoint = self.model.checkpoint if is_kept else Checkpoint()
            yield from march(solve, self.steps, initial, checkpoint, name)
        finally:
            self._kept_factors -= keeps * len(samples)
            equations.release()

    def _polled(self, samples: Array) -> Iterator[State]:
        """Yield the states, with a chance to stop after each. Their work is dropped at the end."""
        checkpoint = self.model.checkpoint
        for state in self.trajectories(samples):
            yield state
            if state.step:
                checkpoint.poll()
        checkpoint.drop(lambda name: name.endswith(self._name + digest(samples)))

    def _follow(self, samples: Array) -> Array:
        """Return the `histories` of a block of samples, and remember their last states."""
        model, name = self.model, f"history so far of {self._name}{digest(samples)}"
        rows = list((model.checkpoint.get(name) or {"observed": ()})["observed"])
        for state in self._polled(samples):
            with model.checkpoint.iteration():
                rows[state.step :] = [observed(model, samples, state)]
            model.checkpoint.put(name, {"observed": tuple(rows)})
        if not self._is_exacting:
            self._fields.keep(samples, _columns(state))
        return np.moveaxis(np.array(rows), 2, 0)


def _columns(state: State) -> Array:
    """Return what is remembered of a state in time: u and ∂u/∂t for each sample."""
    assert state.rate is not None
    return np.stack([state.values.T, state.rate.T], axis=1)


def observed(model: Model, samples: Array, state: State) -> Array:
    """Return the outputs of a state, and below them the model's sketch of it, for each sample."""
    outputs = model.at(samples, state.stage).outputs(state.values, state.rate)
    return np.vstack([outputs, parallel.total(model.comm, model.sketch @ state.values)])
