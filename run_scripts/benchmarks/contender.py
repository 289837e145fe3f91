"""Usage: contender.py NAME ARGUMENTS. Runs one contender, and prints its result as JSON."""

import json
import resource
import sys
from time import perf_counter
from typing import Any

import baselines
import numpy as np
from baselines import fastest
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.linalg import splu

import slspg


def solve(case: str, overrides: dict[str, Any], method: str, **settings: Any) -> dict[str, Any]:
    summary = slspg.solve(
        slspg.from_file(case, overrides), method, errors="none", **settings
    ).summary()
    return summary | {"seconds": summary["seconds"]["total"], "parts": summary["seconds"]}


def kernels(case: str, overrides: dict[str, Any], degree: int) -> dict[str, Any]:
    """The two kernels of an iteration, and the machine's limits."""
    from slspg.solvers.chaos.basis import index_set
    from slspg.solvers.discretised import Discretised
    from slspg.solvers.settings import Settings
    from slspg.solvers.workspace import Workspace

    system = slspg.from_file(case, overrides)
    basis, workspace = index_set(system.variables, degree), Workspace(system)
    model = Discretised(workspace, Settings(), basis, []).model()
    equations: Any = model.equations(1, basis)
    solver, stack = model.mean_solver(None), equations.operator.stack
    x, y = np.random.default_rng(0).random((2, system.n_x, len(basis)))
    square, stream = np.ones((1500, 1500)), np.ones((2, 40_000_000))
    factor = workspace.spatial(model.mean()).factor_entries
    return {
        "product_seconds": fastest(lambda: equations.apply(x, y)),
        "product_flops": 2
        * (stack.values.size * len(basis) + system.n_x * equations.operator.coupling.nnz),
        "product_bytes": 2 * x.nbytes + stack.values.nbytes,
        "solve_seconds": fastest(lambda: solver.solve(x, y)),
        "solve_flops": 4 * factor * len(basis),
        "solve_bytes": 2 * x.nbytes + 16 * factor,
        "peak_flops": 2 * 1500**3 / fastest(lambda: square @ square.copy(), 3),
        "bandwidth": stream.nbytes / fastest(lambda: np.copyto(stream[1], stream[0]), 3),
    }


def sampled_outputs(case: str, overrides: dict[str, Any], count: int) -> dict[str, Any]:
    """The output's mean and standard deviation by quasi-Monte Carlo, with SuperLU at each point."""
    from slspg.solvers.separated import Separated, at_points, outputs_at
    from slspg.solvers.workspace import Workspace

    system = slspg.from_file(case, overrides)
    workspace, functional = Workspace(system), outputs_at(system, system.variables.centre)[0]
    start, estimates = perf_counter(), []
    for seed in range(8):
        values = []
        for point in system.variables.sample(count // 8, seed):
            separated = Separated(workspace, at_points(point[None]))
            stack = separated.matrices().stack
            matrix = sparse.csc_array(
                (stack.values[:, 0], stack.pattern.columns, stack.pattern.pointers)
            )
            values.append(functional @ splu(matrix).solve(separated.loads().columns[:, 0]))
        estimates.append([np.mean(values), np.std(values)])
    errors = np.std(estimates, axis=0, ddof=1) / np.sqrt(8)
    return {
        "seconds": perf_counter() - start,
        "values": np.mean(estimates, axis=0).tolist(),
        "errors": errors.tolist(),
    }


def main() -> None:
    name, arguments = sys.argv[1], json.loads(sys.argv[2])
    result = (globals().get(name) or getattr(baselines, name))(**arguments)
    comm = MPI.COMM_WORLD
    peaks = comm.allgather(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    if comm.rank == 0:
        print(json.dumps(result | {"bytes": max(peaks)}))


if __name__ == "__main__":
    main()
