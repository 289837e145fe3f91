"""The two ways to give T₁ to PETSc: by its action, or as a MATNEST of explicit blocks."""

from petsc4py import PETSc

from slspg.solvers.algebra.krylov import KrylovSolver
from slspg.solvers.algebra.schur import reduced
from slspg.solvers.equations.base import Equations
from slspg.solvers.errors import InputError
from slspg.solvers.settings import Plan


class _OperatorContext:
    """The context of a PETSc Mat of type `python`. `shape` and `mean_matrix` are for users' PCs."""

    def __init__(self, solver: KrylovSolver) -> None:
        self._solver, self._equations, self.shape = solver, solver.equations, solver.vectors.shape

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        solver, equations = self._solver, self._equations
        solver.vectors.multiply(
            equations.apply_roughly if solver.is_rough else equations.apply, x, y
        )

    def mean_matrix(self) -> PETSc.Mat:
        """Return a new matrix with the entries of A₀ = E[A]."""
        mean = self._equations.expectations.mean()
        return mean.pattern.to_petsc(mean.values[:, 0])


class MatrixFreeSolver(KrylovSolver):
    """A solver that applies T₁ without forming it. A node's modes are contiguous in a vector."""

    order = "C"

    def __init__(self, equations: Equations, plan: Plan, rtol: float | None) -> None:
        super().__init__(reduced(equations) if plan.may_reduce else equations, plan, rtol)

    def matrix(self) -> PETSc.Mat:
        rows, width = self.vectors.shape
        size, comm = (rows * width, None), self.equations.expectations.model.comm
        context = _OperatorContext(self)
        return PETSc.Mat().createPython((size, size), context, comm)

    def prepare(self, pc: PETSc.PC, matrix: PETSc.Mat) -> None:
        if pc.getType() != "none":
            cause = f"-pc_type {pc.getType()} needs the matrix's entries, so set it to 'nest'"
            advice = "For the spatial solves, use -spatial_pc_type"
            raise InputError(f"{cause}. {advice}", "solve.operator")


class NestSolver(KrylovSolver):
    """A solver that forms a sparse block for each pair of modes, so PETSc's own PCs apply."""

    order = "F"
    needs_blocks = True

    def matrix(self) -> PETSc.Mat:
        blocks = self.equations.blocks()
        for block in (block for row in blocks for block in row if block is not None):
            self.owned.callback(block.destroy)
        return PETSc.Mat().createNest(blocks, comm=self.equations.expectations.model.comm)

    def prepare(self, pc: PETSc.PC, matrix: PETSc.Mat) -> None:
        if pc.getType() == "fieldsplit":
            modes, _ = matrix.getNestISs()
            pc.setFieldSplitIS(*((str(k), rows) for k, rows in enumerate(modes)))
