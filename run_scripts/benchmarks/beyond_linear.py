"""A problem in time and a nonlinear one, and their rivals: sparse grids around Firedrake."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from problems import affine_settings, affine_waves, diffusion

CELLS, END, STEPS = 64, 0.1, 100
HEATING = {"mesh.cells": [CELLS] * 2, "time": {"end": END, "steps": STEPS}}
_WAVES = affine_settings(6, [CELLS] * 2)
CONDUCTION = _WAVES | {
    "pde.diffusivity": f"({_WAVES['pde.diffusivity']}) * (1 + 4 * u**2)",
    "pde.source": "10",
}


def _on_sparse_grid(output: Callable[[Any], float], count: int, degree: int) -> dict[str, Any]:
    from baselines import smolyak_weights

    weights = smolyak_weights(degree, count)
    output(np.zeros(count))  # It compiles.
    start = perf_counter()
    modes = sum(output(np.array(node)) * row for node, row in weights.items())
    qoi = {"mean": [modes[0]], "std": [np.linalg.norm(modes[1:])]}
    return {"seconds": perf_counter() - start, "qoi": qoi, "solves": len(weights)}


def time_stepper(degree: int, assembles_once: bool) -> dict[str, Any]:
    """Step by slspg's SDIRK scheme, with one CHOLMOD factor for each sample.

    It is Firedrake's solver with a constant Jacobian, or a loop of PETSc's that assembles no load.
    """
    import firedrake as fd

    problem, gamma = diffusion("affine", CELLS), 1 - 0.5**0.5
    space, shift = problem.bc.function_space(), STEPS / (gamma * END)
    u, known, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
    mass = shift * fd.TrialFunction(space) * v * fd.dx(degree=3)
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
    load = problem.load + fd.action(mass, known)
    stated = fd.LinearVariationalProblem(
        problem.a + mass, load, u, problem.bc, constant_jacobian=True
    )
    solver = fd.LinearVariationalSolver(stated, solver_parameters=options)
    integral, masses = (
        fd.assemble(v * fd.dx).dat.data_ro,
        fd.assemble(mass, bcs=problem.bc).petscmat,
    )
    b = fd.assemble(problem.load, bcs=problem.bc).dat.data_ro
    x, rhs = masses.createVecs()

    def by_firedrake(values: Any) -> Any:
        known.dat.data[:] = values
        solver.solve()
        return u.dat.data_ro.copy()

    def by_petsc(values: Any) -> Any:
        x.array[:] = values
        masses.mult(x, rhs)
        rhs.array[:] += b
        solver.snes.ksp.solve(rhs, x)
        return x.array_r.copy()

    def output(point: Any) -> float:
        problem.at(point)
        solver.invalidate_jacobian()
        state, stage = np.zeros(len(b)), by_firedrake
        for _ in range(STEPS):
            middle, stage = stage(state), by_petsc if assembles_once else by_firedrake
            state = stage(state + (1 - gamma) / gamma * (middle - state))
        return float(integral @ state)

    return _on_sparse_grid(output, 8, degree)


def newton_solver(degree: int) -> dict[str, Any]:
    """Firedrake's Newton solver with LU, from the solution at the mean, to six digits."""
    import firedrake as fd

    mesh = fd.UnitSquareMesh(CELLS, CELLS, quadrilateral=True)
    space, (x, y) = fd.FunctionSpace(mesh, "Q", 1), fd.SpatialCoordinate(mesh)
    u, v, xi = fd.Function(space), fd.TestFunction(space), [fd.Constant(0.0) for _ in range(6)]
    kappa = 1 + sum(
        size * fd.cos(2 * fd.pi * kx * x) * fd.cos(2 * fd.pi * ky * y) * constant
        for (size, kx, ky), constant in zip(affine_waves(6), xi, strict=True)
    )
    form = (kappa * (1 + 4 * u**2) * fd.dot(fd.grad(u), fd.grad(v)) - 10 * v) * fd.dx(degree=3)
    problem = fd.NonlinearVariationalProblem(form, u, fd.DirichletBC(space, 0, "on_boundary"))
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options | {"snes_rtol": 1e-6})
    solver.solve()
    central, integral = u.copy(deepcopy=True), fd.assemble(v * fd.dx).dat.data_ro
    solver.snes.setTolerances(atol=1e-10)

    def output(point: Any) -> float:
        for constant, value in zip(xi, point, strict=True):
            constant.assign(value)
        u.assign(central)
        solver.solve()
        return float(integral @ u.dat.data_ro)

    return _on_sparse_grid(output, 6, degree)
