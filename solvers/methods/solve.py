"""Any method on any model: a linear solve, Newton's method around it, or a march above either."""

from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.equations.base import Monitor
from slspg.solvers.equations.march import State, march
from slspg.solvers.equations.newton import DAMPED, FULL_STEPS, QUICK, Strategy, newton
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.methods.base import CoupledMethod, Method, SampleMethod
from slspg.solvers.methods.coupled import KroneckerStages, ModeEquations
from slspg.solvers.methods.history import recorded
from slspg.solvers.methods.kept_solves import SOLUTION, kept_solve
from slspg.solvers.methods.solution import Solution
from slspg.solvers.model.separation.separator import Separator
from slspg.solvers.points.regression import Regression
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.checkpoint import Checkpoint

# Takes an iteration and its residual's norm, or in a transient problem a step and its time.
Progress = Callable[[int, float], None]


def minimise(method: Method, guess: Array | None, progress: Progress | None) -> Solution:
    """Return the method's solution at its problem's resolution. It is collective.

    Args:
        method: It holds the problem.
        guess: Coefficients from which a steady solve may begin, of the shape (n_local, n_ψ).
        progress: Is told how the solve is going.
    """
    problem, model = method.problem, method.problem.model

    def solve(start: Array | None, keep: Monitor) -> Solution:
        def monitor(iteration: int, norm: float, iterate: Callable[[], Array]) -> None:
            if progress:
                progress(iteration, norm)
            keep(iteration, norm, iterate)

        return _steady(method, start, monitor)

    if problem.resolution.steps:
        solution = _transient(method, progress)
    else:
        solution = kept_solve(model.checkpoint, SOLUTION, problem.resolution.basis, guess, solve)
    if not parallel.everywhere(model.comm, np.isfinite(solution.coefficients.sum())):
        raise ConvergenceError("the method gave coefficients that are not finite")
    return solution


def _steady(method: Method, start: Array | None, monitor: Monitor) -> Solution:
    problem, basis = method.problem, method.problem.resolution.basis
    if isinstance(method, SampleMethod):
        reference = method.reference()
        return Solution(method.fit(reference, basis), quadrature_error=reference.error)
    assert isinstance(method, CoupledMethod)
    if problem.system.nonlinear:
        return _by_newton(method, start, monitor)
    equations = method.equations(method.expectations(), basis)
    # A user's PC is made for the equations that they asked for, so it gets no others.
    if start is None and problem.plan.may_reduce and (coarser := equations.coarser()):

        def watch(iteration: int, norm: float, iterate: Callable[[], Array]) -> None:
            monitor(iteration, norm, lambda: basis.adopt(iterate(), coarser.basis))

        with problem.solver(coarser) as solver:
            start = solver.guess(monitor=watch)
        start = None if start is None else basis.adopt(start, coarser.basis)
    with problem.solver(equations) as solver:
        coefficients, iterations = solver.solve(start=start, monitor=monitor)
        return Solution(coefficients, iterations, solver=solver.description)


def _by_newton(method: CoupledMethod, start: Array | None, monitor: Monitor) -> Solution:
    problem, basis = method.problem, method.problem.resolution.basis
    equations = ModeEquations(method)
    name = "Gauss–Newton" if equations.is_gradient else "Newton"
    central = np.pad(problem.evaluator.central().values, ((0, 0), (0, len(basis) - 1)))
    # A full step of Gauss–Newton need not lower the residual that it is meant to minimise.
    quick = replace(DAMPED, is_quick=True) if equations.is_gradient else QUICK

    def solved(attempts: list[tuple[Array, Strategy]]) -> Solution:
        try:
            found = newton(equations, attempts, monitor)
            return Solution(found, equations.steps, solver=f"{name}, by {equations.description}")
        finally:
            equations.release()

    try:
        return solved([(guess, quick) for guess in (start, central) if guess is not None])
    except ConvergenceError:
        # This is the dearest start, and names a sample at which there is no solution.
        projection = problem.reference().project(basis)
    try:
        return solved([(projection, strategy) for strategy in (QUICK, DAMPED, FULL_STEPS)])
    except ConvergenceError as error:
        others = "'galerkin' or " * equations.is_gradient + "'pseudospectral'"
        raise ConvergenceError(
            f"{name} did not converge for the {len(basis)} coupled modes ({error}), although "
            f"there is a solution at each sample. The coupled equations evaluate the residual of "
            f"the polynomials, which can be huge in a tail or beside a kink. Use {others}, or "
            "else a lower degree or a looser tolerance"
        ) from None


def _transient(method: Method, progress: Progress | None) -> Solution:
    problem, model, steps = method.problem, method.problem.model, method.problem.resolution.steps
    assert steps is not None
    with ExitStack() as owned:
        if isinstance(method, SampleMethod):
            state, history = recorded(problem, partial(_fitted_states, method, owned), progress)
            return Solution(state.values, steps.count, 0.0, "a solve at each sample", history)
        assert isinstance(method, CoupledMethod)
        stages: KroneckerStages | ModeEquations
        if problem.plan.expectations.name == "sampled":
            stages = ModeEquations(method)
        else:
            terms, steady = model.stage_terms(steps.shift) or (None, None)
            assert terms is not None and steady is not None
            separator = Separator(steady, problem.resolution.basis, problem.separator.rtol)
            of_a_stage = replace(problem, separator=separator, store={})
            stages = KroneckerStages(terms, type(method)(of_a_stage))
        owned.callback(stages.release)
        initial = partial(problem.fit, model.sampler.start)
        states = march(stages.solve_stage, steps, initial, model.checkpoint, "the modes")
        state, history = recorded(problem, lambda _: states, progress)
        return Solution(state.values, steps.count, 0.0, stages.description, history)


def _fitted_states(method: SampleMethod, owned: ExitStack, first: int) -> Iterator[State]:
    """Yield the method's fit to the trajectories of whichever samples it asks for."""
    problem, system, evaluator = method.problem, method.problem.system, method.problem.evaluator
    marches: dict[bytes, Generator[State, None, None]] = {}
    states: dict[bytes, State] = {}

    def state_of(samples: Array, step: int) -> State:
        if (key := samples.tobytes()) not in marches:
            marches[key] = evaluator.trajectories(samples)
            owned.callback(marches[key].close)
        while key not in states or states[key].step < step:
            states[key] = next(marches[key])
        return states[key]

    def fitted(step: int, part: str) -> Array:
        def solve(samples: Array, keep: bool = True) -> Array:
            blocks = np.array_split(samples, -(-len(samples) // evaluator.width))
            return np.hstack([getattr(state_of(block, step), part) for block in blocks])

        solution = Regression(problem.model, problem.fit, solve, Checkpoint())
        return method.fit(solution, problem.resolution.basis)

    needs_rate = system.rate_outputs or (system.functionals and not system.mass)
    assert evaluator.steps is not None
    for step in range(first, evaluator.steps.count + 1):
        with problem.model.checkpoint.iteration():
            values, rate = fitted(step, "values"), fitted(step, "rate") if needs_rate else None
        yield State(values, step, next(iter(states.values())).stage, rate)
