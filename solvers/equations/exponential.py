"""Exact equations for exp of a random field, with no expansion of the coefficient.

Row i of A(ξ) is a sum of `RowTerms` exp(g_t·ξ)·k_t. So row i of the Galerkin T₁·U is
Σ_t k_t·U·E[exp(g_t·ξ)·ψψᵀ], and least squares has such a moment for the g_t + g_u of each pair of
terms in a row. The kernel applies each in the triangular factors of `exponential_moments`.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE
from slspg.solvers.chaos.formulas.structure import exponent_of
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.polynomials.exponential_moments import (
    MomentFactors,
    can_factor,
    moment_factors,
)
from slspg.solvers.chaos.polynomials.products import ProductMoments
from slspg.solvers.chaos.polynomials.projection import chaos_support
from slspg.solvers.chaos.rules.samples import SampleRules
from slspg.solvers.equations.base import MOST_DENSE_MODES, Equations, Expectations
from slspg.solvers.equations.row_terms import RowTerms
from slspg.solvers.linalg import kernels
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.model.assembled import shared
from slspg.solvers.model.separation.separated import Separated
from slspg.solvers.model.separation.separator import Separator
from slspg.solvers.model.system import FieldTerm, FormulaField, ParameterizedSystem
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import times
from slspg.solvers.runtime.timing import logged


def is_exponential(system: ParameterizedSystem) -> bool:
    """Return whether A(ξ) has a field, and only terms f(x)·exp(g(x)·ξ).

    The variables in those terms must be normal or bounded.
    """
    fields = [term for term in system.matrix if isinstance(term, FieldTerm)]
    formulas = [t.field.formula for t in fields if t.by_point and isinstance(t.field, FormulaField)]
    if not fields or len(formulas) < len(fields):
        return False
    return all(
        exponent_of(formula) is not None
        and all(can_factor(system.variables.laws[m]) for m in formula.variables)
        for formula in (*formulas, *(term.factor for term in system.matrix))
    )


def _on_basis(basis: Basis, by_variable: Sequence[MomentFactors]) -> kernels.ExponentialMoments:
    """Return the kernel's steps for each variable's factors, on all the modes that they touch.

    A step is a function's number, with the modes that it reads and the modes that it changes.
    """
    first_functions = np.cumsum([0, *(len(factors.series) for factors in by_variable)])
    shears, scalings, norms = [], [], np.ones(len(basis))
    for m, factors in enumerate(by_variable):
        degrees, first = basis.indices[:, m], first_functions[m]
        norms *= factors.norms[degrees]
        of_degree = [np.flatnonzero(degrees == k) for k in range(len(factors.norms))]
        # below[k] has the mode that is k degrees lower in this variable, where there is one.
        unit = np.eye(1, len(by_variable), m, dtype=int)
        one_lower = basis.positions(Basis(basis.variables, basis.indices - unit))
        below = [np.arange(len(basis))]
        for _ in of_degree[1:]:
            below.append(one_lower[below[-1]])
        for function, source, target in factors.steps:
            sources = of_degree[source]
            shears.append((first + function, sources, below[source - target][sources]))
        for function, degree in factors.scalings:
            scalings.append((first + function, of_degree[degree], of_degree[degree]))

    steps = [*shears, *scalings]
    functions = np.array([function for function, _, _ in steps])
    offsets = np.cumsum([0, *(len(sources) for _, sources, _ in steps)])
    # Steps that follow each other and share a function make one run.
    run_starts = np.flatnonzero(np.diff(functions, prepend=-1))
    all_sources = np.concatenate([[], *(sources for _, sources, _ in steps)])
    all_targets = np.concatenate([[], *(targets for _, _, targets in steps)])
    return kernels.ExponentialMoments(
        series=[np.ascontiguousarray(factors.series) for factors in by_variable],
        radii=np.array([factors.radius for factors in by_variable]),
        norms=norms,
        runs=(
            kernels.int32(functions[run_starts]),
            kernels.int32([*offsets[run_starts], offsets[-1]]),
        ),
        steps=(kernels.int32(all_sources), kernels.int32(all_targets)),
        n_shears=int((run_starts < len(shears)).sum()),
    )


class ExponentialExpectations(Expectations):
    """Exact expectations for a matrix whose coefficients are exponentials.

    Only the sources and the prescribed values, "the data", are taken from `separated`. Their
    factors are expanded in ψ and join U as further rows, so that one product gives T₁ū − T₂.
    """

    def __init__(self, separated: Separated) -> None:
        self.model, self._separated = separated.model, separated
        self._moments = ProductMoments(self.model.variables)

    @classmethod
    def of(cls, separator: Separator, rules: SampleRules) -> Expectations:
        return cls(separator.separated())

    def galerkin_equations(self, basis: Basis) -> Equations:
        return ExponentialEquations(self, basis, least_squares=False)

    def least_squares_equations(self, basis: Basis) -> Equations:
        return ExponentialEquations(self, basis, least_squares=True)

    @shared("assemble")
    def _terms(self) -> RowTerms:
        return RowTerms.of(self.model)

    def _matrix(self, weights: Array) -> MatrixStack:
        return self.model.stack([self._terms().summed(weights, self.model.system.n_local)])

    @shared("expectations")
    def _factors(self, degrees: tuple[int, ...], *, of_pairs: bool) -> list[MomentFactors]:
        """Return each variable's moment factors, for all the g_t or for all the sums g_t + g_u."""
        own = np.abs(self._terms().exponents).max(axis=0, initial=0.0)
        radii = (2 if of_pairs else 1) * parallel.largest(self.model.comm, own)
        return list(map(moment_factors, self.model.variables.laws, degrees, radii))

    def moments_on(self, basis: Basis, *, least_squares: bool) -> kernels.ExponentialMoments:
        degrees = tuple(basis.degrees.tolist())
        return _on_basis(basis, self._factors(degrees, of_pairs=least_squares))

    def _log_means(self, exponents: Array) -> Array:
        """Return log E[exp(g·ξ)], for each row g."""
        by_variable = self._factors((0,) * exponents.shape[1], of_pairs=False)
        pairs = zip(by_variable, exponents.T, strict=True)
        return np.asarray(np.sum([factors.log_mean(g) for factors, g in pairs], axis=0))

    @shared("assemble")
    def mean(self) -> MatrixStack:
        return self._matrix(np.exp(self._log_means(self._terms().exponents)))

    @shared("assemble")
    def is_symmetric(self) -> bool:
        point = np.random.default_rng(0).uniform(0.5, 1, len(self.model.variables))
        return self._matrix(np.exp(self._terms().exponents @ point)).is_symmetric

    @shared("assemble")
    def _kernel_terms(self, *, with_data: bool) -> kernels.Terms:
        """Return A's terms on local columns, or those of A·u − b with a column for each datum."""
        terms, system, pattern = self._terms(), self.model.system, self.mean().pattern
        free = terms.vectors[:, : system.n_x]
        global_columns, first_entries = np.unique(pattern.columns, return_index=True)
        entries = first_entries[np.searchsorted(global_columns, free.indices)]
        shape = free.shape[0], pattern.graph.n_columns
        free = sparse.csr_array((free.data, pattern.halo.columns[entries], free.indptr), shape)
        if not with_data:
            return RowTerms(terms.rows, terms.exponents, free).for_kernel(system.n_local)

        prescribed = self._separated.prescribed().columns
        lifts = sparse.csr_array(times(system.comm, terms.vectors[:, system.n_x :], prescribed))
        sources = sparse.csr_array(-self._separated.sources().columns)
        # The sources of each row make one more term, whose exponent is zero.
        return RowTerms(
            np.append(terms.rows, np.arange(system.n_local)),
            np.pad(terms.exponents, ((0, system.n_local), (0, 0))),
            sparse.block_array([[free, lifts, None], [None, None, sources]], format="csr"),
        ).for_kernel(system.n_local)

    @logged("Exponential")
    def product(
        self,
        moments: kernels.ExponentialMoments,
        x: Array,
        out: Array,
        *,
        least_squares: bool,
        data: Array | None = None,
    ) -> Array:
        """Write T₁·x into `out`, or T₁·x − T₂ if the modes of the `data` are given.

        The rows of the product that belong to the data are returned.
        """
        halo, x = self.mean().pattern.halo, np.ascontiguousarray(x)
        terms = self._kernel_terms(with_data=data is not None)
        further_rows = halo.fetch(x)
        if data is not None:
            further_rows = np.vstack([further_rows, data])
        further_out = np.zeros_like(further_rows)
        out[:] = 0
        source, target = kernels.Rows(x, further_rows), kernels.Rows(out, further_out)
        kernels.exponential(terms, moments, source, target, normal=least_squares)
        if least_squares:
            halo.add_back(further_out, out)
        return further_out[halo.n_ghost :]

    @shared("expectations")
    def _data_modes(self) -> Array:
        factors = [*self._separated.prescribed().factors, *self._separated.sources().factors]
        return chaos_support(self.model.variables, factors)

    def defect(
        self, coefficients: Array, basis: Basis, modes: Basis, *, least_squares: bool
    ) -> tuple[Array, float]:
        """Return T₂ − T₁·ū on the modes, and for least squares this rank's part of E‖b − Aũ‖²."""
        wide = basis.joined(np.concatenate([modes.indices, self._data_modes()]))
        prescribed, sources = self._separated.prescribed(), self._separated.sources()
        data = self._moments.project([*prescribed.factors, *sources.factors], wide)
        x = wide.adopt(coefficients, basis)
        image, moments = np.empty_like(x), self.moments_on(wide, least_squares=least_squares)
        data_image = self.product(moments, x, image, least_squares=least_squares, data=data)
        square = np.vdot(x, image) + np.vdot(data, data_image)
        if least_squares:
            beyond = self._moments.span([ONE], sources.factors, wide).outside
            square += np.vdot(sources.columns.T @ sources.columns, beyond)
        return -modes.adopt(image, wide), float(square)

    def residual_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        return self.defect(coefficients, basis, modes, least_squares=False)[0]

    def product_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        wide = basis.joined(modes.indices)
        x = wide.adopt(coefficients, basis)
        image = np.empty_like(x)
        self.galerkin_equations(wide).apply(x, image)
        return modes.adopt(image, wide)

    def residual_squares(self, coefficients: Array, basis: Basis) -> Array:
        both = coefficients, np.zeros_like(coefficients)
        squares = [self.defect(u, basis, basis, least_squares=True)[1] for u in both]
        return parallel.total(self.model.comm, np.array(squares))[:, None]

    @shared("assemble")
    def row_exponents(self) -> tuple[Array, Array]:
        """Return the ḡ_i, which average row i's g_t by the sizes of the k_t, and the row sizes."""
        terms, n_rows = self._terms(), self.model.system.n_local
        sizes, numbers = abs(terms.vectors).sum(axis=1), np.arange(len(terms.rows))
        by_row = sparse.csr_array((sizes, (terms.rows, numbers)), (n_rows, len(sizes)))
        totals = by_row.sum(axis=1)
        return by_row @ terms.exponents / np.maximum(totals, 1e-300)[:, None], totals

    def moments_of_a_scale(
        self, moments: kernels.ExponentialMoments, exponent: Array, power: int
    ) -> Array:
        """Return E[s^power·ψψᵀ], where s is exp(exponent·ξ) over its mean.

        The kernel computes it as a product with the identity.
        """
        count, identity = moments.n_modes, np.eye(moments.n_modes)
        vectors, exponents = sparse.eye_array(count, format="csr"), np.tile(exponent, (count, 1))
        terms = RowTerms(np.arange(count), power * exponents, vectors).for_kernel(count)
        source, target = kernels.Rows(identity, identity[:0]), np.empty_like(identity)
        kernels.exponential(terms, moments, source, kernels.Rows(target, target[:0]), normal=False)
        return np.asarray(target * np.exp(-power * self._log_means(exponent[None])))

    def scale_moments(self, basis: Basis, *, squared: bool = False) -> Array | None:
        """Return E[s·ψψᵀ], or E[s²·ψψᵀ], for s = exp(ḡ·ξ) over its mean. ḡ averages the ḡ_i."""
        if len(basis) > MOST_DENSE_MODES:
            return None
        exponents, sizes = self.row_exponents()
        sums = parallel.total(self.model.comm, np.append(sizes @ exponents, sizes.sum()))
        # The kernel needs a basis that is downward closed, and one with a margin may not be.
        wide = basis.joined(basis.indices[:0])
        moments, own = self.moments_on(wide, least_squares=squared), wide.positions(basis)
        whole = self.moments_of_a_scale(moments, sums[:-1] / sums[-1], 2 if squared else 1)
        return np.asarray(whole[np.ix_(own, own)])


class ExponentialEquations(Equations):
    expectations: ExponentialExpectations

    def __init__(
        self, expectations: ExponentialExpectations, basis: Basis, *, least_squares: bool
    ) -> None:
        self.expectations, self.basis, self.is_least_squares = expectations, basis, least_squares
        self.is_symmetric = least_squares or expectations.is_symmetric()
        self._moments = expectations.moments_on(basis, least_squares=least_squares)

    def apply(self, y: Array, out: Array) -> None:
        self.expectations.product(self._moments, y, out, least_squares=self.is_least_squares)

    def load(self) -> Array:
        basis = self.basis
        zero = np.zeros((self.expectations.model.system.n_local, len(basis)))
        return self.expectations.defect(zero, basis, basis, least_squares=self.is_least_squares)[0]

    def scale_moments(self) -> Array | None:
        return self.expectations.scale_moments(self.basis, squared=self.is_least_squares)

    def row_features(self) -> Array | None:
        return self.expectations.row_exponents()[0]

    def row_scale_moments(self, averaging: sparse.csr_array) -> list[Array]:
        exponents = averaging @ self.expectations.row_exponents()[0]
        return [self.expectations.moments_of_a_scale(self._moments, g, 2) for g in exponents]
