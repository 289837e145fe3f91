"""The deterministic problem at one point, assembled as the user stated it, and solved."""

import warnings
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.errors import AccuracyWarning, ConvergenceError
from slspg.solvers.linalg.norms import EPSILON, round_off
from slspg.solvers.model.assembled import Model
from slspg.solvers.model.system import Snapshot, Term, Terms
from slspg.solvers.nonlinear.steady import SteadySampler
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.checkpoint import ROWS, Entry, digest
from slspg.solvers.runtime.exchange import times
from slspg.solvers.spatial.regularity import MOST_ERROR, Inertia, trial_errors

# Of a solve that iterates, since its factors would not fit.
_RTOL = 1e-11


@dataclass(frozen=True)
class DirectSolve:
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


def _sum_at(model: Model, terms: Terms[Any], point: Array) -> Any:
    """Σ θ(ξ)·value, for terms without fields. A sparse sum has one pattern for all the points."""
    parts = [
        float(term.factor(point[None])[0]) * model.assembled(term)
        for term in terms
        if isinstance(term, Term)
    ]
    if not sparse.issparse(parts[0]):
        return sum(parts)
    entries = [sparse.coo_array(part) for part in parts]
    data, rows, columns = (
        np.concatenate([getattr(part, name) for part in entries]) for name in ("data", "row", "col")
    )
    return sparse.csr_array((data, (rows, columns)), parts[0].shape)


def _snapshot(model: Model, point: Array) -> Snapshot:
    system = model.system
    if system.snapshot is None:
        matrix, load = (_sum_at(model, terms, point) for terms in (system.matrix, system.load))
        snapshot = Snapshot(matrix, load, np.zeros(0))
    else:
        snapshot = system.snapshot(point)
    if snapshot.outputs is not None:
        return snapshot
    if not system.outputs:
        return replace(snapshot, outputs=np.zeros((0, system.n_local + system.n_prescribed)))
    return replace(snapshot, outputs=_sum_at(model, system.outputs, point))


def solve_directly(model: Model, point: Array) -> DirectSolve:
    """Raises `ConvergenceError` if the problem has no digits at this point. Collective."""
    checkpoint, name = model.checkpoint, f"direct solve at {digest(point)}"
    if (found := checkpoint.get(name)) is None:
        checkpoint.poll()
        if residual := model.system.residual:
            # The snapshot's solve is then one more step of Newton's method, on the stated forms.
            residual.move_to(SteadySampler.of(model).state_at(point))
        found = solve_snapshot(model, point)
        checkpoint.put(name, found, lasting=True)
    inertia = None
    if "negative" in found:
        inertia = Inertia(int(found["negative"]), bool(found["is_exact"]))
    (solution, noise), (outputs, output_noise, sizes) = found[ROWS].T, found["outputs"]
    return DirectSolve(point, solution, noise, outputs, output_noise, sizes, inertia)


def solve_snapshot(model: Model, point: Array) -> Entry:
    """Its rows have the solution and its round-off."""
    system, comm = model.system, model.comm
    snapshot = _snapshot(model, point)
    load = snapshot.load - times(comm, snapshot.matrix[:, system.n_x :], snapshot.prescribed)
    if not parallel.everywhere(comm, np.isfinite(load.sum() + snapshot.matrix.data.sum())):
        raise ConvergenceError("A or b is not finite")
    stack = model.stack([snapshot.matrix])
    solver = model.spatial(stack).unchecked_solver(stack.values, _RTOL)
    try:
        doubtful = solver.is_exact and not solver.is_sound
        if doubtful and trial_errors(stack.pattern, stack.values, solver.solve)[0] > MOST_ERROR:
            raise ConvergenceError("A is singular to working precision")
        solution = solver.solve(load[:, None])
        noise = 100 * _RTOL * np.abs(solution)
        if solver.is_exact:
            noise = round_off(stack.pattern, stack.values, solver.solve, solution)
    finally:
        solver.destroy()
    matrix, prescribed = snapshot.outputs, snapshot.prescribed[:, None]
    values = np.append(solution, prescribed)
    errors = np.append(noise, np.spacing(np.abs(prescribed)))
    products = (
        matrix @ values + snapshot.offsets,
        abs(matrix) @ errors + EPSILON * np.abs(snapshot.offsets),
        abs(matrix) @ np.abs(values) + np.abs(snapshot.offsets),
    )
    outputs = parallel.total(comm, np.array(products))
    if system.diagnose and (doubt := system.diagnose(point, solution[:, 0], snapshot.prescribed)):
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    if system.complete:
        solution, prescribed = system.complete(solution, prescribed)
    if system.functionals:
        exact, moved = (
            system.functional_values(point, free[:, 0], prescribed[:, 0])
            for free in (solution, solution + noise)
        )
        sizes = np.abs(exact)
        outputs[:, list(system.functionals)] = exact, abs(moved - exact) + _RTOL * sizes, sizes
    found = {ROWS: np.hstack([solution, noise]), "outputs": outputs}
    return found | (asdict(solver.inertia) if solver.inertia else {})
