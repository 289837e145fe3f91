"""A solve whose iterate, and then whose solution, a later job can take up."""

from collections.abc import Callable

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.equations.base import Monitor
from slspg.solvers.methods.solution import Solution
from slspg.solvers.runtime.checkpoint import ROWS, Checkpoint

SOLUTION = "solution"


def last_kept(checkpoint: Checkpoint, name: str, basis: Basis) -> Array | None:
    """Return the latest iterate or solution of this name in the basis, from whichever step."""
    kept = checkpoint.get(name)
    return basis.adopt(kept[ROWS], Basis(basis.variables, kept["indices"])) if kept else None


def kept_solve(
    checkpoint: Checkpoint,
    name: str,
    basis: Basis,
    start: Array | None,
    solve: Callable[[Array | None, Monitor], Solution],
) -> Solution:
    """Return `solve(start, monitor)`, resuming from what the checkpoint has of it."""
    kept = checkpoint.get(name) or {}
    if "iterations" in kept and np.array_equal(kept["indices"], basis.indices):
        figures = int(kept["iterations"]), float(kept["quadrature_error"])
        return Solution(kept[ROWS], *figures, str(kept["solver"]) or None)
    if start is None or (kept and "iterations" not in kept):
        start = last_kept(checkpoint, name, basis)
    del kept
    checkpoint.poll()

    def monitor(iteration: int, norm: float, iterate: Callable[[], Array]) -> None:
        def entry() -> dict[str, Array]:
            return {ROWS: iterate(), "indices": basis.indices}

        checkpoint.poll_with(name, entry if iteration and np.isfinite(norm) else None)

    solution = solve(start, monitor)
    finished = {
        ROWS: solution.coefficients,
        "indices": basis.indices,
        "iterations": solution.iterations,
        "quadrature_error": solution.quadrature_error,
        "solver": solution.solver or "",
    }
    checkpoint.put(name, finished)
    return solution
