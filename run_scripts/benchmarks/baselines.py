"""The usual ways to the same answers, written with Firedrake, PETSc and SciPy alone.

As for slspg, the clock leaves out imports, the mesh and compilation.
"""

import itertools
import math
from collections.abc import Callable
from functools import reduce
from time import perf_counter
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.polynomial import hermite_e, legendre
from problems import Diffusion, diffusion
from scipy import sparse, special

Result = dict[str, Any]


def summary_of(start: float, coefficients: Any, **more: Any) -> Result:
    return {
        "seconds": perf_counter() - start,
        "mean_l2": float(np.linalg.norm(coefficients[:, 0])),
        "variance_sum": float(np.square(coefficients[:, 1:]).sum()),
        **more,
    }


def _assembler(problem: Diffusion) -> tuple[Callable[[Any], sparse.csr_array], Any]:
    """A function from ξ to A on the free nodes, and b."""
    tensor = fd.assemble(problem.a)
    free = np.setdiff1d(np.arange(tensor.petscmat.getSize()[0]), problem.bc.nodes)

    def assemble(values: Any) -> sparse.csr_array:
        problem.at(values)
        fd.assemble(problem.a, tensor=tensor)
        return sparse.csr_array(tensor.petscmat.getValuesCSR()[::-1])[free][:, free]

    return assemble, fd.assemble(problem.load).dat.data_ro[free]


def petsc_matrix(matrix: Any) -> PETSc.Mat:
    matrix = sparse.csr_array(matrix)
    made = PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data))
    made.setOption(PETSc.Mat.Option.SPD, True)
    return made


def cholesky(matrix: PETSc.Mat, package: str) -> PETSc.PC:
    pc = PETSc.PC().create()
    pc.setOperators(matrix)
    pc.setType("cholesky")
    pc.setFactorSolverType(package)
    pc.setUp()
    return pc


def form_and_factorise(method: str, package: str, cells: int, degree: int) -> Result:
    """The paper's way for diffusion-1: T₁ by Gauss–Hermite quadrature, then a direct solve."""
    assemble, b = _assembler(diffusion("lognormal", cells))
    start = perf_counter()
    nodes, weights = hermite_e.hermegauss(degree + 15)
    weights /= weights.sum()
    psi = hermite_e.hermevander(nodes, degree) / np.sqrt(special.factorial(np.arange(degree + 1)))
    matrices, loads = [assemble([node]) for node in nodes], np.tile(b, (len(nodes), 1))
    if method == "residual":
        loads = np.array([a.T @ b for a in matrices])
        matrices = [sparse.csr_array(a.T @ a) for a in matrices]
    for matrix in matrices:
        matrix.sort_indices()
    products = np.einsum("q,qi,qj->qij", weights, psi, psi)
    blocks = np.tensordot(np.array([matrix.data for matrix in matrices]), products, (0, 0))
    t1 = petsc_matrix(sparse.bsr_array((blocks, matrices[0].indices, matrices[0].indptr)))
    del blocks, matrices
    x, t2 = t1.createVecs()
    t2.array[:] = (loads.T @ (weights[:, None] * psi)).ravel()
    cholesky(t1, package).apply(t2, x)
    return summary_of(start, x.array.reshape(len(b), -1))


def _total_degree(dimension: int, degree: int) -> list[tuple[int, ...]]:
    indices = itertools.combinations_with_replacement(range(dimension + 1), degree)
    return sorted((tuple(map(index.count, range(1, dimension + 1))) for index in indices), key=sum)


