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
    """The products θ_l·ψ_i and the loads β_j, expanded in orthonormal functions χ_k.

    The χ span every θ_l·ψ_i, so a least-squares problem in L² becomes one for their coefficients.

    Attributes:
        coupling: Of shape (L·n_ψ, n_χ), with θ_l·ψ_i = Σ_k coupling[l·n_ψ + i, k]·χ_k.
        functions: What the χ are, in the terms of the `Moments` that made the span.
        loads: A row for each load factor, with β_j = Σ_k loads[j, k]·χ_k + r_j.
        outside: E[r·rᵀ], for the parts r_j of the load factors outside the span.
    """

    coupling: Coupling
    functions: Array
    loads: Coupling
    outside: Array


class Moments(Protocol):
    """Expectations of L scalar factors θ_l(ξ) against a basis.

    Given a matrix `transform`, each method uses the functions transformᵀ·ψ instead of ψ.
    """

    def galerkin(
        self,
        factors: Sequence[Formula],
        rows: Basis,
        columns: Basis,
        transform: Array | None = None,
    ) -> Coupling:
        """Return the E[θ_l·ψ·ψ'ᵀ], one below another, for ψ in `rows` and ψ' in `columns`."""

    def project(
        self, factors: Sequence[Formula], basis: Basis, transform: Array | None = None
    ) -> Array:
        """Return E[θ_l·ψᵀ], of shape (L, n_ψ)."""

    def span(
        self,
        factors: Sequence[Formula],
        loads: Sequence[Formula],
        basis: Basis,
        transform: Array | None = None,
    ) -> Span:
        """Return a square root of E[θ_l·θ_k·ψψᵀ], without the loss of digits of forming it."""


def row_space(matrix: Array, tolerance: float) -> Array:
    """Return orthonormal columns that span the rows of `matrix`, to a relative tolerance."""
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
        """Return √w·ψ at the rule's n nodes, of shape (n, n_ψ)."""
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
        """Return a span of the θ_l·ψ_i on the rule, whose `functions` are √w·χ at the nodes."""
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
