"""T₁ and T₂ in Kronecker form, for A(ξ) = Σ θ_l(ξ)·A_l and b(ξ) = Σ β_j(ξ)·b_j."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, Formula, evaluate
from slspg.solvers.chaos.polynomials.basis import Basis, index_set
from slspg.solvers.chaos.polynomials.moments import Coupling, Moments, RuleMoments
from slspg.solvers.chaos.rules.adaptive import Rule
from slspg.solvers.equations.base import (
    FEATURE_POINTS,
    MOST_DENSE_MODES,
    Equations,
    Expectations,
    RightHandSide,
    features_of,
)
from slspg.solvers.equations.weighting import nest_cannot_take_it
from slspg.solvers.linalg import matnest
from slspg.solvers.linalg.dense import dense
from slspg.solvers.linalg.kronecker_sum import KroneckerSum, RowBlocks
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.linalg.norms import row_squares
from slspg.solvers.model.assembled import AssembledSystem, shared
from slspg.solvers.model.separation.separated import Matrices, are_alike
from slspg.solvers.runtime import parallel
from slspg.solvers.settings import EXACT_RTOL

# A norm of A(ξ) below this is near underflow, so it counts as zero and is never divided by.
_VANISHING = 1e-290
# A product with a dense matrix of so many modes costs less than a spatial solve.
_CHEAP_DENSE_MODES = 100
# With about so many modes, the dense products of the rows' scales cost as much as the rest of an
# iteration.
_MODES_THAT_DOUBLE_THE_COST = 600


@dataclass(eq=False)
class KroneckerExpectations(Expectations):
    """Expectations of a separated system, for polynomials up to `degrees` in each variable.

    `loads` has the b_j as its columns. The residual is weighted by the inverse of the mean of
    `inverse_weight`, if that is given. A subclass says where the moments of θ_l and β_j come from.
    """

    model: AssembledSystem
    matrices: Matrices
    load_factors: Sequence[Formula]
    loads: Array
    degrees: Array
    inverse_weight: Expectations | None = None
    is_weighted: bool = False

    @abstractmethod
    def rule(self, *, squared: bool) -> Rule:
        """Return a rule for E[θ_l·ψψᵀ] and E[β_j·ψ], and if `squared` for pairs of factors."""

    @abstractmethod
    def moments(self, *, squared: bool = False) -> Moments:
        """Return the `Moments` that compute the expectations which `rule` describes."""

    def galerkin_equations(self, basis: Basis) -> Equations:
        return self.model.ledger.timed("expectations", lambda: GalerkinEquations(self, basis))

    def least_squares_equations(self, basis: Basis) -> Equations:
        ledger = self.model.ledger
        return ledger.timed("expectations", lambda: LeastSquaresEquations(self, basis))

    @shared("expectations")
    def mean_weights(self) -> Array:
        """Return the E[θ_l]."""
        constant = index_set(self.model.variables, 0)
        return self.moments().project(self.matrices.factors, constant)[:, 0]

    @shared("assemble")
    def mean(self) -> MatrixStack:
        return self.matrices.stack.mixed(self.mean_weights()[:, None])

    def scale_weights(self) -> Array:
        """Return the w_l in s(ξ) = ⟨A(ξ), A₀⟩ / ⟨A₀, A₀⟩ = Σ w_l·θ_l(ξ)."""
        mean, gram = self.mean_weights(), self.matrices.gram
        return np.asarray(gram @ mean / max(mean @ gram @ mean, 1e-300))

    @shared("expectations")
    def _scale_range(self) -> float:
        """Estimate the logarithm of the largest s(ξ) over the least, in the bulk of the law."""
        variables, axes = self.model.variables, np.eye(len(self.model.variables))
        points = variables.from_normal(2.0 * np.vstack([axes, -axes]))
        scales = evaluate(self.matrices.factors, points) @ self.scale_weights()
        logarithms = np.abs(np.log(np.maximum(scales, 1e-300))).reshape(2, -1)
        return float(np.linalg.norm(logarithms.sum(axis=0)))

    def needs_scale(self, basis: Basis, power: int = 1) -> bool:
        """Return whether s(ξ)^power varies enough to pay for a dense matrix on the basis."""
        least = 0.1 if len(basis) <= _CHEAP_DENSE_MODES else np.log(2)
        return len(basis) <= MOST_DENSE_MODES and power * self._scale_range() > least

    def scale_moments(self, basis: Basis) -> Array | None:
        if not self.needs_scale(basis):
            return None
        coupling = self.moments().galerkin(self.matrices.factors, basis, basis)
        return dense(KroneckerSum(self.matrices.stack, coupling).mixed(self.scale_weights()))

    def residual_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        load_modes = self.moments().project(self.load_factors, modes)
        loaded = np.flatnonzero(load_modes.any(axis=0))
        residual = self.product_modes(-coefficients, basis, modes)
        if len(loaded):
            residual[:, loaded] += self.weigh(self.loads @ load_modes[:, loaded], steps="N")
        return residual

    def product_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        coupling = self.moments().galerkin(self.matrices.factors, basis, modes)
        return self.weigh(KroneckerSum(self.matrices.stack, coupling).apply(coefficients), "N")

    def residual_squares(self, coefficients: Array, basis: Basis) -> Array:
        equations = LeastSquaresEquations(self, basis)
        return np.array(equations.residual_squares(equations.to_unknown(coefficients)))[:, None]

    def weigh(self, block: Array, steps: str) -> Array:
        """Apply the weighting that is a solve: M for each N in `steps`, and Mᵀ for each T."""
        if self.inverse_weight is None:
            return block
        return self.inverse_weight.mean_solver(EXACT_RTOL).solve(block, steps=steps)


class KroneckerEquations(Equations):
    """Equations whose unweighted residual is Σ b_j·load_modes[j] − operator·Y.

    A weighting that is a solve is applied to that residual afterwards.
    """

    expectations: KroneckerExpectations
    operator: KroneckerSum
    load_modes: Array
    has_blocks = True

    def __init__(self, expectations: KroneckerExpectations, basis: Basis) -> None:
        self.expectations, self.basis = expectations, basis
        if len(basis.variables) == 1:
            self._diagonalise(expectations.rule(squared=self.is_least_squares))

    def _diagonalise(self, rule: Rule) -> None:
        """Set `transform` and `collocation`, from the Gauss rule of the weighted law.

        With QR = √(weight)·ψ at the rule's nodes t, the Jacobi matrix of that law is Qᵀ·diag(t)·Q.
        Its eigenvalues are the nodes z_k (Golub and Welsch).
        """
        matrices, t = self.expectations.matrices, rule.points[:, 0]
        norms = matrices.norm(rule.points)
        alive = norms > _VANISHING
        in_bulk = rule.weights > 1e-3 * rule.weights.max()
        norms = np.where(alive, norms, 1e-14 * norms[in_bulk].max())
        roots = norms if self.is_least_squares else np.sqrt(norms)
        # The weighted Gram matrix of ψ may be singular to working precision, but its root is not.
        q, r = linalg.qr(RuleMoments(rule).samples(self.basis) * roots[:, None], mode="economic")
        nodes, rotation = linalg.eigh(q.T * t @ q)
        comm = self.expectations.model.comm
        nodes, self.transform = comm.bcast((nodes, linalg.solve_triangular(r, rotation)))

        if alive.any():
            # Where A vanishes, the nearest node at which it does not stands in.
            nearest = t[alive][np.abs(t[alive] - nodes[:, None]).argmin(axis=1)]
            if self.basis.variables.laws[0].atoms:
                nodes = nearest  # A need not exist between the values of a discrete law.
            nodes = np.where(matrices.norm(nodes[:, None]) > _VANISHING, nodes, nearest)
        points = nodes[:, None]
        weights = evaluate(matrices.factors, points) / matrices.norm(points)[:, None]
        if are_alike(weights):
            weights = weights[:1]
        self.collocation = lambda: matrices.stack.mixed(weights.T)

    def _scale_coupling(self) -> Coupling | None:
        """Return the coupling of s(ξ), as the operator has those of the θ_l."""
        power = 2 if self.is_least_squares else 1
        if self.transform is None and not self.expectations.needs_scale(self.basis, power):
            return None
        return self.operator.mixed(self.expectations.scale_weights())


class GalerkinEquations(KroneckerEquations):
    """The equations of LSPG(A), which is stochastic Galerkin (the paper, section 2.2).

    T₁ takes U to Σ A_l·U·G_l, with G_l = E[θ_l·ψψᵀ]. T₂ is Σ b_j·E[β_j·ψᵀ], whose second factors
    are the rows of `load_modes`.
    """

    is_least_squares = False

    def __init__(self, expectations: KroneckerExpectations, basis: Basis) -> None:
        super().__init__(expectations, basis)
        moments, matrices = expectations.moments(), expectations.matrices
        coupling = moments.galerkin(matrices.factors, basis, basis, self.transform)
        self.operator = KroneckerSum(matrices.stack, coupling)
        self.is_symmetric = matrices.stack.is_symmetric
        self.load_modes = moments.project(expectations.load_factors, basis, self.transform)

    def apply(self, y: Array, out: Array) -> None:
        self.operator.apply(y, out)

    def load(self) -> Array:
        return np.asarray(self.expectations.loads @ self.load_modes)

    def scale_moments(self) -> Array | None:
        coupling = self._scale_coupling()
        return None if coupling is None else dense(coupling)

    def blocks(self) -> matnest.NestBlocks:
        return matnest.product_blocks(self.operator)


class LeastSquaresEquations(KroneckerEquations):
    """The normal equations of LSPG(AᵀA): E[ψψᵀ ⊗ AᵀA] ū = E[ψ ⊗ Aᵀb] (the paper, section 3).

    T₁ is applied as BᵀB, and T₂ is Bᵀc. `operator` is B, which takes U (n_x × n_ψ) to the
    coefficients of Aũ in a `Span`, and c holds those of b. Forming AᵀA instead loses the sixth
    digit at 128² cells.
    """

    is_least_squares = is_symmetric = True

    def __init__(self, expectations: KroneckerExpectations, basis: Basis) -> None:
        super().__init__(expectations, basis)
        matrices, load_factors = expectations.matrices, expectations.load_factors or [ONE]
        moments = expectations.moments(squared=True)
        self._span = moments.span(matrices.factors, load_factors, basis, self.transform)
        self.operator = KroneckerSum(matrices.stack, self._span.coupling)
        self.load_modes = self._span.loads
        if expectations.inverse_weight is not None:
            self.inverse_weight = expectations.inverse_weight.mean()
        self.may_be_singular = expectations.is_weighted

    def _weighed(self, blocks: RowBlocks, steps: str) -> Iterator[tuple[slice, Array]]:
        """Apply `KroneckerExpectations.weigh` to rows that come a block at a time."""
        if self.inverse_weight is None:
            yield from blocks
            return
        whole = np.empty((len(self.expectations.loads), self.operator.n_out))
        for rows, block in blocks:
            whole[rows] = block
        whole = self.expectations.weigh(whole, steps)
        yield from ((rows, whole[rows]) for rows in self.operator.row_blocks())

    def _loads(self, rows: slice) -> Array:
        """Return these rows of c."""
        return np.asarray(self.expectations.loads[rows] @ self.load_modes)

    def _residuals(self, y: Array) -> RowBlocks:
        """Return c − B·y."""
        return ((rows, self._loads(rows) - block) for rows, block in self.operator.blocks(y))

    def _tested(self, blocks: RowBlocks, out: Array | None = None) -> Array:
        """Return BᵀMᵀM times these rows, where M is the weighting that is a solve, if any."""
        if out is None:
            out = np.empty((self.expectations.model.system.n_local, len(self.basis)))
        return self.operator.adjoint(self._weighed(blocks, "NT"), out)

    def apply(self, y: Array, out: Array) -> None:
        self._tested(self.operator.blocks(y), out)

    def load(self) -> Array:
        return self._tested((rows, self._loads(rows)) for rows in self.operator.row_blocks())

    def right_hand_side(self, load: Array | None = None) -> RightHandSide:
        side = super().right_hand_side(load)
        if load is not None:
            return side

        def scrambled(generator: np.random.Generator) -> Array:
            # The span itself is orthonormal only to round-off, so every column gets a part of b.
            blocks = ((rows, self._loads(rows)) for rows in self.operator.row_blocks())
            return self._tested(
                (rows, np.sqrt(row_squares(c))[:, None] * generator.standard_normal(c.shape))
                for rows, c in blocks
            )

        # Bᵀ(c − By) keeps the digits that Bᵀc − BᵀBy loses.
        return replace(side, defect=lambda y: self._tested(self._residuals(y)), scrambled=scrambled)

    def scale_moments(self) -> Array | None:
        coupling = self._scale_coupling()
        return None if coupling is None else dense(coupling @ coupling.T)

    @cached_property
    def _row_weights(self) -> Array:
        """The w_il in s_i(ξ) = Σ_l w_il·θ_l(ξ)."""
        return np.asarray(self.expectations.mean().row_projection() @ self.operator.stack.values)

    def row_features(self) -> Array | None:
        expectations, variables = self.expectations, self.basis.variables
        normals = np.random.default_rng(0).standard_normal((FEATURE_POINTS, len(variables)))
        theta = evaluate(expectations.matrices.factors, variables.from_normal(normals))
        features = features_of(self._row_weights @ theta.T)
        widest = np.sqrt(row_squares(features).max(initial=0.0))
        # Roughly the iterations that the scales save, against what their dense products cost.
        gain = np.exp(3 * parallel.largest(expectations.model.comm, widest))
        return features if gain > 1.1 + len(self.basis) / _MODES_THAT_DOUBLE_THE_COST else None

    def row_scale_moments(self, averaging: sparse.csr_array) -> list[Array]:
        couplings = map(self.operator.mixed, averaging @ self._row_weights)
        return [dense(coupling @ coupling.T) for coupling in couplings]

    def load_squares(self) -> tuple[float, float]:
        """Return E‖·‖² of the part of b that lies outside the span, and of all of b."""
        loads, span = self.expectations.weigh(self.expectations.loads, steps="N"), self._span
        gram = parallel.total(self.expectations.model.comm, loads.T @ loads)
        outside = float(np.vdot(gram, span.outside))
        return max(outside, 0.0), float(np.vdot(gram, span.loads @ span.loads.T)) + outside

    def residual_squares(self, y: Array) -> tuple[float, float]:
        """Return ‖c − By‖² and ‖c‖², each with the part of b that lies outside the span."""
        inside = sum(float(np.vdot(r, r)) for _, r in self._weighed(self._residuals(y), "N"))
        outside, whole = self.load_squares()
        return float(parallel.total(self.expectations.model.comm, inside)) + outside, whole

    def blocks(self) -> matnest.NestBlocks:
        if self.inverse_weight is not None:
            raise nest_cannot_take_it()
        return matnest.normal_blocks(self.operator)
