"""Index sets, and the products of orthonormal polynomials that they name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula, apply, orthonormal
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.room import require_room
from slspg.solvers.errors import InputError

# A larger basis is refused while it is enumerated, since one block of n_x × n_ψ coefficients would
# take 1.6 MB for each row.
MOST_MODES = 200_000
# This bounds the degree in one variable, which `index_set` holds in a signed byte.
MOST_DEGREE = 100
# Callers weight, join or sort a table of 8-byte numbers, and so hold it at least twice.
_BYTES_PER_NUMBER = 16


@cache
def _multipliers(count: int) -> Array:
    return np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)


def index_keys(indices: Array) -> Array:
    """Return a 64-bit hash of each multi-index. It is linear, so parts can be subtracted."""
    # Unlike a matrix product, this widens the entries a few at a time.
    multipliers = _multipliers(indices.shape[1])
    return np.asarray(np.einsum("im,m->i", indices, multipliers, dtype=np.uint64, casting="unsafe"))


def graded(indices: Array) -> Array:
    """Return the distinct multi-indices, by total degree and then with earlier variables first."""
    _, distinct = np.unique(index_keys(indices), return_index=True)
    indices = indices[distinct]
    return indices[np.lexsort([*(-indices.T[::-1]), indices.sum(axis=1)])]


def downward_closure(indices: Array) -> Array:
    """Return the multi-indices α together with every β ≤ α, in the order of `graded`."""
    layers = [indices]
    while len(layers[-1]):
        rows, columns = np.nonzero(layers[-1])
        lower = layers[-1][rows]
        lower[np.arange(len(rows)), columns] -= 1
        layers.append(graded(lower))
    return graded(np.concatenate(layers))


@dataclass(frozen=True, eq=False)
class Basis:
    """The orthonormal polynomial chaos basis of Lee, Carlberg and Elman, section 2.1.

        ψ_i(ξ) = Π_m π_{α_m}(t_m), with α = indices[i], so that E[ψ_i·ψ_j] = δ_ij.

    Each ψ_i is called a *mode*, and the basis has the length n_ψ.

    Attributes:
        variables: The n_ξ random variables, whose laws give the polynomials π_k.
        indices: The multi-indices, of shape (n_ψ, n_ξ). The constant comes first, and the set is
            downward closed: with α, it holds every β ≤ α.
    """

    variables: Variables
    indices: Array

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def degree(self) -> int:
        """The largest total degree."""
        return int(self.indices.sum(axis=1).max())

    @cached_property
    def degrees(self) -> Array:
        """The largest degree in each variable."""
        return np.asarray(self.indices.max(axis=0, initial=0))

    @cached_property
    def keys(self) -> Array:
        """The hash of each multi-index, from `index_keys`."""
        return index_keys(self.indices)

    def __call__(self, points: Array) -> Array:
        """Evaluate ψ at samples of shape (n, n_ξ), which gives the shape (n, n_ψ)."""
        what = f"{len(self)} polynomials at {len(points)} points"
        require_room(_BYTES_PER_NUMBER * len(self) * len(points), what)
        values = np.ones((len(self), len(points)))
        for m in np.flatnonzero(self.degrees).tolist():
            table = self.variables.laws[m].polynomials(points[:, m], int(self.degrees[m])).T
            modes = np.flatnonzero(self.indices[:, m])
            values[modes] *= table[self.indices[modes, m]]
        return values.T

    def formulas(self) -> list[Formula]:
        """Return each ψ_i as a formula."""
        tables = [
            [orthonormal(m, law.recurrence(k)) for k in range(degree + 1)]
            for m, (law, degree) in enumerate(zip(self.variables.laws, self.degrees, strict=True))
        ]
        return [
            apply("mul", *(tables[m][index[m]] for m in np.flatnonzero(index)))
            for index in self.indices
        ]

    def find(self, keys: Array) -> Array:
        """Return the position of the mode with each of these `index_keys`, or −1 if absent."""
        order = np.argsort(self.keys)
        found = order[np.searchsorted(self.keys, keys, sorter=order) % len(self)]
        return np.where(self.keys[found] == keys, found, -1)

    def positions(self, other: Basis) -> Array:
        """Return the position in this basis of each mode of `other`, or −1 if absent."""
        return self.find(other.keys)

    def adopt(self, coefficients: Array, other: Basis) -> Array:
        """Move coefficients from the basis `other` to this one, along their last axis.

        Modes that this basis lacks are dropped, and those that `other` lacks get zeros.
        """
        positions = self.positions(other)
        adopted = np.zeros((*coefficients.shape[:-1], len(self)))
        adopted[..., positions[positions >= 0]] = coefficients[..., positions >= 0]
        return adopted

    def joined(self, indices: Array) -> Basis:
        """Return the smallest downward-closed basis that holds this one and the multi-indices."""
        return Basis(self.variables, downward_closure(np.concatenate([self.indices, indices])))

    def followed_by(self, other: Basis) -> Basis:
        """Append the modes of `other`. The result need not be downward closed."""
        return Basis(self.variables, np.concatenate([self.indices, other.indices]))

    def margin(self) -> Array:
        """Return the multi-indices one step outside the set."""
        steps = np.eye(len(self.variables), dtype=int)
        what = f"the neighbours of {len(self)} modes in {len(steps)} variables"
        require_room(3 * _BYTES_PER_NUMBER * len(self) * len(steps), what)
        keys, distinct = np.unique(self.keys[:, None] + index_keys(steps), return_index=True)
        modes, axes = np.divmod(distinct[~np.isin(keys, self.keys)], len(steps))
        require_room(2 * _BYTES_PER_NUMBER * len(modes) * len(steps), what)
        return np.asarray(self.indices[modes] + steps[axes])


@dataclass(frozen=True, eq=False)
class Margin(Basis):
    """A subset of the modes outside a basis. In a sum over all of them, mode i has `weights[i]`."""

    weights: Array


def index_set(
    variables: Variables,
    degree: int,
    kind: str = "total",
    q: float = 0.5,
    weights: Sequence[float] | None = None,
) -> Basis:
    """Return the basis of the multi-indices α with ‖(w_m·α_m)‖ ≤ degree.

    A discrete law of n values has only the polynomials up to degree n − 1, and these already span
    all its functions.

    Args:
        variables: The n_ξ random variables.
        degree: The bound p on the norm.
        kind: The norm. It is Σ_m |·| for "total" (Lee, Carlberg and Elman, section 2.1), max_m |·|
            for "tensor", and (Σ_m |·|^q)^(1/q) for "hyperbolic".
        q: The exponent of the hyperbolic norm, with 0 < q ≤ 1.
        weights: The n_ξ positive w_m, by default 1. A larger weight gives a variable a lower
            degree.

    Returns:
        The basis, ordered by total degree.
    """
    powers = {"total": 1.0, "tensor": 1.0, "hyperbolic": q}
    scales = np.ones(len(variables)) if weights is None else np.asarray(weights, dtype=float)
    if kind not in powers:
        raise InputError(f"expected one of {', '.join(powers)}, got {kind!r}", "basis.kind")
    if not 0 < q <= 1:
        raise InputError(f"must be above 0 and at most 1, got {q}", "basis.q")
    if scales.shape != (len(variables),) or not (scales > 0).all():
        cause = f"expected {len(variables)} positive numbers, one for each variable"
        raise InputError(cause, "basis.weights")
    if degree != int(degree) or not 0 <= degree <= MOST_DEGREE * min(scales.min(), 1):
        cause = f"expected a whole number, with no variable above degree {MOST_DEGREE}"
        raise InputError(f"{cause}, got {degree}", "basis.degree")
    if not degree:
        return Basis(variables, np.zeros((1, len(variables)), dtype=int))
    # Variable by variable, extend each multi-index by every degree that its budget still allows.
    spent, extensions = np.zeros(1), []
    budget = degree ** powers[kind] * (1 + 1e-12)
    for law, scale in zip(variables.laws, scales, strict=True):
        levels = np.arange(int(degree / scale) + 2)[: len(law.atoms) if law.atoms else None]
        if kind == "tensor":
            spent = np.zeros_like(spent)  # Each variable has the whole budget.
        totals = spent[:, None] + (scale * levels) ** powers[kind]
        rows, steps = np.nonzero(totals <= budget)
        if len(rows) > MOST_MODES:
            cause = f"the basis would have more than {MOST_MODES} modes, too many for memory"
            raise InputError(f"{cause}. Lower the degree, or set basis.tolerance", "basis.degree")
        spent = totals[rows, steps]
        extensions.append((rows.astype(np.int32), steps.astype(np.int8)))
    # The table is made only now, so that a basis that is too large is refused before it is stored.
    indices, modes = np.empty((len(spent), len(variables)), dtype=np.int8), np.arange(len(spent))
    for m, (parents, degrees) in reversed(list(enumerate(extensions))):
        indices[:, m], modes = degrees[modes], parents[modes].astype(int)
    return Basis(variables, graded(indices).astype(int))
