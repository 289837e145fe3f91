"""The deterministic problem at one sample, assembled as the user stated it, and solved."""

import warnings
from dataclasses import asdict, dataclass

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.equations.newton import STAGE_RTOL
from slspg.solvers.errors import AccuracyWarning, ConvergenceError
from slspg.solvers.linalg.norms import EPSILON, round_off
from slspg.solvers.model.model import Model
from slspg.solvers.points.evaluator import Evaluator
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.checkpoint import ROWS, Entry, digest
from slspg.solvers.runtime.exchange import times
from slspg.solvers.spatial.regularity import MOST_ERROR, Inertia, trial_errors

# Of a solve that iterates, since its factors would not fit.
_RTOL = 1e-11
# The stages' solves leave about this fraction of the change since t = 0, far below their bound.
_OF_STAGES = STAGE_RTOL / 30


@dataclass(frozen=True)
class StatedSolve:
    """u at this rank's free nodes and the outputs q = Fu, each with its round-off.

    `output_sizes` is |F|·|u|. `inertia` is that of A, where it is known.
    """

    point: Array
    solution: Array
    solution_noise: Array
    outputs: Array
    output_noise: Array
    output_sizes: Array
    inertia: Inertia | None


def solve_as_stated(evaluator: Evaluator, sample: Array) -> StatedSolve:
    """Solve at one sample. Raises `ConvergenceError` if the problem has no digits there.

    Unless the problem is linear and steady, the stated forms take one more step of Newton's method
    from the evaluator's solution, which in time is that of the last stage. Collective.
    """
    model, name = evaluator.model, f"direct solve at {digest(sample)}"
    if (found := model.checkpoint.get(name)) is None:
        model.checkpoint.poll()
        point, of_rates, of_stages = sample, np.zeros(1), np.zeros(1)
        if not model.system.is_linear_and_steady:
            state = evaluator.last_state(sample)
            batch = model.at(sample[None], state.stage, state.known)
            point, of_rates = batch.points[0], np.ravel(batch.rate_outputs(state.rate))
            model.system.move_to(batch.states(state.values))
            if state.stage:
                of_stages = _OF_STAGES * np.abs(state.values - model.sampler.start(sample[None]))
        found = solve_snapshot(model, point, of_stages)
        found["outputs"][0] += of_rates
        model.checkpoint.put(name, found, lasting=True)
    inertia = None
    if "negative" in found:
        inertia = Inertia(int(found["negative"]), bool(found["is_exact"]))
    (solution, noise), (outputs, output_noise, sizes) = found[ROWS].T, found["outputs"]
    return StatedSolve(sample, solution, noise, outputs, output_noise, sizes, inertia)


def solve_snapshot(model: Model, point: Array, earlier_error: Array) -> Entry:
    """Return the solution and its round-off as two columns, with the outputs and the inertia.

    The outputs' round-off also allows for an `earlier_error` of u, since a flux that cancels has
    no other size.
    """
    system, comm = model.system, model.comm
    snapshot = model.as_stated(point)
    load = snapshot.load - times(comm, snapshot.matrix[:, system.n_x :], snapshot.prescribed)
    if not parallel.everywhere(comm, np.isfinite(load.sum() + snapshot.matrix.data.sum())):
        raise ConvergenceError("A or b is not finite")
    stack = model.stack([snapshot.matrix])
    solver = model.spatial(stack).unchecked_solver(stack.values, _RTOL)
    try:
        is_unsure = solver.is_exact and not solver.is_sound
        if is_unsure and trial_errors(stack.pattern, stack.values, solver.solve)[0] > MOST_ERROR:
            raise ConvergenceError("A is singular to working precision")
        solution = solver.solve(load[:, None])
        noise = 100 * _RTOL * np.abs(solution)
        if solver.is_exact:
            noise = round_off(stack.pattern, stack.values, solver.solve, solution)
    finally:
        solver.destroy()
    matrix, prescribed = snapshot.outputs, snapshot.prescribed[:, None]
    values = np.append(solution, prescribed)
    errors = np.append(noise + earlier_error, np.spacing(np.abs(prescribed)))
    products = (
        matrix @ values + snapshot.offsets,
        abs(matrix) @ errors + EPSILON * np.abs(snapshot.offsets),
        abs(matrix) @ np.abs(values) + np.abs(snapshot.offsets),
    )
    outputs = parallel.total(comm, np.array(products))
    if system.diagnose and (finding := system.diagnose(point, solution[:, 0], snapshot.prescribed)):
        warnings.warn(finding, AccuracyWarning, stacklevel=2)
    solution, prescribed = system.completed(solution, prescribed)
    if system.functionals:
        exact, moved = (
            system.functional_values(point, free[:, 0], prescribed[:, 0])
            for free in (solution, solution + noise + earlier_error)
        )
        sizes = np.abs(exact)
        outputs[:, list(system.functionals)] = exact, abs(moved - exact) + _RTOL * sizes, sizes
    found = {ROWS: np.hstack([solution, noise]), "outputs": outputs}
    return found | (asdict(solver.inertia) if solver.inertia else {})
