"""Newton's method for all the modes at once.

With ũ = Uψ and expectations as sums over points, Galerkin solves F(U) = E[R(ũ)·ψᵀ] = 0. Least
squares minimises ½·E‖M·R(ũ)‖², whose gradient is F(U) = E[JᵀMᵀM·R·ψᵀ], by Gauss–Newton. Either
step is that of the linear method, with the Jacobian J at ũ(ξ) in the place of A(ξ).
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from slspg.solvers.algebra import SOLVERS
from slspg.solvers.algebra.base import CoupledSolver
from slspg.solvers.algebra.refinement import Allowance
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.rules.adaptive import Rule
from slspg.solvers.chaos.rules.samples import SampleRules
from slspg.solvers.equations.base import Expectations
from slspg.solvers.equations.sampled import SampledEquations, SampledExpectations
from slspg.solvers.equations.sampled_weighting import SampledWeighting
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.model.assembled import Model
from slspg.solvers.nonlinear.newton import OF_THE_CHANGE, Newton
from slspg.solvers.nonlinear.residuals import PointEquations, ResidualSampler, Stage
from slspg.solvers.runtime import parallel
from slspg.solvers.sampling.sampler import Batch
from slspg.solvers.settings import DEFAULT_RTOL, Plan
from slspg.solvers.spatial import SpatialSolver
from slspg.solvers.spatial.regularity import SingularError

# Makes M, given the expectations of the first Jacobian.
WeightingOf = Callable[[Callable[[], Expectations]], SampledWeighting | None]
# Of a step. A rule that adds more than the second share to the basis's error needs no better.
_FORCING, _ROUGH_FORCING = 1e-3, 3e-2


class _Linearised(SampledExpectations):
    """Those of Jacobians that are known at the fitting points alone."""

    def __init__(
        self,
        model: Model,
        sampler: ResidualSampler,
        rules: SampleRules,
        batches: list[Batch],
        weighting: SampledWeighting | None = None,
    ) -> None:
        self.model, self.sampler, self.rules = model, sampler, rules
        self.batches, self.weighting, self.store = batches, weighting, {}

    def fitting_batches(self) -> Iterator[Batch]:
        return iter(self.batches)

    def typical_batches(self, count: int) -> Iterator[Batch]:
        """Some of the points, drawn by their weights."""
        rule, width = self.rules.fitting, self.sampler.width
        drawn = np.random.default_rng(0).choice(
            len(rule), count, p=rule.weights / rule.weights.sum()
        )
        values = [self.batches[k // width].matrices.values[:, k % width] for k in drawn]
        matrices = MatrixStack(self.sampler.matrix.pattern, np.column_stack(values))
        yield Batch(Rule(rule.points[drawn], np.full(count, 1 / count)), matrices, np.zeros(0))

    def destroy(self) -> None:
        for kept, _ in self.store.values():
            if isinstance(kept, SpatialSolver):
                kept.destroy()


class CoupledNewton(Newton):
    """X is U, in the basis of the plan's rules. `model` is that of ξ alone, without the time.

    With an `rtol` the steady solution is as accurate as a linear one, and otherwise as its rule.
    """

    def __init__(
        self,
        model: Model,
        sampler: ResidualSampler,
        plan: Plan,
        rtol: float | None,
        *,
        least_squares: bool,
        weighting_of: WeightingOf,
    ) -> None:
        super().__init__(sampler)
        self._model, self._plan, rules = model, plan, plan.points
        self._parts = list(rules.fitting.parts(sampler.width))
        self._psi = [rules.basis(part.points) for part in self._parts]
        self._equations = [PointEquations(sampler, part.points) for part in self._parts]
        self._is_least_squares, self._weighting_of = least_squares, weighting_of
        self.objective = self._half_square if least_squares else None
        share = None if rtol else rules.error_fraction
        self._allowance = Allowance(model.norms, rules.basis, rtol or DEFAULT_RTOL, share)
        self.forcing = _ROUGH_FORCING if (share or 0) > _ROUGH_FORCING else _FORCING
        if self.is_linear:
            self.forcing = rtol or OF_THE_CHANGE / 3
        self._weighting: SampledWeighting | None = None
        self._linearised: _Linearised | None = None
        self._solver: CoupledSolver | None = None
        self.description = ""
        # The last U whose residuals were found, with them, and the last that was linearised at.
        self._evaluated: tuple[Array, list[Array]] | None = None
        self._tangent_at: Array | None = None

    def move_to(self, stage: Stage | None = None, known: Array | None = None) -> None:
        """As `PointEquations.move_to`, with the coefficients of `known`."""
        self._evaluated = self._tangent_at = None
        for equations, psi in zip(self._equations, self._psi, strict=True):
            equations.move_to(stage, None if known is None else known @ psi.T)

    def _is_at(self, x: Array, other: Array | None) -> bool:
        return other is not None and parallel.everywhere(self.comm, np.array_equal(x, other))

    def _residuals(self, x: Array) -> list[Array]:
        """−M·R, for each batch."""
        if self._evaluated is None or not self._is_at(x, self._evaluated[0]):
            self._evaluated, found = None, []
            for equations, psi in zip(self._equations, self._psi, strict=True):
                found.append(self._weighted(equations, equations.residuals(x @ psi.T), "N"))
            self._evaluated = x, found
        return self._evaluated[1]

    def _weighted(self, equations: PointEquations, block: Array, steps: str) -> Array:
        return self._weighting.apply(equations.points, block, steps) if self._weighting else block

    def _half_square(self, x: Array) -> float:
        pairs = zip(self._residuals(x), self._parts, strict=True)
        own = sum(np.einsum("ik,ik->k", r, r) @ part.weights for r, part in pairs)
        return float(parallel.total(self.comm, own)) / 2

    def function(self, x: Array) -> Array:
        if self._is_least_squares and not (self.is_linear or self._is_at(x, self._tangent_at)):
            self.linearise(x)
        found = np.zeros_like(x)
        for k, block in enumerate(self._residuals(x)):
            if self._is_least_squares:
                assert self._linearised is not None
                block = self._weighted(self._equations[k], block, "T")
                block = self._linearised.batches[k].matrices.each_times(block, transposed=True)
            found -= block @ (self._parts[k].weights[:, None] * self._psi[k])
        return found

    def _linearise(self, x: Array) -> MatrixStack:
        batches = []
        for part, psi, equations in zip(self._parts, self._psi, self._equations, strict=True):
            jacobians = equations.jacobians(x @ psi.T)
            self.require_finite(jacobians)
            if len(jacobians) < len(part):
                jacobians = jacobians.mixed(np.ones((1, len(part))))
            batches.append(Batch(part, jacobians, np.zeros(0)))
        linearised = partial(_Linearised, self._model, self.sampler, self._plan.points, batches)
        self._weighting = self._weighting or self._weighting_of(linearised)
        self._linearised, self._tangent_at = linearised(self._weighting), x
        return self._linearised.plain_mean()[0]

    def _new_solver(self) -> CoupledSolver:
        assert self._linearised is not None
        basis, least_squares = self._plan.points.basis, self._is_least_squares
        equations = SampledEquations(self._linearised, basis, least_squares=least_squares)
        try:
            return SOLVERS[self._plan.algebra.name](equations, self._plan, self.forcing)
        except SingularError:
            if self.is_linear:
                raise
            raise ConvergenceError("the mean of the Jacobian is singular") from None

    def step(self, f: Array) -> Array:
        self._solver = solver = self._solver or self._new_solver()
        # The next residual checks a step of Newton's method. A linear problem has no next one.
        is_checked = self.is_linear and self._is_least_squares
        found = None if is_checked else solver.guess(f)
        found = solver.solve(f)[0] if found is None else found
        # If the solver has had to turn to another preconditioner, the next one begins with that.
        self.description, self._plan = solver.description, solver.plan
        return found

    def sizes(self, block: Array) -> Array:
        return self._model.norms(block)

    def allowed(self, x: Array) -> Array:
        return self._allowance(x)[1]

    def noise(self, x: Array) -> Array:
        assert self._linearised is not None
        return self.sizes(self._linearised.round_off(x))

    def release(self) -> None:
        for owned in (self._solver, self._linearised):
            if owned:
                owned.destroy()
        self._solver = self._linearised = self._tangent_at = None
        self.has_jacobian = False
