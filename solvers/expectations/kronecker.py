"""Normal equations in Kronecker form, for any system that is separated."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.adaptive import Rule
from slspg.solvers.chaos.basis import Basis, index_set
from slspg.solvers.chaos.formula import ONE, Formula, evaluate
from slspg.solvers.chaos.laws import Normal
from slspg.solvers.chaos.moments import Coupling, Moments, RuleMoments
from slspg.solvers.chaos.products import ProductMoments
from slspg.solvers.chaos.rules import expectation_rule
from slspg.solvers.errors import InputError
from slspg.solvers.expectations.base import Equations, Expectations
from slspg.solvers.linalg import matnest
from slspg.solvers.linalg.kronecker_sum import KroneckerSum, RowBlocks
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.runtime import parallel
from slspg.solvers.separation.separated import Matrices, are_alike, dense
from slspg.solvers.workspace import Workspace, shared

MOST_DENSE_MODES = 2500
EXACT = 1e-13


@dataclass(eq=False)
class KroneckerExpectations(Expectations):
    """With `by_rule` the moments come from one quadrature rule, and otherwise from 1-D tables.

    `inverse_weight` is a model whose mean's inverse weights the residual.
    """

    workspace: Workspace
    matrices: Matrices
    load_factors: Sequence[Formula]
    loads: Array
    degrees: Array
    by_rule: bool
    inverse_weight: Expectations | None = None
    is_weighted: bool = False

    @shared("expectations")
    def rule(self, power: int) -> Rule:
        factors = self.matrices.factors
        laws = self.workspace.variables.laws
        if not self.by_rule and isinstance(laws[0], Normal):
            t, weights = laws[0].gauss(2 * int(self.degrees[0]) + 40)
            return Rule(t[:, None], weights)

        def integrands(points: Array) -> Array:
            theta, beta = evaluate(factors, points), evaluate(self.load_factors, points)
            found = [np.ones((len(points), 1)), theta, beta]
            if power == 2:
                square = (np.square(theta) @ np.diag(self.matrices.gram))[:, None]
                found += [square, np.square(beta), np.sqrt(square) * beta]
            return np.hstack(found)

        formulas = [*factors, *self.load_factors]
        return expectation_rule(self.workspace.variables, self.degrees, integrands, formulas)

    def moments(self, power: int) -> Moments:
        if not self.by_rule:
            return self._products()
        return RuleMoments(self.rule(power), 1e-14 if len(self.degrees) == 1 else 1e-11)

    @shared("expectations")
    def _products(self) -> ProductMoments:
        return ProductMoments(self.workspace.variables)

    @shared("expectations")
    def mean_weights(self) -> Array:
        constant = index_set(self.workspace.variables, 0)
        return self.moments(1).project(self.matrices.factors, constant)[:, 0]

    @shared("assemble")
    def mean(self) -> MatrixStack:
        stack = self.matrices.stack
        return MatrixStack(stack.pattern, (stack.values @ self.mean_weights())[:, None])

    def size_weights(self) -> Array:
        """s(ξ) = Σ weights[l]·θ_l(ξ), where s·A₀ is the multiple of A₀ nearest to A(ξ)."""
        mean, gram = self.mean_weights(), self.matrices.gram
        return np.asarray(gram @ mean / max(mean @ gram @ mean, 1e-300))

    def size_varies(self) -> bool:
        """Whether s(ξ) is far enough from 1 to matter."""
        variables = self.workspace.variables
        scores = 2.0 * np.vstack([np.eye(len(variables)), -np.eye(len(variables))])
        sizes = evaluate(self.matrices.factors, variables.at_scores(scores)) @ self.size_weights()
        return bool(np.abs(sizes - 1).sum() > 0.1)

    def size_moments(self, basis: Basis) -> Array | None:
        if len(basis) > MOST_DENSE_MODES or not self.size_varies():
            return None
        coupling = self.moments(1).galerkin(self.matrices.factors, basis, basis)
        return dense(KroneckerSum(self.matrices.stack, coupling).mixed(self.size_weights()))

    def residual_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        moments = self.moments(1)
        coupling = moments.galerkin(self.matrices.factors, basis, modes)
        residual = KroneckerSum(self.matrices.stack, -coupling).apply(coefficients)
        residual += self.loads @ moments.project(self.load_factors, modes)
        return self.weigh(residual, "N")

    def misfit(self, coefficients: Array, basis: Basis) -> tuple[float, float]:
        equations = LeastSquaresEquations(self, basis)
        return equations.misfit(equations.to_unknown(coefficients))

    def weigh(self, block: Array, steps: str) -> Array:
        if self.inverse_weight is None:
            return block
        return self.inverse_weight.mean_solver(EXACT).solve(block, steps=steps)

    def equations(self, power: int, basis: Basis) -> Equations:
        kind = GalerkinEquations if power == 1 else LeastSquaresEquations
        return self.workspace.ledger.timed("expectations", lambda: kind(self, basis))


class _KroneckerEquations(Equations):
    model: KroneckerExpectations
    operator: KroneckerSum

    def __init__(self, model: KroneckerExpectations, basis: Basis) -> None:
        self.model, self.basis = model, basis
        if len(basis.variables) == 1:
            self._diagonalise(model.rule(self.power))

    def _diagonalise(self, rule: Rule) -> None:
        matrices, t = self.model.matrices, rule.points[:, 0]
        sizes = matrices.size(rule.points)
        floor = 1e-14 * sizes[rule.weights > 1e-3 * rule.weights.max()].max()
        sizes = np.where(sizes > 1e-290, sizes, floor)
        samples = RuleMoments(rule).samples(self.basis) * sizes[:, None] ** (self.power / 2)
        # E[sᵉψψᵀ] itself may be singular to working precision, but its root is not.
        q, r = linalg.qr(samples, mode="economic")
        nodes, rotation = linalg.eigh(q.T * t @ q)
        comm = self.model.workspace.comm
        nodes, self.change = comm.bcast((nodes, linalg.solve_triangular(r, rotation)))
        # Where A vanishes, the nearest node at which it does not stands in.
        alive = t[sizes != floor]
        nearest = alive[np.abs(alive - nodes[:, None]).argmin(axis=1)] if len(alive) else nodes
        points = np.where(matrices.size(nodes[:, None]) > 1e-290, nodes, nearest)[:, None]
        weights = evaluate(matrices.factors, points) / matrices.size(points)[:, None]
        if are_alike(weights):
            weights = weights[:1]
        self.collocation = lambda: MatrixStack(
            matrices.stack.pattern, matrices.stack.values @ weights.T
        )

    def _mixed(self) -> Coupling | None:
        needed = self.change is not None or self.model.size_varies()
        if len(self.basis) > MOST_DENSE_MODES or not needed:
            return None
        return self.operator.mixed(self.model.size_weights())


class GalerkinEquations(_KroneckerEquations):
    """U ↦ Σ A_l·U·G_l, with G_l = E[θ_l·ψψᵀ]."""

    power = 1

    def __init__(self, model: KroneckerExpectations, basis: Basis) -> None:
        super().__init__(model, basis)
        moments, matrices = model.moments(1), model.matrices
        coupling = moments.galerkin(matrices.factors, basis, basis, self.change)
        self.operator = KroneckerSum(matrices.stack, coupling)
        self.is_symmetric = matrices.stack.is_symmetric
        self.load_modes = moments.project(model.load_factors, basis, self.change)

    def apply(self, y: Array, out: Array) -> None:
        self.operator.apply(y, out)

    def load(self) -> Array:
        return np.asarray(self.model.loads @ self.load_modes)

    def size_moments(self) -> Array | None:
        mixed = self._mixed()
        return None if mixed is None else dense(mixed)

    def blocks(self) -> list[list[PETSc.Mat | None]]:
        return matnest.product_blocks(self.operator)


class LeastSquaresEquations(_KroneckerEquations):
    """BᵀB, where B takes U to the residual's coefficients in a frame. AᵀA is never formed."""

    power = 2
    is_symmetric = True

    def __init__(self, model: KroneckerExpectations, basis: Basis) -> None:
        super().__init__(model, basis)
        factors = model.matrices.factors
        self._frame = model.moments(2).frame(
            factors, model.load_factors or [ONE], basis, self.change
        )
        self.operator = KroneckerSum(model.matrices.stack, self._frame.coupling)
        self.inverse_weight = model.inverse_weight.mean() if model.inverse_weight else None
        self.may_be_singular = model.is_weighted

    def _weighed(self, blocks: RowBlocks, steps: str) -> Iterator[tuple[slice, Array]]:
        if self.model.inverse_weight is None:
            yield from blocks
            return
        whole = np.empty((len(self.model.loads), self.operator.n_out))
        for rows, block in blocks:
            whole[rows] = block
        whole = self.model.weigh(whole, steps)
        yield from ((rows, whole[rows]) for rows in self.operator.row_blocks())

    def _loads(self, rows: slice) -> Array:
        return np.asarray(self.model.loads[rows] @ self._frame.loads)

    def apply(self, y: Array, out: Array) -> None:
        self.operator.adjoint(self._weighed(self.operator.blocks(y), "NT"), out)

    def load(self) -> Array:
        blocks = ((rows, self._loads(rows)) for rows in self.operator.row_blocks())
        out = np.empty((self.model.workspace.system.n_local, len(self.basis)))
        return self.operator.adjoint(self._weighed(blocks, "NT"), out)

    def _residuals(self, y: Array) -> RowBlocks:
        return ((rows, self._loads(rows) - block) for rows, block in self.operator.blocks(y))

    def defect(self, y: Array, load: Array) -> Array:
        # Bᵀ(b − By) keeps the digits that Bᵀb − BᵀBy loses.
        return self.operator.adjoint(self._weighed(self._residuals(y), "NT"), np.empty_like(y))

    def size_moments(self) -> Array | None:
        mixed = self._mixed()
        return None if mixed is None else dense(mixed @ mixed.T)

    def misfit(self, y: Array) -> tuple[float, float]:
        comm, frame = self.model.workspace.comm, self._frame
        inside = sum(float(np.vdot(r, r)) for _, r in self._weighed(self._residuals(y), "N"))
        loads = self.model.weigh(self.model.loads, "N")
        gram = parallel.total(comm, loads.T @ loads)
        outside = float(np.vdot(gram, frame.outside))
        whole = float(np.vdot(gram, frame.loads @ frame.loads.T)) + outside
        return float(parallel.total(comm, inside)) + max(outside, 0.0), whole

    def blocks(self) -> list[list[PETSc.Mat | None]]:
        if self.model.inverse_weight is not None:
            cause = "'nest' needs sparse blocks, and those of 'mean-inverse' are dense"
            raise InputError(f"{cause}. Use 'kronecker'", "solve.operator")
        return matnest.normal_blocks(self.operator)