class _BlockSolves:
    """The mean preconditioner: one CHOLMOD factor, used on each block."""

    def __init__(self, factor: PETSc.PC, size: int) -> None:
        self.factor, self.vectors = factor, [PETSc.Vec().createSeq(size) for _ in range(2)]

    def apply(self, _: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        source, target = self.vectors
        for block, out in zip(
            *(v.reshape(-1, source.size) for v in (r.array_r, z.array_w)), strict=True
        ):
            source.array[:] = block
            self.factor.apply(source, target)
            out[:] = target.array_r


def _affine_nest(assemble: Callable[[Any], Any], indices: list[tuple[int, ...]]) -> PETSc.Mat:
    """Blocks that are equal share one matrix, so the 885 of affine.toml fit in the cache."""
    mean = assemble(np.zeros(8))
    terms, diagonal = [assemble(step) - mean for step in np.eye(8)], petsc_matrix(mean)
    scaled = {
        (m, k): petsc_matrix(term * (k / math.sqrt(4 * k * k - 1)))
        for m, term in enumerate(terms)
        for k in range(1, sum(indices[-1]) + 1)
    }
    position = {index: i for i, index in enumerate(indices)}
    blocks: list[list[Any]] = [[None] * len(indices) for _ in indices]
    for index, i in position.items():
        blocks[i][i] = diagonal
        for m in np.flatnonzero(index):
            j = position[*index[:m], index[m] - 1, *index[m + 1 :]]
            blocks[i][j] = blocks[j][i] = scaled[m, index[m]]
    return PETSc.Mat().createNest(blocks)


def nest_operator(cells: int, degree: int) -> PETSc.Mat:
    return _affine_nest(_assembler(diffusion("affine", cells))[0], _total_degree(8, degree))


def nest(cells: int, degree: int, rtol: float) -> Result:
    """Stochastic Galerkin for the affine problem, as a MATNEST with CG."""
    assemble, b = _assembler(diffusion("affine", cells))
    indices = _total_degree(8, degree)
    start = perf_counter()
    t1 = _affine_nest(assemble, indices)
    diagonal = t1.getNestSubMatrix(0, 0)
    x, t2 = (PETSc.Vec().createSeq(len(b) * len(indices)) for _ in range(2))
    t2.array[: len(b)] = b
    ksp = PETSc.KSP().create()
    ksp.setOperators(t1)
    ksp.setType("cg")
    ksp.setTolerances(rtol=rtol)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(_BlockSolves(cholesky(diagonal, "cholmod"), len(b)))
    ksp.solve(t2, x)
    return summary_of(start, x.array.reshape(len(indices), -1).T, iterations=ksp.its)


def _sampler(cells: int) -> Callable[[Any], Any]:
    """A Firedrake solver for the affine problem, which keeps its ordering from solve to solve."""
    problem = diffusion("affine", cells)
    u = fd.Function(problem.bc.function_space())
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
    variational = fd.LinearVariationalProblem(problem.a, problem.load, u, problem.bc)
    solver = fd.LinearVariationalSolver(variational, solver_parameters=options)

    def solve(values: Any) -> Any:
        problem.at(values)
        solver.solve()
        return u.dat.data_ro.copy()

    solve(np.zeros(8))
    return solve


def smolyak_weights(degree: int, count: int = 8) -> dict[tuple[float, ...], Any]:
    """The combination of tensor Gauss projections: each distinct node's weight in each mode."""
    indices = _total_degree(count, degree)
    position = {index: i for i, index in enumerate(indices)}
    weights: dict[tuple[float, ...], Any] = {}
    for levels in indices:
        sign = (-1) ** (degree - sum(levels)) * math.comb(count - 1, degree - sum(levels))
        rules = [legendre.leggauss(level + 1) for level in levels]
        tables = [
            legendre.legvander(x, len(x) - 1) * np.sqrt(2 * np.arange(len(x)) + 1) * w[:, None] / 2
            for x, w in rules
        ]
        modes = [position[index] for index in itertools.product(*(range(k + 1) for k in levels))]
        nodes = itertools.product(*(np.round(x, 15) + 0.0 for x, _ in rules))
        for node, row in zip(nodes, reduce(np.kron, tables), strict=True):
            weights.setdefault(node, np.zeros(len(indices)))[modes] += sign * row
    return weights


def chaospy_regression(cells: int, degree: int) -> Result:
    """Chaospy's point collocation, on twice as many Sobol points as modes."""
    import chaospy

    solve = _sampler(cells)
    start = perf_counter()
    law = chaospy.J(*(chaospy.Uniform(-1, 1) for _ in range(8)))
    polynomials = chaospy.generate_expansion(degree, law, normed=True)
    nodes = law.sample(2 * len(polynomials), rule="sobol")
    solutions = np.array([solve(node) for node in nodes.T])
    # The fitted polynomial itself, with an output for each node, is slow to build and not needed.
    coefficients = np.linalg.lstsq(polynomials(*nodes).T, solutions)[0]
    return summary_of(start, coefficients.T, solves=nodes.shape[1])


def quasi_monte_carlo(cells: int, count: int) -> Result:
    """Scrambled Sobol points around the Firedrake solver."""
    from scipy.stats import qmc

    solve = _sampler(cells)
    start = perf_counter()
    solutions = np.array([solve(2 * point - 1) for point in qmc.Sobol(8, seed=0).random(count)])
    mean = solutions.mean(axis=0)
    return summary_of(start, np.column_stack([mean, solutions.std(axis=0)]), solves=count)
