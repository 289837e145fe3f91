"""Deterministic solves at many samples: `slspg.solve_at`, and a loop around Firedrake's solver.

Each problem gives a residual, its solution, the conditions and an output, for some constants that
are uniform on [−1, 1].
"""

from time import perf_counter
from typing import Any

import numpy as np

CHOLMOD = {"snes_type": "ksponly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
# Beside slspg's eleven digits, Newton's method gets Firedrake's defaults and the last solution.
NEWTON: dict[str, str] = {}


def wall(fd: Any, a: Any, b: Any, c: Any) -> tuple[Any, ...]:
    space = fd.FunctionSpace(fd.UnitSquareMesh(128, 128), "CG", 1)
    u, v, x = fd.Function(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())
    k = fd.conditional(x[0] < 0.4, 1 + 0.5 * a, 3 + c)
    form = (k * fd.dot(fd.grad(u), fd.grad(v)) - v) * fd.dx + (5 + 3 * b) * u * v * fd.ds(2)
    return form, u, [fd.DirichletBC(space, 0, 1)], u * fd.dx, CHOLMOD


def block(fd: Any, a: Any, b: Any, c: Any) -> tuple[Any, ...]:
    space = fd.FunctionSpace(fd.UnitCubeMesh(28, 28, 28), "CG", 1)
    u, v, x = fd.Function(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())
    k = fd.exp(0.3 * (a * x[0] + b * fd.sin(3 * x[1]) + c * x[2] ** 2))
    form = (k * fd.dot(fd.grad(u), fd.grad(v)) - v) * fd.dx(degree=1)
    return form, u, [fd.DirichletBC(space, 0, "on_boundary")], u * fd.dx, CHOLMOD


def shape(fd: Any, a: Any, b: Any, c: Any) -> tuple[Any, ...]:
    space = fd.VectorFunctionSpace(fd.RectangleMesh(48, 12, 4, 1), "CG", 2)
    u, v, x = fd.Function(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())
    stretch = fd.grad(fd.as_vector([x[0], x[1] * (1 + 0.1 * a + 0.04 * b * x[0])]))
    e, w = (fd.sym(fd.grad(z) * fd.inv(stretch)) for z in (u, v))
    work = (1.6e11 * fd.inner(e, w) + 1.2e11 * fd.tr(e) * fd.tr(w)) * fd.det(stretch)
    form = work * fd.dx(degree=4) + 1e6 * (1 + 0.1 * c) * v[1] * fd.ds(2)
    return form, u, [fd.DirichletBC(space, 0, 1)], u[1] * fd.ds(2), CHOLMOD


def conduction(fd: Any, a: Any, b: Any, c: Any) -> tuple[Any, ...]:
    space = fd.FunctionSpace(fd.UnitSquareMesh(64, 64), "CG", 1)
    u, v, x = fd.Function(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())
    k = (1 + 0.4 * a * x[0]) * (1 + (4 + 2 * b) * u**2)
    form = (k * fd.dot(fd.grad(u), fd.grad(v)) - (10 + 2 * c) * v) * fd.dx(degree=3)
    return form, u, [fd.DirichletBC(space, 0, "on_boundary")], u * fd.dx, NEWTON


def rubber(fd: Any, a: Any, b: Any, c: Any) -> tuple[Any, ...]:
    space = fd.VectorFunctionSpace(fd.RectangleMesh(32, 8, 4, 1), "CG", 2)
    u = fd.Function(space)
    gradient, mu = fd.Identity(2) + fd.grad(u), 3.84 + 0.3 * a
    volume = fd.ln(fd.det(gradient))
    energy = mu / 2 * (fd.inner(gradient, gradient) - 2) - mu * volume + (2.9 + b / 3) * volume**2
    form = fd.derivative((energy + (0.05 + 0.01 * c) * u[1]) * fd.dx(degree=4), u)
    return form, u, [fd.DirichletBC(space, 0, 1)], u[1] * fd.ds(2), NEWTON


def cavity(fd: Any, a: Any, b: Any, c: Any) -> tuple[Any, ...]:
    mesh = fd.UnitSquareMesh(20, 20)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w, (v, q), (x, y) = fd.Function(space), fd.TestFunctions(space), fd.SpatialCoordinate(mesh)
    u, p = fd.split(w)
    flow = 0.005 * (1 + 0.3 * a) * fd.inner(fd.grad(u), fd.grad(v)) + fd.dot(fd.grad(u) * u, v)
    form = (flow - p * fd.div(v) - q * fd.div(u) - 1e-8 * p * q - c * x * v[1] / 100) * fd.dx(
        degree=5
    )
    lid = fd.as_vector([(1 + 0.2 * b) * 16 * (x * (1 - x)) ** 2, 0])
    bcs = [fd.DirichletBC(space.sub(0), 0, (1, 2, 3)), fd.DirichletBC(space.sub(0), lid, 4)]
    return form, w, bcs, u[0] * y * fd.dx, NEWTON


PROBLEMS = {make.__name__: make for make in (wall, block, shape, conduction, rubber, cavity)}


def solves(problem: str, count: int, by_slspg: bool) -> dict[str, Any]:
    """The clock runs from the finished forms to the outputs."""
    import firedrake as fd

    import slspg

    constants = [fd.Constant(0.0) for _ in range(3)]
    form, u, bcs, output, options = PROBLEMS[problem](fd, *constants)
    values = np.random.default_rng(0).uniform(-1, 1, (count, 3))
    laws, found = dict.fromkeys(constants, slspg.law("uniform", lower=-1, upper=1)), []
    start = perf_counter()
    if by_slspg:
        system = slspg.from_residual(form, u, bcs, laws=laws, outputs=[output])
        found = slspg.solve_at(system, values)[:, 0].tolist()
    else:
        stated = fd.NonlinearVariationalProblem(form, u, bcs)
        solver = fd.NonlinearVariationalSolver(stated, solver_parameters=options or None)
        for row in values:
            for constant, value in zip(constants, row, strict=True):
                constant.assign(value)
            solver.solve()
            found.append(float(fd.assemble(output)))
    return {"seconds": perf_counter() - start, "values": found}
