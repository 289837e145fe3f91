"""Two ways to look for the error that a subspace leaves, with no block as wide as the basis.

Both multiply a residual R by a random Ω of a few columns, with E[Ω·Ωᵀ] = I. The sketch R·Ω then has
the norm of R on average, and its columns lie along the largest singular vectors of R.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from slspg.solvers.algebra.preconditioners import Preconditioner
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import evaluate
from slspg.solvers.chaos.formulas.probe import latin_hypercube
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.rules.samples import induced_by
from slspg.solvers.equations.kronecker import KroneckerEquations, KroneckerExpectations
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.linalg.dense import dense, spd_inverse
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.lowrank.projection import projected_outputs
from slspg.solvers.lowrank.subspace import SeparatedSubspace
from slspg.solvers.lowrank.terms import CompactTerms
from slspg.solvers.methods.base import Method
from slspg.solvers.methods.residual import Residual
from slspg.solvers.runtime import parallel

# So many random columns give a norm to about a fifth, and fill the kernels' vector lanes.
SKETCH_WIDTH = 16
# Each round has so many fresh samples, which is several for each column of its sketch.
_SAMPLES = 128
# The small matrices of some samples are solved together in 32 MB.
_NUMBERS_AT_A_TIME = 4e6


@dataclass(frozen=True)
class Measure:
    """Three norms of each of some quantities.

    `error` is the norm of the error as far as a sketch shows it, `change` is the norm of the change
    since the last round, and `whole` is the norm that an error is relative to.
    """

    error: Array
    change: Array
    whole: Array


@dataclass(frozen=True)
class Finding:
    """What one sketch shows of a subspace.

    `directions` are columns to add to Q, and `solution` has the norms of ũ in its rows of Y.
    `fields` and `outputs` are measured against their std, and `own` in the method's norm.
    """

    directions: Array
    solution: Array
    fields: Measure
    outputs: Measure | None = None
    own: Measure | None = None


class Sketch(Protocol):
    """Looks at the subspace as it is now. `last` is all that it remembers of the round before."""

    last: Array

    def __call__(self, seed: int) -> Finding: ...


def random_columns(height: int, width: int, seed: int) -> Array:
    """Return Ω, which is the same on every rank. The identity is exact where it is as thin."""
    if height <= width:
        return np.eye(height)
    return np.random.default_rng(seed).normal(0, width**-0.5, (height, width))


def residual_sketch(
    equations: KroneckerEquations, terms: CompactTerms, vectors: Array, y: Array, omega: Array
) -> Array:
    """Return (c − Σ A_l·Q·y·G_l)·Ω, for the couplings G_l and the loads c of some equations."""
    operator, expectations = equations.operator, equations.expectations
    mixed = (operator.coupling @ omega).reshape(len(operator.stack), operator.n_in, -1)
    loads = expectations.loads @ (equations.load_modes @ omega)
    return expectations.weigh(loads - terms.combined(vectors, y @ mixed), "N")


def _term_weights(theta: Array, y: Array, omega: Array) -> Array:
    """Return the W_l in [A(ξ_k)·Q·y_k]·Ω = Σ_l A_l·Q·W_l, from the θ_l(ξ_k)."""
    return np.asarray(y @ (theta.T[:, :, None] * omega))


def _padded(rows: Array, count: int) -> Array:
    return np.pad(rows, ((0, count - len(rows)), (0, 0)))


class DefectSketch:
    """Sketches P⁻¹(T₂ − T₁·ū), the distance from a coupled method's minimiser in one basis.

    `solve` takes a guess of the whole Y to the minimiser within the subspace.
    """

    def __init__(
        self,
        subspace: SeparatedSubspace,
        equations: KroneckerEquations,
        solve: Callable[[Array], Array],
        start: Array,
    ) -> None:
        self._subspace, self._equations, self._solve, self.last = subspace, equations, solve, start
        self._spatial = Preconditioner(equations, subspace.rtol)
        scales = equations.scale_moments()
        self._inverse_scales = None if scales is None else spd_inverse(scales)
        self._terms = subspace.terms
        if equations.expectations is not subspace.expectations:
            self._terms = CompactTerms(equations.operator.stack)

    def _defect(self, y: Array, omega: Array) -> Array:
        """Return (T₂ − T₁·Y)·Ω. For least squares it is Σ_l A_lᵀ·(c − B·Y)·G_lᵀ·Ω."""
        equations, vectors = self._equations, self._subspace.vectors
        if not equations.is_least_squares:
            return residual_sketch(equations, self._terms, vectors, y, omega)
        operator, defect = equations.operator, np.zeros((len(vectors), omega.shape[1]))
        for term, values in enumerate(operator.stack.values.T):
            coupling = operator.coupling[term * operator.n_in : (term + 1) * operator.n_in]
            sketch = residual_sketch(equations, self._terms, vectors, y, coupling.T @ omega)
            matrix = MatrixStack(operator.stack.pattern, values[:, None])
            defect += matrix.each_times(equations.expectations.weigh(sketch, "T"), transposed=True)
        return defect

    def __call__(self, seed: int) -> Finding:
        subspace, equations = self._subspace, self._equations
        before = _padded(self.last, subspace.rank)
        self.last = now = self._solve(before) if subspace.rank else before
        omega = random_columns(len(equations.basis), SKETCH_WIDTH, seed)
        if equations.transform is not None:
            omega = equations.transform.T @ omega
        if self._inverse_scales is not None:
            omega = self._inverse_scales @ omega
        defect = self._defect(equations.to_unknown(now), omega)
        errors = np.empty_like(defect)
        self._spatial.apply(defect, errors)
        std = subspace.sizes(now[:, 1:] if now.shape[1] > 1 else now)
        norms = equations.expectations.model.norms
        return Finding(errors, now, Measure(norms(errors), subspace.sizes(now - before), std))

    def destroy(self) -> None:
        self._spatial.destroy()


class SampleSketch:
    """Sketches A₀⁻¹(b − A·Q·y) at fresh samples of a basis's density: the distance from u(ξ).

    With `duals`, half of the columns come from the problem whose loads are the outputs. Once Q
    holds those solutions too, an output's error is the product of two small ones.
    """

    def __init__(
        self, subspace: SeparatedSubspace, method: Method, basis: Basis, *, duals: bool
    ) -> None:
        self._subspace, self._method, self._basis, self._duals = subspace, method, basis, duals
        # The rank in the last round.
        self._problem, self.last = method.problem, np.array(0)
        self._least_squares: tuple[KroneckerExpectations, CompactTerms] | None = None
        if isinstance(method, Residual):
            own = method.expectations()
            assert isinstance(own, KroneckerExpectations)
            is_plain = own is subspace.expectations
            self._least_squares = (
                own,
                subspace.terms if is_plain else CompactTerms(own.matrices.stack),
            )

    def _solve(self, theta: Array, loads: Array) -> Array:
        """Solve for a column at each sample, on as many first columns of Q as `loads` has rows."""
        subspace, rank = self._subspace, len(loads)
        matrices, own = subspace.matrices[:, :rank, :rank], subspace.own_rows(len(theta))
        found, step = np.zeros(loads.shape), max(1, int(_NUMBERS_AT_A_TIME / max(rank, 1) ** 2))
        with parallel.shared_errors(subspace.comm):
            for first in range(own.start, own.stop, step):
                some = slice(first, min(first + step, own.stop))
                sides = loads.T[some, :, None]
                try:
                    solved = np.linalg.solve(np.tensordot(theta[some], matrices, 1), sides)
                except np.linalg.LinAlgError:
                    raise ConvergenceError("A(ξ) is singular in the low-rank subspace") from None
                found[:, some] = solved[:, :, 0].T
        return parallel.total(subspace.comm, found)

    def _dual_problem(
        self, theta: Array, outputs: Array, omega: Array, seed: int
    ) -> tuple[Array, Array]:
        """Return the loads times Ω, and the solutions y_k, of the dual problem A·z = Fᵀ·g.

        Each g_k is random, and scaled so that the units of F do not matter.
        """
        rows = outputs.reshape(-1, outputs.shape[2])
        sizes = np.linalg.norm(rows, axis=1, keepdims=True)
        mixtures = np.random.default_rng(seed).standard_normal((len(rows), len(theta)))
        mixtures /= np.where(sizes > 0, sizes, np.inf)
        by_term = (mixtures @ omega).reshape(*outputs.shape[:2], -1)
        pairs = zip(self._problem.output_terms()[1], by_term, strict=True)
        loads = sum(dense(matrix.T @ weights) for matrix, weights in pairs)
        return np.asarray(loads), self._solve(theta, rows.T @ mixtures)

    def __call__(self, seed: int) -> Finding:
        subspace, model = self._subspace, self._problem.model
        unit = latin_hypercube(_SAMPLES, len(model.variables) + 1, seed)
        expectations, rule = subspace.expectations, induced_by(self._basis, unit)
        admitted = model.admits(rule.points)
        points, weights = rule.points[admitted], rule.weights[admitted]
        roots = np.sqrt(weights / weights.sum())
        # All that follows is linear in the loads, so these carry the weights of the samples.
        theta = evaluate(expectations.matrices.factors, points)
        beta = evaluate(expectations.load_factors, points).T * roots
        loads = subspace.loads @ beta
        now = self._solve(theta, loads)
        change = now - _padded(self._solve(theta, loads[: int(self.last)]), subspace.rank)
        self.last = np.array(subspace.rank)

        on_q = projected_outputs(self._problem, subspace)
        with_duals = self._duals and subspace.rank > 0
        width = SKETCH_WIDTH // 2 if with_duals else SKETCH_WIDTH
        omega = random_columns(len(points), width, seed)
        sketch, weights = expectations.loads @ (beta @ omega), _term_weights(theta, now, omega)
        if with_duals:
            other = roots[:, None] * random_columns(len(points), width, seed + 1000)
            dual_loads, duals = self._dual_problem(theta, on_q, other, seed)
            sketch = np.hstack([sketch, dual_loads])
            weights = np.dstack([weights, _term_weights(theta, duals, other)])
        sketch -= subspace.terms.combined(subspace.vectors, weights)
        directions = expectations.mean_solver(subspace.rtol).solve(sketch)
        residuals, errors = (block[:, : omega.shape[1]] for block in (sketch, directions))

        def deviations(values: Array) -> Array:
            return np.asarray(values - np.outer(values @ roots, roots))

        def length(values: Array) -> Array:
            return np.array([np.linalg.norm(values)])

        def root_of_sum(left: Array, right: Array) -> Array:
            return np.sqrt(
                np.abs(parallel.total(subspace.comm, np.array([np.einsum("ik,ik->", left, right)])))
            )

        fields = Measure(
            model.norms(errors), subspace.sizes(change), subspace.sizes(deviations(now))
        )
        outputs, own = None, Measure(root_of_sum(errors, errors), length(change), length(now))
        if len(on_q):
            phi = evaluate(self._problem.output_terms()[0], points)
            values, changes = (np.einsum("kop,pk->op", on_q @ y, phi) for y in (now, change))
            if self._method.measure == "eta_Q":
                own = Measure(np.zeros(1), length(changes), length(values))
            for factor, offset in self._problem.output_offsets():
                values += np.outer(offset, factor(points) * roots)
            sizes = [np.linalg.norm(rows, axis=1) for rows in (changes, deviations(values))]
            outputs = Measure(np.zeros(len(values)), *sizes)
        if self._least_squares:
            weighted, terms = self._least_squares
            sides = weighted.loads @ (evaluate(weighted.load_factors, points).T * roots @ omega)
            weights = _term_weights(evaluate(weighted.matrices.factors, points), now, omega)
            images = terms.combined(subspace.vectors, weights)
            left, whole = (weighted.weigh(block, "N") for block in (sides - images, sides))
            own = Measure(root_of_sum(left, left), np.zeros(1), root_of_sum(whole, whole))
        elif self._method.measure == "eta_A" and subspace.is_definite:
            energy = np.einsum("lik,ik,kl->", subspace.matrices @ change, change, theta)
            sizes = [np.sqrt(np.abs([square])) for square in (energy, np.vdot(now, loads))]
            own = Measure(root_of_sum(residuals, errors), *sizes)
        return Finding(directions, now, fields, outputs, own)
