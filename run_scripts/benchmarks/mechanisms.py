"""The mechanisms that slspg writes by hand, each beside the libraries' ways to the same answer.

A contender here returns, for each of its tasks, the seconds of every way, and how far that way's
answer is from the first one's, which is slspg's. The ways share a process and take turns.
"""

from collections.abc import Callable
from functools import partial, reduce
from time import perf_counter
from types import SimpleNamespace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu, svds

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials import recurrences
from slspg.solvers.linalg.layout import Layout
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.runtime import parallel
from slspg.solvers.spatial import Spatial
from slspg.solvers.spatial.multigrid import Multigrid
from slspg.solvers.study import stability

COMM = MPI.COMM_WORLD
Way = Callable[[], Any]
Outcome = dict[str, dict[str, float]]


def _side_by_side(ways: dict[str, Way], rounds: int) -> Outcome:
    """The fastest run of each way, timed on its slowest rank, and its answer's distance."""
    seconds, answers = dict.fromkeys(ways, np.inf), {}
    for _ in range(rounds):
        for name, way in ways.items():
            COMM.Barrier()
            start = perf_counter()
            answers[name] = way()
            elapsed = perf_counter() - start
            seconds[name] = min(seconds[name], COMM.allreduce(elapsed, MPI.MAX))

    def norm(values: Any) -> float:
        return float(np.sqrt(COMM.allreduce(np.square(values).sum())))

    ours = answers["slspg"]
    return {
        name: {"seconds": seconds[name], "apart": norm(answers[name] - ours) / norm(ours)}
        for name in ways
    }


def _laplacian(nodes: list[int]) -> sparse.csr_array:
    """The Q1 stiffness matrix on a grid with so many inner nodes along each axis."""

    def tridiagonal(n: int, beside: float, on: float) -> sparse.dia_array:
        return sparse.diags_array([beside, on, beside], offsets=[-1, 0, 1], shape=(n, n))

    terms = []
    for axis in range(len(nodes)):
        factors = [tridiagonal(n, 1 / 6, 2 / 3) for n in nodes]
        factors[axis] = tridiagonal(nodes[axis], -1.0, 2.0)
        terms.append(reduce(sparse.kron, factors))
    return sparse.csr_array(sum(terms))


def _shared_out(nodes: list[int], columns: int) -> tuple[MatrixStack, Array]:
    """This rank's rows of the Laplacian, and of a block of right-hand sides."""
    matrix = _laplacian(nodes)
    bounds = parallel.even_ranges(matrix.shape[0], COMM.size)
    rows = matrix[bounds[COMM.rank] : bounds[COMM.rank + 1]]
    block = np.random.default_rng(COMM.rank).standard_normal((rows.shape[0], columns))
    return MatrixStack.of(COMM, bounds, [rows]), block


def _definite_matrix(stack: MatrixStack) -> PETSc.Mat:
    matrix = stack.pattern.to_petsc(stack.values[:, 0])
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def _by_column(matrix: PETSc.Mat, apply: Callable[..., None]) -> Callable[[Array], Array]:
    """A PETSc function of two vectors, as a function of a block."""
    source, target = matrix.createVecs()

    def applied(block: Array) -> Array:
        out = np.empty(block.shape, order="F")
        for k, column in enumerate(np.asfortranarray(block).T):
            source.array[:] = column
            apply(source, target)
            out[:, k] = target.array_r
        return np.ascontiguousarray(out)

    return applied


def _as_dense(like: Array, apply: Callable[..., None]) -> Callable[[Array], Array]:
    """A PETSc function of two dense matrices, stored by columns, as a function of a block."""
    size = (len(like), None), (None, like.shape[1])
    source, target = (PETSc.Mat().createDense(size, comm=COMM).setUp() for _ in range(2))
    source.assemble()
    target.assemble()

    def applied(block: Array) -> Array:
        source.getDenseArray()[:] = block
        apply(source, target)
        return np.ascontiguousarray(target.getDenseArray())

    return applied


