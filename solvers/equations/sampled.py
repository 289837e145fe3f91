"""Expectations as weighted sums over points, for any coefficient in any number of variables.

With Ψ the N × n_ψ matrix of √w_k·ψ(ξ_k)ᵀ, the Galerkin T₁ takes U to [A(ξ_k)·(UΨᵀ)_k]·Ψ: a sparse
pass with the points contiguous, between two dense products. Least squares adds a pass with Aᵀ.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.rules.adaptive import Rule
from slspg.solvers.chaos.rules.samples import SampledRules, SampleRules
from slspg.solvers.equations.base import (
    FEATURE_POINTS,
    MOST_DENSE_MODES,
    Equations,
    Expectations,
    RightHandSide,
    features_of,
)
from slspg.solvers.equations.march import State
from slspg.solvers.equations.sampled_weighting import SampledWeighting
from slspg.solvers.linalg.dense import add_product
from slspg.solvers.linalg.matnest import NestBlocks
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.model.assembled import shared
from slspg.solvers.model.batch import Batch
from slspg.solvers.model.model import Model
from slspg.solvers.model.separation.separator import Separator
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.checkpoint import ROWS, Entry, digest, digest_of_rows
from slspg.solvers.runtime.memory import memory_per_rank
from slspg.solvers.runtime.timing import Store, logged
from slspg.solvers.settings import Weighting

# A₀ only preconditions, so a few samples will do for it.
_POINTS_OF_THE_MEAN = 64
# With fewer samples for each mode, the sum Σ w·ψψᵀ of a first guess is no longer well conditioned.
_COARSE_POINTS_PER_MODE = 4
# The residual is the solver's, and not the basis's, if this fraction of it lies within the basis.
_UNSOLVED_FRACTION = 0.2
# The batches of the fitting rule may take this fraction of a rank's memory. Those beyond it are
# made again for each product.
KEPT_FRACTION = 0.35


class LinearBatch:
    """The linear systems J·δ = −R(u) on a `rule`, where `free` gives u at each sample.

    With no u they are the problem's own A·u = b. Each side is assembled when it is first needed.
    """

    def __init__(self, rule: Rule, batch: Batch, free: Callable[[], Array] | None = None) -> None:
        self.rule, self.batch, self._free = rule, batch, free

    @cached_property
    def matrices(self) -> MatrixStack:
        found = self.batch.jacobians(self._free() if self._free else None)
        if len(found) == len(self.rule):
            return found
        return MatrixStack(found.pattern, np.repeat(found.values, len(self.rule), axis=1))

    @cached_property
    def loads(self) -> Array:
        return self.batch.residuals(self._free()) if self._free else self.batch.loads


class SampledExpectations(Expectations):
    """The sums over some `rules`, which serve their own basis alone."""

    uses_points = True
    model: Model

    def __init__(
        self,
        model: Model,
        rules: SampleRules,
        weighting: SampledWeighting | None = None,
        state: State | None = None,
    ) -> None:
        self.model, self.rules, self.weighting, self.state = model, rules, weighting, state
        self.width = model.sampler.width
        # A₀ and its factors do not depend on the rules, so they outlive them.
        self.store: Store = model.kept((SampledExpectations, weighting), "assemble", dict)

    @classmethod
    def of(cls, separator: Separator, rules: SampleRules) -> Expectations:
        return cls(separator.model, rules)

    @classmethod
    def of_weighted(
        cls,
        separator: Separator,
        rules: SampleRules,
        weighting: Weighting,
        plain: Callable[[], Expectations],
    ) -> Expectations:
        model = separator.model
        make = partial(SampledWeighting, model, weighting, plain)
        state = None if model.system.is_linear_and_steady else plain().state
        return cls(model, rules, model.kept((SampledWeighting, weighting), "assemble", make), state)

    def galerkin_equations(self, basis: Basis) -> Equations:
        return SampledEquations(self, basis, least_squares=False)

    def least_squares_equations(self, basis: Basis) -> Equations:
        return SampledEquations(self, basis, least_squares=True)

    def _batch(self, rule: Rule) -> LinearBatch:
        if (state := self.state) is None:
            return LinearBatch(rule, self.model.at(rule.points))
        free = np.repeat(state.values, len(rule), axis=1)
        return LinearBatch(rule, self.model.at(rule.points, state.stage, free), lambda: free)

    def fitting_batches(self) -> Iterator[LinearBatch]:
        """Yield the fitting rule's. As many as fit are kept, until other rules are asked for."""
        model, key = self.model, self.rules.key
        stores: dict[Hashable, Store] = model.kept(LinearBatch, "assemble", dict)
        if key not in stores:
            stores.clear()
        kept, size = stores.setdefault(key, {}), 8 * model.sampler.numbers_per_sample * self.width
        room = model.kept("room", "assemble", partial(memory_per_rank, model.comm))
        for k, part in enumerate(self.rules.fitting.parts(self.width)):
            store = kept if (k + 1) * size <= KEPT_FRACTION * room else {}
            yield model.ledger.kept(store, k, "assemble", partial(self._assembled, part))

    def _assembled(self, rule: Rule) -> LinearBatch:
        batch = self._batch(rule)
        _ = batch.matrices, batch.loads
        return batch

    def polynomials(self, basis: Basis, parts: list[Rule]) -> list[Array]:
        """Return the rows √w_k·ψ(ξ_k)ᵀ of Ψ, for some of the first parts of the fitting rule."""
        return [np.sqrt(part.weights)[:, None] * basis(part.points) for part in parts]

    def typical_batches(self, count: int) -> Iterator[LinearBatch]:
        """Yield the batches of a few Sobol points of the law itself."""
        points = self.model.variables.sample(count)
        points = points[self.model.admits(points)]
        rule = Rule(points, np.full(len(points), 1 / len(points)))
        return map(self._batch, rule.parts(self.width))

    def _total(self, name: str, rule: Rule, work: Callable[[LinearBatch], Entry]) -> Entry:
        return self.model.checkpoint.total(name, rule, self.width, lambda p: work(self._batch(p)))

    @shared("assemble")
    def plain_mean(self) -> tuple[MatrixStack, bool]:
        """A₀ with no weighting, and whether A is symmetric at a few points."""
        sums = []
        for batch in self.typical_batches(_POINTS_OF_THE_MEAN):
            pattern, values = batch.matrices.pattern, batch.matrices.values
            sums.append(values @ batch.rule.weights)
        is_symmetric = MatrixStack(
            pattern, np.column_stack([sum(sums), values[:, :2]])
        ).is_symmetric
        return MatrixStack(pattern, np.sum(sums, axis=0)[:, None]), is_symmetric

    @shared("assemble")
    def mean(self) -> MatrixStack:
        mean = self.plain_mean()[0]
        return self.weighting.times_mean(mean) if self.weighting else mean

    def scale_moments(self, basis: Basis) -> Array | None:
        """Beyond the basis it would take many more points, and estimates do without it."""
        return None

    def weighted(self, batch: LinearBatch, block: Array, steps: str) -> Array:
        """M(ξ_k) for each N in `steps`, and M(ξ_k)ᵀ for each T, times column k."""
        return self.weighting.apply(batch.rule.points, block, steps) if self.weighting else block

    def _residuals(self, batch: LinearBatch, coefficients: Array, basis: Basis) -> Array:
        """M(b − Aũ) at each point."""
        values = coefficients @ basis(batch.rule.points).T
        return self.weighted(batch, batch.batch.residuals(values), "N")

    def _named(self, what: str, coefficients: Array, basis: Basis) -> str:
        """The name of sums that depend on an expansion, and on whether they are weighted."""
        expansion = digest_of_rows(self.model.comm, coefficients), digest(basis.indices)
        return " ".join(["weighted" if self.weighting else "plain", what, *expansion])

    def _on_modes(self, name: str, columns: Callable[[LinearBatch], Array], modes: Basis) -> Array:
        def moments(batch: LinearBatch) -> Entry:
            return {ROWS: columns(batch) @ (batch.rule.weights[:, None] * modes(batch.rule.points))}

        name, rule = f"{name} on {digest(modes.indices)}", self.rules.exploring(modes)
        return np.asarray(self._total(name, rule, moments)[ROWS])

    def residual_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        residuals = partial(self._residuals, coefficients=coefficients, basis=basis)
        return self._on_modes(self._named("residual", coefficients, basis), residuals, modes)

    def product_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        def images(batch: LinearBatch) -> Array:
            values = coefficients @ basis(batch.rule.points).T
            return self.weighted(batch, batch.matrices.each_times(values), "N")

        return self._on_modes(self._named("product", coefficients, basis), images, modes)

    def _loads(self, batch: LinearBatch) -> Array:
        """Return −R(0). Where that is not finite, as with 1/u, use the linearised system's load."""
        if self.state is None:
            return batch.loads
        found = batch.batch.residuals(np.zeros_like(batch.batch.loads))
        if parallel.everywhere(self.model.comm, np.isfinite(found.sum())):
            return found
        free = np.repeat(self.state.values, len(batch.rule), axis=1)
        return np.asarray(batch.loads + batch.matrices.each_times(free))

    def residual_squares(self, coefficients: Array, basis: Basis) -> Array:
        def squares(batch: LinearBatch) -> Entry:
            both = (
                self._residuals(batch, coefficients, basis),
                self.weighted(batch, self._loads(batch), "N"),
            )
            own = np.array([np.einsum("ik,ik->k", v, v) @ batch.rule.weights for v in both])
            return {"squares": parallel.total(self.model.comm, own)}

        name = self._named("squares", coefficients, basis)
        sums = [self._total(name, rule, squares) for rule in self.rules.measuring]
        return np.column_stack([found["squares"] for found in sums])


