"""The strongest ways to a mean and a std that an expert could write, with no code of slspg's.

As for slspg, the clock leaves out imports, the mesh and compilation, and holds the assembly.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import firedrake as fd
import numpy as np
from baselines import Result, cholesky, petsc_matrix, smolyak_weights, summary_of
from firedrake.petsc import PETSc
from numpy.polynomial import hermite_e
from problems import MANY_TERMS, affine_waves, diffusion
from scipy import sparse, special
from scipy.stats import qmc

_CHOLMOD = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}


@dataclass
class Affine:
    """A = A₀ + Σ ξ_m·A_m with each ξ_m uniform on `ends`, and the output is `output`·u."""

    forms: list[Any]
    load: Any
    output: Any
    ends: tuple[float, float]

    def __post_init__(self) -> None:
        space = self.load.arguments()[0].function_space()
        fixed = fd.DirichletBC(space, 0, "on_boundary").nodes
        self._free = np.setdiff1d(np.arange(space.dim()), fixed)
        self._tensor = fd.assemble(self.forms[0])
        self.assemble()

    def assemble(self) -> tuple[sparse.csr_array, Any, Any, Any]:
        """The pattern on the free nodes, a row of values for each term, b, and the output."""
        values = [
            fd.assemble(form, tensor=self._tensor).petscmat.getValuesCSR()[2] for form in self.forms
        ]
        pointers, columns, _ = self._tensor.petscmat.getValuesCSR()
        places = sparse.csr_array((np.arange(1, len(columns) + 1), columns, pointers))
        places = places[self._free][:, self._free]
        places.sort_indices()
        vectors = (fd.assemble(form).dat.data_ro[self._free] for form in (self.load, self.output))
        return places, np.array([entries[places.data - 1] for entries in values]), *vectors

    def sobol_points(self, count: int) -> Any:
        return np.interp(qmc.Sobol(len(self.forms) - 1, seed=0).random(count), [0, 1], self.ends)


def _square(cells: int) -> tuple[Any, Any, Any, Any]:
    """The integrand of the stiffness, the test function, x and y."""
    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=True)
    space = fd.FunctionSpace(mesh, "Q", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    return fd.dot(fd.grad(u), fd.grad(v)), v, *fd.SpatialCoordinate(mesh)


def _modes(mesh: Any, count: int, std: float) -> Any:
    """The problem's own Karhunen–Loève modes, in rows, at the 2 × 2 Gauss points of each cell."""
    import slspg

    xi = [fd.Constant(0.0) for _ in range(count)]
    field, _ = slspg.random_field(mesh, xi, "separable-exponential", 1, std=std)
    space, modes = fd.FunctionSpace(mesh, "DQ", 1, variant="spectral"), []
    for unit in np.eye(count):
        for constant, value in zip(xi, unit, strict=True):
            constant.assign(value)
        modes.append(fd.Function(space).interpolate(field))
    return modes


def _cookies() -> Affine:
    (stiffness, v, x, y), dx = _square(400), fd.dx(degree=8)
    centres = [c for c in itertools.product((0.2, 0.5, 0.8), repeat=2) if c != (0.5, 0.5)]
    discs = [fd.conditional((x - a) ** 2 + (y - b) ** 2 < 0.13**2, 1, 0) for b, a in centres]
    inside = fd.conditional(fd.max_value(abs(x - 0.5), abs(y - 0.5)) <= 0.1, 1, 0)
    forms = [kappa * stiffness * dx for kappa in (1, *discs)]
    return Affine(forms, 100 * inside * v * dx, inside * v * dx, (-0.99, -0.2))


def _many_terms() -> Affine:
    (stiffness, v, _, _), dx = _square(MANY_TERMS["mesh.cells"][0]), fd.dx(degree=3)
    count, std = MANY_TERMS["variables.xi"]["count"], MANY_TERMS["fields.g.std"]
    modes = _modes(v.function_space().mesh(), count, std)
    return Affine([kappa * stiffness * dx for kappa in (1, *modes)], v * dx, v * dx, (-1, 1))


def _waves() -> Affine:
    (stiffness, v, x, y), dx = _square(128), fd.dx(degree=3)
    waves = [
        size * fd.cos(2 * fd.pi * kx * x) * fd.cos(2 * fd.pi * ky * y)
        for size, kx, ky in affine_waves(8)
    ]
    return Affine([kappa * stiffness * dx for kappa in (1, *waves)], v * dx, v * dx, (-1, 1))


