"""Three problems with non-separable coefficients, and regression on deterministic solves."""

import itertools
from time import perf_counter
from typing import Any

import numpy as np

# The number of the field's modes and its std, a further uniform variable, and the PDE.
PROBLEMS: dict[str, dict[str, Any]] = {
    "saturating": {"cells": 32, "modes": 8, "std": 1.0, "pde": {"diffusivity": "1.5 + tanh(g)"}},
    "reacting": {
        "cells": 32,
        "modes": 6,
        "std": 0.7,
        "range": (0, 20),
        "pde": {"diffusivity": "exp(g)", "reaction": "c"},
    },
    "transport": {
        "cells": 48,
        "modes": 5,
        "std": 0.5,
        "range": (0.3, 0.7),
        "pde": {"diffusivity": "0.03 * exp(g)", "wind": ["cos(c)", "sin(c)"]},
    },
}


def overrides(name: str, refinement: float = 1.0) -> dict[str, Any]:
    """The changes to diffusion-1. `refinement` multiplies the number of cells."""
    problem = PROBLEMS[name]
    changes = {
        "mesh.cells": [round(problem["cells"] * refinement**0.5)] * 2,
        "variables.xi.count": problem["modes"],
        "fields.g.std": problem["std"],
        "fields.g.correlation_length": 1,
        "pde": problem["pde"] | {"source": "1"},
        "qoi": {"kind": "integral"},
    }
    if "range" in problem:
        lower, upper = problem["range"]
        changes["variables.c"] = {"distribution": "uniform", "lower": lower, "upper": upper}
    return changes


def regression(which: str, count: int, degree: int) -> dict[str, Any]:
    """Least squares on `count` Sobol points. The field reaches Firedrake at quadrature points."""
    import firedrake as fd
    from numpy.polynomial import hermite_e, legendre
    from scipy import linalg, special
    from scipy.stats import qmc

    import slspg

    problem = PROBLEMS[which]
    n_modes, dimension = problem["modes"], problem["modes"] + ("range" in problem)
    mesh = fd.UnitSquareMesh(problem["cells"], problem["cells"], quadrilateral=True)
    space, dx = fd.FunctionSpace(mesh, "Q", 1), fd.dx(degree=3)
    u, v, c = fd.TrialFunction(space), fd.TestFunction(space), fd.Constant(0.5)
    g = fd.Function(fd.FunctionSpace(mesh, "DQ", 1, variant="spectral"))
    xi = [fd.Constant(0.0) for _ in range(n_modes)]
    field, _ = slspg.random_field(mesh, xi, "separable-exponential", 1, std=problem["std"])
    modes = []
    for unit in np.eye(n_modes):
        for constant, value in zip(xi, unit, strict=True):
            constant.assign(value)
        modes.append(g.interpolate(field).dat.data_ro.copy())

    stiffness, wind = fd.dot(fd.grad(u), fd.grad(v)), fd.as_vector([fd.cos(c), fd.sin(c)])
    a = {
        "saturating": (1.5 + fd.tanh(g)) * stiffness,
        "reacting": fd.exp(g) * stiffness + c * u * v,
        "transport": 0.03 * fd.exp(g) * stiffness + fd.dot(wind, fd.grad(u)) * v,
    }[which]
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
    if which == "transport":
        options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
    solution, bc = fd.Function(space), fd.DirichletBC(space, 0, "on_boundary")
    variational = fd.LinearVariationalProblem(a * dx, v * dx, solution, bc)
    solver = fd.LinearVariationalSolver(variational, solver_parameters=options)
    solver.solve()
    choices = itertools.combinations_with_replacement(range(dimension + 1), degree)
    indices = np.array([np.bincount(choice, minlength=dimension + 1)[1:] for choice in choices])

    start, solutions = perf_counter(), []
    points = qmc.Sobol(dimension, seed=0).random(count)
    for point in points:
        g.dat.data_wo[:] = special.ndtri(point[:n_modes]) @ modes
        c.assign(np.interp(point[-1], [0, 1], problem.get("range", (0, 0))))
        solver.solve()
        solutions.append(solution.dat.data_ro.copy())
    psi, orders = np.ones((count, len(indices))), np.arange(degree + 1)
    for m, column in enumerate(points.T):
        table = (
            hermite_e.hermevander(special.ndtri(column), degree) / special.factorial(orders) ** 0.5
        )
        if m >= n_modes:
            table = legendre.legvander(2 * column - 1, degree) * np.sqrt(2 * orders + 1)
        psi *= table[:, indices[:, m]]
    coefficients = linalg.solve(psi.T @ psi, psi.T @ np.array(solutions), assume_a="pos")
    return {
        "seconds": perf_counter() - start,
        "solves": count,
        "mean_l2": float(np.linalg.norm(coefficients[0])),
        "variance_sum": float(np.square(coefficients[1:]).sum()),
    }