class SampledEquations(Equations):
    """T₁ = Σ w_k·ψψᵀ ⊗ K_k and T₂ = Σ w_k·ψ ⊗ c_k at the points ξ_k.

    For Galerkin K = A and c = b. For least squares K = AᵀMᵀMA and c = AᵀMᵀMb. With `n_batches`, the
    sums end after so many batches of the points.
    """

    expectations: SampledExpectations
    has_blocks = True

    def __init__(
        self,
        expectations: SampledExpectations,
        basis: Basis,
        *,
        least_squares: bool,
        n_batches: int | None = None,
    ) -> None:
        self._parts = list(expectations.rules.fitting.parts(expectations.width))[:n_batches]
        self.expectations, self.basis, self.is_least_squares = expectations, basis, least_squares
        self.error_fraction = expectations.rules.error_fraction
        if weighting := expectations.weighting:
            self.inverse_weight, self.may_be_singular = weighting.inverse_weight, True

    @cached_property
    def is_symmetric(self) -> bool:  # type: ignore[override]
        return self.is_least_squares or self.expectations.plain_mean()[1]

    @cached_property
    def _psi(self) -> list[Array]:
        return self.expectations.polynomials(self.basis, self._parts)

    @cached_property
    def _single_psi(self) -> list[Array]:
        return [psi.astype(np.float32) for psi in self._psi]

    def _batches(self, *, single: bool = False) -> Iterator[tuple[LinearBatch, Array]]:
        batches = self.expectations.fitting_batches()
        rows = self._single_psi if single else self._psi
        return zip(islice(batches, len(rows)), rows, strict=True)

    def _projected(
        self, columns: Callable[[LinearBatch, Array], Array], single: bool = False
    ) -> Array:
        """[v_k]·Ψ, where `columns` gives the v_k from a batch and its rows of Ψ."""
        shape = self.expectations.model.system.n_local, len(self.basis)
        total = np.zeros(shape, np.float32 if single else float)
        for batch, psi in self._batches(single=single):
            add_product(total, columns(batch, psi).astype(psi.dtype, copy=False), psi)
        return total

    def _tested(self, batch: LinearBatch, residuals: Array) -> Array:
        """The columns themselves, or AᵀMᵀM times them for least squares."""
        if not self.is_least_squares:
            return residuals
        weighted = self.expectations.weighted(batch, residuals, "NT")
        return batch.matrices.each_times(weighted, transposed=True)

    def _images(self, y: Array, batch: LinearBatch, psi: Array) -> Array:
        """√w_k·K_k·ũ(ξ_k)."""
        values = (y @ psi.T).astype(float, copy=False)
        if self.is_least_squares and not self.expectations.weighting:
            return batch.matrices.each_normal_times(values)
        return self._tested(batch, batch.matrices.each_times(values))

    def _defects(self, y: Array | None, batch: LinearBatch, psi: Array) -> Array:
        """√w_k·(c_k − K_k·ũ(ξ_k)). The difference keeps more digits before it is tested."""
        residuals = batch.loads * np.sqrt(batch.rule.weights)
        if y is not None:
            residuals -= batch.matrices.each_times(y @ psi.T)
        return self._tested(batch, residuals)

    @logged("Sampled")
    def apply(self, y: Array, out: Array) -> None:
        out[:] = self._projected(partial(self._images, y))

    @logged("Sampled")
    def apply_roughly(self, y: Array, out: Array) -> None:
        """The two dense products are in single precision, and the sparse passes in double."""
        comm = self.expectations.model.comm
        largest_y, largest_a = (
            float(parallel.largest(comm, max(v.max(initial=0), -v.min(initial=0)))) or 1.0
            for v in (y, self.expectations.mean().values)
        )
        # In this unit y is as far below 1 as T₁·y is above it, so both stay in the narrow range.
        unit = largest_y * largest_a ** (1 if self.is_least_squares else 0.5)
        with np.errstate(over="ignore", invalid="ignore"):
            single_y = np.multiply(y, 1 / unit, out=np.empty(y.shape, np.float32))
            out[:] = self._projected(partial(self._images, single_y), single=True)
        out *= unit

    def load(self) -> Array:
        return self._projected(partial(self._defects, None))

    def right_hand_side(self, load: Array | None = None) -> RightHandSide:
        comm, squares = self.expectations.model.comm, np.zeros(2)

        def columns(y: Array, batch: LinearBatch, psi: Array) -> Array:
            defects = self._defects(y, batch, psi)
            squares[0] += np.vdot(defects, defects)
            return defects

        def defect(y: Array) -> Array:
            squares[0] = 0
            projected = self._projected(partial(columns, y))
            squares[1] = np.vdot(projected, projected)
            return projected

        def is_unsolved() -> bool:
            whole, projected = parallel.total(comm, squares)
            return bool(projected > _UNSOLVED_FRACTION * whole)

        def scrambled(generator: np.random.Generator) -> Array:
            def loads(batch: LinearBatch, _: Array) -> Array:
                factors = np.sqrt(batch.rule.weights) * generator.standard_normal(batch.loads.shape)
                return self._tested(batch, batch.loads * factors)

            return self._projected(loads)

        side = super().right_hand_side(load)
        if load is not None:
            return side
        return replace(side, defect=defect, is_unsolved=is_unsolved, scrambled=scrambled)

    def scale_moments(self) -> Array | None:
        """It is summed over the same points as T₁, so it makes up for their uneven density too."""
        if len(self.basis) > MOST_DENSE_MODES:
            return None
        expectations, comm = self.expectations, self.expectations.model.comm
        mean = expectations.plain_mean()[0]
        units = mean.scaling(np.ones(1)).of_entries(mean.pattern)
        direction = mean.values[:, 0] * np.square(units)
        direction /= max(float(parallel.total(comm, direction @ mean.values[:, 0])), 1e-300)
        moments = np.zeros((len(self.basis),) * 2)
        for batch, psi in self._batches():
            scales = np.abs(parallel.total(comm, direction @ batch.matrices.values))
            if expectations.weighting:
                scales *= np.abs(expectations.weighting.scale(batch.rule.points))
            scaled = psi * (scales if self.is_least_squares else np.sqrt(scales))[:, None]
            moments += scaled.T @ scaled
        return moments

    @cached_property
    def _row_projection(self) -> sparse.csr_array:
        return self.expectations.mean().row_projection()

    def row_features(self) -> Array | None:
        if self.expectations.weighting:
            return None
        batches = self.expectations.typical_batches(FEATURE_POINTS)
        return features_of(np.hstack([self._row_projection @ b.matrices.values for b in batches]))

    def row_scale_moments(self, averaging: sparse.csr_array) -> list[Array]:
        projection = averaging @ self._row_projection
        scales = np.hstack([projection @ batch.matrices.values for batch, _ in self._batches()])
        psi = np.vstack(self._psi)
        return [(scaled := psi * own[:, None]).T @ scaled for own in scales]

    def coarser(self) -> Equations | None:
        """Return the equations of one degree less, on the first Sobol points, which lie evenly."""
        expectations, indices = self.expectations, self.basis.indices
        lower = Basis(self.basis.variables, indices[indices.sum(axis=1) < self.basis.degree])
        count = -(-_COARSE_POINTS_PER_MODE * len(lower) // expectations.width)
        if (
            not isinstance(expectations.rules, SampledRules)
            or not 0 < count <= len(self._parts) / 2
        ):
            return None
        return SampledEquations(
            expectations, lower, least_squares=self.is_least_squares, n_batches=count
        )

    def blocks(self) -> NestBlocks:
        """Block (i, j) is Σ w_k·ψ_i·ψ_j·K_k."""
        count, weighting, values = len(self.basis), self.expectations.weighting, np.zeros((1, 1))
        for batch, psi in self._batches():
            matrices = batch.matrices
            if weighting:
                matrices = weighting.times_matrices(batch.rule.points, matrices)
            if self.is_least_squares:
                matrices = matrices.each_product(matrices, transposed=True)
            values = values + matrices.values @ (psi[:, :, None] * psi[:, None]).reshape(
                len(psi), -1
            )
        blocks = [matrices.pattern.to_petsc(values[:, k]) for k in range(count**2)]
        return [[*blocks[i * count : (i + 1) * count]] for i in range(count)]