def _point_solver(
    pattern: sparse.csr_array, values: Any, b: Any, centre: float, rtol: float | None
) -> Callable[[Any], Any]:
    """u(ξ) by CG on the mean's factor, or with no `rtol` by a new factor on one ordering."""

    def entries(point: Any) -> Any:
        return np.append(1, point) @ values

    mean = entries(np.full(len(values) - 1, centre))
    matrix = petsc_matrix(sparse.csr_array((mean, pattern.indices, pattern.indptr)))
    ksp = PETSc.KSP().create()
    ksp.setPC(cholesky(matrix, "cholmod"))
    ksp.setType("cg" if rtol else "preonly")
    ksp.setTolerances(rtol=rtol)
    ksp.pc.setReusePreconditioner(rtol is not None)
    x, load = matrix.createVecs()
    load.array[:] = b

    def solve(point: Any) -> Any:
        # The matrix's own array of values, since setting them one by one would take longer.
        own = PETSc.Mat().createAIJWithArrays(
            matrix.getSize(), (pattern.indptr, pattern.indices, entries(point))
        )
        own.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        ksp.solve(load, x)
        return x.array_r.copy()

    return solve


def _of_outputs(start: float, outputs: Any, **more: Any) -> Result:
    moments = {"mean": [float(np.mean(outputs))], "std": [float(np.std(outputs))]}
    return {"seconds": perf_counter() - start, "qoi": moments, **more}


def reduced_basis(snapshots: int, count: int) -> Result:
    """Cookies by pyMOR, from snapshots by CHOLMOD. NumPy then solves the small systems at once."""
    from pymor.algorithms.gram_schmidt import gram_schmidt
    from pymor.algorithms.projection import project
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "WARN"})
    problem = _cookies()
    start = perf_counter()
    pattern, values, b, output = problem.assemble()
    solve, points = _point_solver(pattern, values, b, -0.6, None), problem.sobol_points(count)
    solutions = np.column_stack([solve(point) for point in points[:snapshots]])
    basis = gram_schmidt(NumpyVectorSpace.from_numpy(solutions), copy=False)
    terms = (sparse.csr_matrix((entries, pattern.indices, pattern.indptr)) for entries in values)
    small = np.array([project(NumpyMatrixOperator(term), basis, basis).matrix for term in terms])
    load, functional = np.array([b, output]) @ basis.to_numpy()
    outputs = [
        np.linalg.solve(small[0] + np.tensordot(run, small[1:], 1), load) @ functional
        for run in np.split(points, count // 256)
    ]
    return _of_outputs(start, outputs, solves=snapshots)


def sobol_on_terms(count: int, rtol: float | None) -> Result:
    """The problem with many terms, at scrambled Sobol points."""
    problem = _many_terms()
    start = perf_counter()
    pattern, values, b, output = problem.assemble()
    solve = _point_solver(pattern, values, b, 0.0, rtol)
    outputs = [output @ solve(point) for point in problem.sobol_points(count)]
    return _of_outputs(start, outputs, solves=count)


def smolyak_on_terms(degree: int, rtol: float) -> Result:
    """affine.toml by Smolyak projection."""
    problem = _waves()
    start = perf_counter()
    pattern, values, b, _ = problem.assemble()
    solve, weights = _point_solver(pattern, values, b, 0.0, rtol), smolyak_weights(degree)
    solutions = np.array([solve(node) for node in weights])
    return summary_of(start, solutions.T @ np.array(list(weights.values())), solves=len(weights))


def _firedrake_solver(a: Any, load: Any) -> Callable[[], Any]:
    """Return a solve by Firedrake and CHOLMOD, which keeps its ordering from call to call."""
    u = fd.Function(load.arguments()[0].function_space())
    bc = fd.DirichletBC(u.function_space(), 0, "on_boundary")
    problem = fd.LinearVariationalProblem(a, load, u, bc)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=_CHOLMOD)

    def solve() -> Any:
        solver.solve()
        return u.dat.data_ro.copy()

    return solve


def gauss_points(cells: int, degree: int) -> Result:
    """diffusion-1 by Gauss–Hermite projection around a Firedrake solver."""
    problem = diffusion("lognormal", cells)
    _firedrake_solver(problem.a, problem.load)()
    start = perf_counter()
    solve, (nodes, weights) = (
        _firedrake_solver(problem.a, problem.load),
        hermite_e.hermegauss(degree + 1),
    )
    solutions = []
    for node in nodes:
        problem.at([node])
        solutions.append(solve())
    psi = hermite_e.hermevander(nodes, degree) / np.sqrt(special.factorial(np.arange(degree + 1)))
    coefficients = np.transpose(solutions) * (weights / weights.sum()) @ psi
    return summary_of(start, coefficients, solves=len(nodes))


def sobol_on_a_lognormal_field(cells: int, modes: int, count: int, seed: int = 0) -> Result:
    """exp of a field of std 1, around a Firedrake solver."""
    (stiffness, v, _, _), dx = _square(cells), fd.dx(degree=3)
    functions = _modes(v.function_space().mesh(), modes, 1.0)
    g, rows = functions[0].copy(deepcopy=True), np.array([f.dat.data_ro for f in functions])
    solve, output = _firedrake_solver(fd.exp(g) * stiffness * dx, v * dx), fd.assemble(v * dx)
    solve()
    start, outputs = perf_counter(), []
    for point in special.ndtri(qmc.Sobol(modes, seed=seed).random(count)):
        g.dat.data_wo[:] = point @ rows
        outputs.append(output.dat.data_ro @ solve())
    return _of_outputs(start, outputs, solves=count)
