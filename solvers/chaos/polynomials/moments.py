"""Expectations of scalar factors against a basis, and their form on a quadrature rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import linalg

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula, evaluate
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.room import require_room
from slspg.solvers.chaos.rules.adaptive import Rule

# The matrices of L factors, one below another: a dense array or a sparse CSR array.
Coupling = Any


@dataclass(frozen=True)
class Span:
    """Coefficients in some orthonormal functions χ, which span every θ_l·ψ_i.

    θ_l·ψ_i = Σ coupling[l·n_ψ + i, k]·χ_k. A load's factor is β_j = Σ loads[j, k]·χ_k + r_j, and
    `outside` is E[r·rᵀ]. `functions` says what the χ are, in the terms of whatever made the span.

    Since the χ are orthonormal, a least-squares problem in L² becomes one for their coefficients.
    """

    coupling: Coupling
    functions: Array
    loads: Coupling
    outside: Array


class Moments(Protocol):
    """With a matrix `transform`, each method works with the functions changeᵀψ in place of ψ."""

    def galerkin(
        self,
        factors: Sequence[Formula],
        rows: Basis,
        columns: Basis,
        transform: Array | None = None,
    ) -> Coupling:
        """E[θ_l·ψ·ψ'ᵀ] for ψ in `rows` and ψ' in `columns`."""

    def project(
        self, factors: Sequence[Formula], basis: Basis, transform: Array | None = None
    ) -> Array:
        """E[θ_l·ψᵀ], a row for each factor."""

    def span(
        self,
        factors: Sequence[Formula],
        loads: Sequence[Formula],
        basis: Basis,
        transform: Array | None = None,
    ) -> Span:
        """A square root of E[θ_l·θ_k·ψψᵀ] that keeps all its digits."""


def row_space(matrix: Array, tolerance: float) -> Array:
    """Orthonormal columns that span the rows of `matrix`, to a tolerance relative to its norm."""
    if min(matrix.shape) <= 400:
        _, singular, right = linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        return np.asarray(right[singular >= tolerance * singular[0]].T)
    generator, target = np.random.default_rng(0), tolerance * linalg.norm(matrix)
    found = np.zeros((0, matrix.shape[1]))
    while len(found) < min(matrix.shape):
        count = min(100, min(matrix.shape) - len(found))
        block = generator.standard_normal((count, len(matrix))) @ matrix
        block -= block @ found.T @ found
        if linalg.norm(block, axis=1).max() <= 10 * target:
            break
        for _ in range(2):
            block = linalg.qr((block - block @ found.T @ found).T, mode="economic")[0].T
        found = np.vstack([found, block])
    return found.T


@dataclass(frozen=True)
class RuleMoments:
    """Moments by quadrature. The weights are positive, so a definite operator stays definite."""

    rule: Rule
    tolerance: float = 1e-14

    def samples(self, basis: Basis, transform: Array | None = None) -> Array:
        """√w·ψ at the nodes, with a row for each node."""
        values = np.sqrt(self.rule.weights)[:, None] * basis(self.rule.points)
        return np.asarray(values if transform is None else values @ transform)

    def galerkin(
        self,
        factors: Sequence[Formula],
        rows: Basis,
        columns: Basis,
        transform: Array | None = None,
    ) -> Coupling:
        require_room(
            2 * 8 * len(factors) * len(rows) * len(columns), "the dense couplings of modes"
        )
        left, right = self.samples(rows, transform), self.samples(columns, transform)
        return np.vstack([left.T * row @ right for row in evaluate(factors, self.rule.points).T])

    def project(
        self, factors: Sequence[Formula], basis: Basis, transform: Array | None = None
    ) -> Array:
        values = evaluate(factors, self.rule.points).T * np.sqrt(self.rule.weights)
        return np.asarray(values @ self.samples(basis, transform))

    def span(
        self,
        factors: Sequence[Formula],
        loads: Sequence[Formula],
        basis: Basis,
        transform: Array | None = None,
    ) -> Span:
        """The χ span the samples of all the θ_l·ψ_i, and `functions` has √w·χ at the nodes."""
        points, roots = self.rule.points, np.sqrt(self.rule.weights)
        numbers = len(factors) * len(basis) * len(points)
        require_room(3 * 8 * numbers, "the factors times the polynomials, at all the nodes")
        products = evaluate(factors, points).T[:, None] * self.samples(basis, transform).T
        # Each factor has units of its own, so each is spanned to its own size.
        sizes = np.maximum(linalg.norm(products, axis=(1, 2)), 1e-300)
        products /= sizes[:, None, None]
        stacked = products.reshape(-1, len(self.rule))
        functions = row_space(stacked, self.tolerance)
        coupling = np.repeat(sizes, len(basis))[:, None] * (stacked @ functions)
        load_samples = evaluate(loads, points).T * roots
        inside = load_samples @ functions
        rest = load_samples - inside @ functions.T
        return Span(coupling, functions, inside, rest @ rest.T)
