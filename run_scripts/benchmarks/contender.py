"""Usage: contender.py NAME ARGUMENTS. Runs one contender, and prints its result as JSON."""

import json
import resource
import shutil
import sys
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any

import baselines
import beyond_linear
import deterministic
import many_variables
import numpy as np
import rivals
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

import slspg


def solve(case: str, overrides: dict[str, Any], method: str, **settings: Any) -> dict[str, Any]:
    system = slspg.from_file(case, overrides)
    if settings.pop("multigrid", False):
        PETSc.Options()["spatial_factor_megabytes"] = 0
    try:
        summary = slspg.solve(system, method, errors="none", check=0, **settings).summary()
    except slspg.ConvergenceError as error:
        return {"failure": str(error).partition(". ")[0]}
    return summary | {"seconds": summary["seconds"]["total"], "parts": summary["seconds"]}


def whole_run(case: str, overrides: dict[str, Any], **options: Any) -> dict[str, Any]:
    """`slspg run`, with its estimate and the peak of what Python and NumPy hold beyond the mesh."""
    from slspg.forms.pde import weak_form
    from slspg.jobs.job import planned_memory, read_problem

    comm, make_domain = MPI.COMM_WORLD, weak_form.make_domain
    traced = options.pop("traced", False)
    for name, value in options.items():
        PETSc.Options()[name] = value

    def mesh_then_trace(*arguments: Any) -> Any:
        mesh = make_domain(*arguments)
        tracemalloc.start()
        return mesh

    folder = comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None)
    cells = overrides.get("mesh", {}).get("cells") or overrides["mesh.cells"]
    small = {"mesh.cells": [10] * len(cells)}
    slspg.run(case, overrides | small, f"{folder}/compiled")
    weak_form.make_domain = mesh_then_trace if traced else make_domain
    slspg.run(case, overrides, f"{folder}/measured")
    weak_form.make_domain = make_domain
    found = {
        "allocated": max(comm.allgather(tracemalloc.get_traced_memory()[1])),
        "resident": comm.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss),
    }
    tracemalloc.stop()
    if comm.rank == 0:
        shutil.rmtree(folder)
    return found | {
        "estimate": planned_memory(read_problem(case, overrides, comm), comm.size, comm)
    }


def adaptive(case: str, overrides: dict[str, Any], tolerance: float) -> dict[str, Any]:
    """`final` is the time of one solve from nothing on the last basis."""
    from slspg.solvers.settings import Settings
    from slspg.solvers.study.driver import Study
    from slspg.solvers.study.loop import study

    system = slspg.from_file(case, overrides)
    with warnings.catch_warnings(action="ignore"):
        slspg.solve(system, degree=1, errors="none")  # This compiles the spot check.
    run = slspg.solve(system, tolerance=tolerance, errors="none")
    basis = run.expansion.basis
    final = next(study(Study(system, Settings(errors="none", check=0), basis), "galerkin", basis))
    return {"seconds": run.seconds["total"], "final": final.seconds["total"], "n_psi": len(basis)}


def _fastest_in_turn(works: dict[str, Callable[[], Any]], rounds: int = 40) -> dict[str, float]:
    """Time the works in turn, so that each gets as many of the machine's quiet moments."""
    seconds = dict.fromkeys(works, np.inf)
    for _ in range(rounds):
        for name, work in works.items():
            start = perf_counter()
            work()
            seconds[name] = min(seconds[name], perf_counter() - start)
    return seconds


def kernels(case: str, cells: int, degree: int) -> dict[str, Any]:
    """The two kernels of an iteration, a MATNEST's product, and the machine's limits."""
    from slspg.solvers.chaos.polynomials.basis import index_set
    from slspg.solvers.chaos.rules.samples import SampledRules
    from slspg.solvers.equations.separated import ProductExpectations
    from slspg.solvers.model.model import Model
    from slspg.solvers.model.separation.separator import Separator
    from slspg.solvers.settings import DEFAULT_RTOL

    system = slspg.from_file(case, {"mesh.cells": [cells, cells]})
    basis, model = index_set(system.variables, degree), Model(system)
    expectations = ProductExpectations.of(
        Separator(model, basis, DEFAULT_RTOL), SampledRules(basis, 0, ())
    )
    operator, solver = (
        expectations.galerkin_equations(basis).operator,
        expectations.mean_solver(None),
    )
    factor, values = model.spatial(expectations.mean()).factor_entries, operator.stack.values
    nest = baselines.nest_operator(cells, degree)
    x, y, solved = np.ones((3, system.n_x, len(basis)))
    source, target = (PETSc.Vec().createWithArray(np.ones(x.size)) for _ in range(2))
    square, stream = np.ones((2, 1000, 1000)), np.ones((2, 20_000_000))
    seconds = _fastest_in_turn(
        {
            "product": lambda: operator.apply(x, y),
            "nest": lambda: nest.mult(source, target),
            "solve": lambda: solver.solve(x, solved),
            "dgemm": lambda: square[0] @ square[1],
            "copy": lambda: np.copyto(stream[1], stream[0]),
        }
    )
    return {
        "times": seconds,
        "products_differ_by": abs(np.linalg.norm(y) / target.norm() - 1),
        "flops": {
            "product": 2 * operator.coupling.nnz * (len(values) + system.n_x),
            "solve": 4 * factor * len(basis),
            "dgemm": 2 * 1000**3,
        },
        "moved": {
            "product": 2 * x.nbytes + values.nbytes,
            "solve": 2 * x.nbytes + 16 * factor,
            "copy": stream.nbytes,
        },
    }


regression, solves = many_variables.regression, deterministic.solves


def sampled_outputs(case: str, overrides: dict[str, Any], count: int) -> dict[str, Any]:
    """The output's mean and standard deviation by quasi-Monte Carlo, with SuperLU per sample."""
    from slspg.solvers.chaos.formulas.formula import evaluate
    from slspg.solvers.model.model import Model
    from slspg.solvers.model.separation.separated import Separated, at_points, outputs_at

    system = slspg.from_file(case, overrides)
    model, functional = Model(system), outputs_at(system, system.variables.centre)[0]
    start, estimates = perf_counter(), []
    for seed in range(8):
        values = []
        for point in system.variables.sample(count // 8, seed):
            separated = Separated(model, at_points(point[None]))
            stack = separated.matrices().stack
            entries = stack.values @ evaluate(separated.matrices().factors, point[None])[0]
            matrix = sparse.csr_array((entries, stack.pattern.columns, stack.pattern.pointers))
            load = separated.loads().columns @ evaluate(separated.loads().factors, point[None])[0]
            values.append(functional @ splu(matrix.tocsc()).solve(load))
        estimates.append([np.mean(values), np.std(values)])
    errors = np.std(estimates, axis=0, ddof=1) / np.sqrt(8)
    return {
        "seconds": perf_counter() - start,
        "values": np.mean(estimates, axis=0).tolist(),
        "errors": errors.tolist(),
    }


def mechanism(which: str, **arguments: Any) -> dict[str, Any]:
    import mechanisms

    return {"tasks": getattr(mechanisms, which)(**arguments)}


def main() -> None:
    name, arguments = sys.argv[1], json.loads(sys.argv[2])
    result = (vars(baselines) | vars(rivals) | vars(beyond_linear) | globals())[name](**arguments)
    comm = MPI.COMM_WORLD
    peaks = comm.allgather(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    if comm.rank == 0:
        print(json.dumps(result | {"bytes": max(peaks)}))


if __name__ == "__main__":
    main()
