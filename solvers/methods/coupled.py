"""A coupled method's equations for a nonlinear or a transient model.

Linearised at ũ = Uψ, the model has the Jacobian J in the place of A, and −R(ũ) in that of b. The
method's T₂ for that linear problem is −F(U), and its T₁ gives the step. So Galerkin solves
F(U) = E[R·ψᵀ] = 0 by Newton's method, and least squares finds a zero of the gradient
F(U) = E[JᵀMᵀM·R·ψᵀ] by Gauss–Newton.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from slspg.solvers.algebra import SOLVERS
from slspg.solvers.algebra.base import CoupledSolver
from slspg.solvers.algebra.refinement import Allowance
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.rules.adaptive import Rule
from slspg.solvers.equations.base import Equations
from slspg.solvers.equations.kronecker import KroneckerEquations
from slspg.solvers.equations.newton import (
    DAMPED,
    FULL_STEPS,
    QUICK,
    STAGE_RTOL,
    NonlinearEquations,
    newton,
)
from slspg.solvers.equations.sampled import LinearBatch, SampledExpectations
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.linalg.dense import add_product
from slspg.solvers.linalg.kronecker_sum import KroneckerSum
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.methods.base import CoupledMethod
from slspg.solvers.model.batch import Stage
from slspg.solvers.model.stage_terms import StageTerms
from slspg.solvers.runtime import parallel
from slspg.solvers.settings import DEFAULT_RTOL
from slspg.solvers.spatial import SpatialSolver
from slspg.solvers.spatial.regularity import SingularError

# The relative error of a step. A rule that adds more than the second fraction to the error of the
# basis needs no better than that.
_FORCING, _ROUGH_FORCING = 1e-3, 3e-2


class _Linearised(SampledExpectations):
    """The expectations of linear systems that are known at the fitting samples alone."""

    def __init__(
        self, own: SampledExpectations, batches: list[LinearBatch], psi: list[Array]
    ) -> None:
        super().__init__(own.model, own.rules, own.weighting)
        self.batches, self._psi, self.store = batches, psi, {}

    def fitting_batches(self) -> Iterator[LinearBatch]:
        return iter(self.batches)

    def polynomials(self, basis: Basis, parts: list[Rule]) -> list[Array]:
        return self._psi

    def typical_batches(self, count: int) -> Iterator[LinearBatch]:
        """Yield some of the samples, drawn by their weights."""
        rule, width = self.rules.fitting, self.width
        chances = rule.weights / rule.weights.sum()
        drawn = np.random.default_rng(0).choice(len(rule), count, p=chances)
        values = [self.batches[k // width].matrices.values[:, k % width] for k in drawn]
        points = rule.points[drawn]
        batch = LinearBatch(Rule(points, np.full(count, 1 / count)), self.batches[0].batch)
        batch.matrices = MatrixStack(self.batches[0].matrices.pattern, np.column_stack(values))
        yield batch

    def destroy(self) -> None:
        for kept, _ in self.store.values():
            if isinstance(kept, SpatialSolver):
                kept.destroy()
        self.store.clear()


class ModeEquations(NonlinearEquations):
    """X is U, and expectations are sums over the samples of the problem's fitting rule.

    With an `rtol` in the settings a steady solution is as accurate as a linear one, and otherwise
    as its rule.
    """

    def __init__(self, method: CoupledMethod) -> None:
        own, problem = method.expectations(), method.problem
        assert isinstance(own, SampledExpectations)
        self._method, self._own, self._model, self._plan = method, own, problem.model, problem.plan
        self.comm, self.is_linear = self._model.comm, problem.system.nonlinear is None
        self.is_gradient, rtol = method.highest_moment > 1, problem.settings.rtol
        self._basis, self._parts = own.rules.basis, own.rules.fitting.parts(own.width)
        self._psi = [problem.fit.psi(part.points) for part in self._parts]
        self._weighted_psi = own.polynomials(self._basis, self._parts)
        self._batches = [self._model.at(part.points) for part in self._parts]
        fraction = None if rtol else own.rules.error_fraction
        self._allowance = Allowance(self._model.norms, self._basis, rtol or DEFAULT_RTOL, fraction)
        self.forcing = _ROUGH_FORCING if (fraction or 0) > _ROUGH_FORCING else _FORCING
        if self.is_linear:
            self.forcing = rtol or STAGE_RTOL / 3
        self.description = ""
        # The linearisation at the last U that was asked for, and the one that is the Jacobian.
        self._last: tuple[Array, _Linearised] | None = None
        self._tangent: _Linearised | None = None
        self._solver: CoupledSolver | None = None

    def _at(self, x: Array) -> _Linearised:
        last = self._last
        if last is None or not parallel.everywhere(self.comm, np.array_equal(x, last[0])):
            values = (partial(np.matmul, x, psi.T) for psi in self._psi)
            batches = list(map(LinearBatch, self._parts, self._batches, values))
            if self.is_linear and self._tangent:
                for batch, earlier in zip(batches, self._tangent.batches, strict=True):
                    batch.matrices = earlier.matrices
            last = self._last = x, _Linearised(self._own, batches, self._weighted_psi)
        return last[1]

    def _equations(self, linearised: _Linearised | None) -> Equations:
        assert linearised is not None
        return self._method.equations(linearised, self._basis)

    def function(self, x: Array) -> Array:
        return -self._equations(self._at(x)).load()

    def residual_norm(self, x: Array) -> float:
        """Return √E‖M·R(ũ)‖²."""
        residuals = (self._own.weighted(batch, batch.loads, "N") for batch in self._at(x).batches)
        pairs = zip(residuals, self._parts, strict=True)
        own = sum(np.einsum("ik,ik->k", r, r) @ part.weights for r, part in pairs)
        return float(np.sqrt(parallel.total(self.comm, own)))

    def linearise(self, x: Array) -> None:
        self.release()
        self._tangent, self.has_jacobian = self._at(x), True
        total = sum(batch.matrices.values.sum() for batch in self._tangent.batches)
        if not parallel.everywhere(self.comm, np.isfinite(total)):
            raise ConvergenceError("the Jacobian is not finite")

    def typical_jacobian(self) -> MatrixStack:
        assert self._tangent is not None
        return self._tangent.plain_mean()[0]

    def times(self, block: Array, transposed: bool = False) -> Array:
        if transposed and not self.is_gradient:
            # This is E[Jᵀ·Uψ·ψᵀ]. The matrix of Gauss–Newton is its own transpose.
            assert self._tangent is not None
            image = np.zeros_like(block)
            for batch, part, psi in zip(self._tangent.batches, self._parts, self._psi, strict=True):
                image += (batch.matrices.each_times(block @ psi.T, True) * part.weights) @ psi
            return image
        self._equations(self._tangent).apply(block, image := np.empty_like(block))
        return image

    def solve(self, block: Array, rtol: float | None = None) -> Array:
        if self._solver is None:
            kind = SOLVERS[self._plan.algebra.name]
            try:
                self._solver = kind(self._equations(self._tangent), self._plan, self.forcing)
            except SingularError:
                if self.is_linear:
                    raise
                raise ConvergenceError("the mean of the Jacobian is singular") from None
        # The next residual checks a step of Newton's method. A linear problem has no next one.
        is_checked = self.is_linear and self.is_gradient
        found = None if is_checked else self._solver.guess(block, rtol=rtol)
        found = self._solver.solve(block)[0] if found is None else found
        # If the solver has had to turn to another preconditioner, the next one begins with that.
        self.description, self._plan = self._solver.description, self._solver.plan
        return found

    def sizes(self, block: Array) -> Array:
        return self._model.norms(block)

    def allowed(self, x: Array) -> Array:
        return self._allowance(x)[1]

    def noise(self, x: Array) -> Array:
        assert self._tangent is not None
        return self.sizes(self._tangent.round_off(x))

    def release(self) -> None:
        for owned in (self._solver, self._tangent):
            if owned:
                owned.destroy()
        self._solver = self._tangent = None
        self.has_jacobian = False

    def solve_stage(self, stage: Stage, known: Array, guess: Array, last: Array) -> Array:
        """This is a `StageSolver`."""
        pairs = zip(self._batches, self._psi, strict=True)
        self._batches, self._last = [b.at_stage(stage, known @ psi.T) for b, psi in pairs], None
        if self._model.sampler.matrices_move:
            self.release()
        # Past a sudden change, the last state is a safer start than an extrapolated one.
        attempts = [(guess, QUICK), *((last, how) for how in (QUICK, DAMPED, FULL_STEPS))]
        try:
            return newton(self, attempts, is_stage=True)
        except ConvergenceError as error:
            raise ConvergenceError(f"the coupled modes did not converge ({error})") from None


class KroneckerStages:
    """The stages of separated `terms`, where the `method` is on their steady model.

    The coupled operator, its factors and its preconditioner are set up once, and only the load
    changes. Each stage solves for the change of its guess.
    """

    def __init__(self, terms: StageTerms, method: CoupledMethod) -> None:
        problem = method.problem
        equations = method.equations(method.expectations(), problem.resolution.basis)
        assert isinstance(equations, KroneckerEquations)
        self._terms, self._equations, self._lifts = terms, equations, terms.lifts()
        rows = list(map(equations.expectations.load_factors.index, terms.load_factors))
        self._load_modes = equations.load_modes[rows]
        masses, operator = terms.masses(), equations.operator
        rows = [k * operator.n_in + i for k in masses for i in range(operator.n_in)]
        coupling = operator.coupling
        coupling = (sparse.csr_array(coupling) if sparse.issparse(coupling) else coupling)[rows]
        stack = problem.model.stack(list(masses.values()))
        self._mass = KroneckerSum(stack, terms.shift * coupling)
        self._solver = problem.solver(equations, problem.settings.rtol or STAGE_RTOL)

    @property
    def description(self) -> str:
        return self._solver.description

    def solve_stage(self, stage: Stage, known: Array, guess: Array, _: Array) -> Array:
        """This is a `StageSolver`."""
        equations, operator = self._equations, self._equations.operator
        defect = self._mass.apply(equations.to_unknown(known))
        defect -= operator.apply(equations.to_unknown(guess))
        add_product(defect, self._terms.loads(stage, self._lifts), self._load_modes)
        if equations.is_least_squares:
            blocks = ((rows, defect[rows]) for rows in operator.row_blocks())
            defect = operator.adjoint(blocks, np.empty_like(guess))
        if equations.transform is not None:
            defect = np.ascontiguousarray(np.linalg.solve(equations.transform.T, defect.T).T)
        # The normal equations may be too ill-conditioned to go unchecked.
        change = None if equations.is_least_squares else self._solver.guess(defect)
        found = self._solver.solve(defect)[0] if change is None else change
        found += guess
        return found

    def release(self) -> None:
        self._solver.destroy()