def multigrid_cycle(nodes: list[int], columns: int) -> dict[str, Outcome]:
    """Set-up is left out: both sides have GAMG build the hierarchy."""
    stack, b = _shared_out(nodes, columns)
    matrix, rtol = _definite_matrix(stack), 1e-8
    layout = Layout.scalar(len(b))
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.setTolerances(rtol=rtol)
    ksp.pc.setType("gamg")
    ksp.setUp()

    def own(solver: Multigrid | None) -> Array:
        assert solver is not None
        x = np.empty_like(b)
        solver.solve(b, x, "N")
        return x

    cycles = {
        "slspg": partial(own, Multigrid.of(stack, None, layout)),
        "PCMatApply": partial(_as_dense(b, ksp.pc.matApply), b),
        "PCApply by columns": partial(_by_column(matrix, ksp.pc.apply), b),
    }
    solves = {
        "slspg": partial(own, Multigrid.of(stack, rtol, layout)),
        "KSPMatSolve": partial(_as_dense(b, ksp.matSolve), b),
        "KSPSolve by columns": partial(_by_column(matrix, ksp.solve), b),
    }
    return {"one cycle": _side_by_side(cycles, 5), "CG to 1e-8": _side_by_side(solves, 2)}


def subdomain_factors(nodes: list[int], columns: int, solves: int) -> dict[str, Outcome]:
    """Every run orders, factorises and solves."""
    stack, b = _shared_out(nodes, columns)

    def own(copies: bool) -> Array:
        options = PETSc.Options()
        if copies:
            options["spatial_groups"] = COMM.size
        solver = Spatial(stack.pattern, symmetric=True).solver(stack.values, None)
        options.delValue("spatial_groups")
        x = np.empty_like(b)
        for _ in range(solves):
            solver.solve(b, x)
        solver.destroy()
        return x

    def mumps() -> Array:
        matrix, pc = _definite_matrix(stack), PETSc.PC().create(COMM)
        pc.setOperators(matrix)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setUp()
        solve = _as_dense(b, pc.getFactorMatrix().matSolve)
        for _ in range(solves):
            x = solve(b)
        pc.destroy()
        matrix.destroy()
        return x

    ways = {
        "slspg": partial(own, copies=False),
        "MUMPS with MatMatSolve": mumps,
        "a copy of slspg's factor on each rank": partial(own, copies=True),
    }
    return {f"factorise and {solves} solves": _side_by_side(ways, 4)}


def largest_singular_value(nodes: list[int]) -> dict[str, Outcome]:
    """‖A‖₂ and ‖A⁻¹‖₂ of the Laplacian, as the stability constants need them."""
    matrix = _laplacian(nodes)
    size, tolerance = matrix.shape[0], stability._LANCZOS_TOLERANCE
    system: Any = SimpleNamespace(comm=COMM, n_local=size)
    start = np.random.default_rng(0).standard_normal(size)

    def ways(apply: Callable[[Array], Array]) -> dict[str, Way]:
        operator = LinearOperator(matrix.shape, apply, apply, dtype=float)
        normal = operator.T @ operator
        common = {"k": 1, "v0": start}

        def arpack(vectors: int) -> float:
            squares = eigsh(normal, ncv=vectors, tol=tolerance, return_eigenvectors=False, **common)
            return float(np.sqrt(squares[0]))

        def singular_value() -> float:
            found = svds(operator, tol=tolerance**0.5, return_singular_vectors=False, **common)
            return float(found[0])

        return {
            "slspg": lambda: stability._norm(system, lambda vector: apply(apply(vector))),
            **{f"eigsh with {count} vectors": partial(arpack, count) for count in (6, 20, 40)},
            "svds": singular_value,
        }

    return {
        "norm of A": _side_by_side(ways(matrix.dot), 2),
        "norm of its inverse": _side_by_side(ways(splu(matrix.tocsc()).solve), 5),
    }


def recurrence(points: int, degree: int) -> dict[str, Outcome]:
    """The three-term recurrence of a discrete measure."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    weights *= np.exp(nodes)

    def own() -> Array:
        found = recurrences.lanczos(nodes, weights, degree)
        return np.append(found.centres, found.spreads)

    def householder() -> Array:
        bordered = np.diag(np.append(1.0, nodes))
        bordered[0, 1:] = bordered[1:, 0] = np.sqrt(weights / weights.sum())
        jacobi = linalg.hessenberg(bordered)[1 : degree + 2, 1 : degree + 2]
        return np.append(np.diag(jacobi), np.abs(np.diag(jacobi, -1)))

    def tridiagonalise() -> Array:
        bordered = np.diag(np.append(1.0, nodes))
        bordered[1:, 0] = np.sqrt(weights / weights.sum())
        _, diagonal, beside, _, _ = linalg.lapack.dsytrd(bordered, lower=True)
        return np.append(diagonal[1 : degree + 2], np.abs(beside[1 : degree + 1]))

    ways = {"slspg": own, "hessenberg": householder, "dsytrd": tridiagonalise}
    return {f"degree {degree}": _side_by_side(ways, 20)}
