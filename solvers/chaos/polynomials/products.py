"""Moments in any number of variables, for factors that are sums of univariate products.

The expectation of a product is the product of one-dimensional tables, so the cost is not
exponential in the number of variables, and polynomial factors give exact, sparse matrices.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import linalg, sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, Formula
from slspg.solvers.chaos.formulas.probe import Probe
from slspg.solvers.chaos.formulas.separation import univariate_products
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.polynomials.basis import Basis, graded, index_keys, index_set
from slspg.solvers.chaos.polynomials.moments import Coupling, Span
from slspg.solvers.chaos.polynomials.projection import chaos_formula
from slspg.solvers.chaos.polynomials.tables import axis_tables
from slspg.solvers.chaos.room import require_room
from slspg.solvers.errors import require_accuracy

# The expansion of one product grows exponentially with its variables. Beyond this many entries the
# smallest are dropped, and the error that this makes is checked.
_MOST_ENTRIES = 2_000_000
# A coupling with this fraction of nonzeros is stored dense, so that BLAS can multiply by it.
_DENSE_FRACTION = 0.25
# The steps of an adaptive basis ask again only for their latest few couplings.
_CACHED_COUPLINGS = 8
# A nonzero moment is held as a row, a column and a value, and searching or sorting copies each.
_BYTES_PER_ENTRY = 80
# A span's multi-indices have two bytes for each variable, and `graded` holds them four times.
_BYTES_PER_INDEX = 8
_MOMENTS = "the expectations of the polynomials"
Tables = dict[int, dict[Formula, Array]]


@dataclass(frozen=True)
class _Product:
    """The term scale·Π_m parts[m](ξ_m) of the factor in position `owner`."""

    owner: int
    scale: float
    parts: dict[int, Formula]


def _matching(left: Array, right: Array) -> tuple[Array, Array]:
    """Return all pairs (i, j) with left[i] == right[j]."""
    order = np.argsort(right, kind="stable")
    first, last = (np.searchsorted(right[order], left, side) for side in ("left", "right"))
    require_room(_BYTES_PER_ENTRY * float((last - first).sum()), _MOMENTS)
    rows = np.repeat(np.arange(len(left)), last - first)
    return rows, order[np.arange(len(rows)) + (last - np.cumsum(last - first))[rows]]


def _along_one_axis(
    products: Sequence[_Product], tables: Tables, rows: Array, column_keys: Array
) -> tuple[Array, Array, Array]:
    """Return the entries of `_between` for products of a single variable, by one search."""
    multipliers, keys = index_keys(np.eye(rows.shape[1], dtype=int)), index_keys(rows)
    found = [(np.zeros(0), np.zeros(0, dtype=int), keys[:0])]
    entries = 0
    for product in products:
        ((m, part),) = product.parts.items()
        moments = tables[m][part][rows[:, m]]
        i, level = np.nonzero(moments)
        require_room(_BYTES_PER_ENTRY * (entries := entries + len(i)), _MOMENTS)
        reached = keys[i] + (level - rows[i, m]).astype(np.uint64) * multipliers[m]
        found.append((product.scale * moments[i, level], product.owner * len(rows) + i, reached))
    values, i, reached = map(np.concatenate, zip(*found, strict=True))
    kept, j = _matching(reached, column_keys)
    return values[kept], i[kept], j


def _between(
    products: Sequence[_Product], count: int, tables: Tables, rows: Array, columns: Array
) -> sparse.csr_array:
    """Return the E[θ_l·ψ·ψ'ᵀ], one below another, for two lists of multi-indices."""
    multipliers = index_keys(np.eye(rows.shape[1], dtype=int))
    sides = [(side, index_keys(side)) for side in (rows, columns)]
    single = [product for product in products if len(product.parts) == 1]
    found = [_along_one_axis(single, tables, rows, sides[1][1])]
    entries = len(found[0][0])
    for product in (product for product in products if len(product.parts) != 1):
        active = list(product.parts)
        i, j = _matching(
            *(
                keys - side[:, active].astype(np.uint64) @ multipliers[active]
                for side, keys in sides
            )
        )
        values = np.full(len(i), product.scale)
        for m, part in product.parts.items():
            values *= tables[m][part][rows[i, m], columns[j, m]]
            i, j, values = i[values != 0], j[values != 0], values[values != 0]
        require_room(_BYTES_PER_ENTRY * (entries := entries + len(i)), _MOMENTS)
        found.append((values, product.owner * len(rows) + i, j))
    values, i, j = map(np.concatenate, zip(*found, strict=True))
    return sparse.csr_array((values, (i, j)), shape=(count * len(rows), len(columns)))


def _reach(product: _Product, tables: Tables, indices: Array) -> tuple[Array, Array, Array]:
    """Expand the product times each ψ_i: return i, a multi-index and a coefficient per term."""
    rows, values = np.arange(len(indices)), np.full(len(indices), product.scale)
    lost = 0.0
    for m, part in product.parts.items():
        grown = values[:, None] * tables[m][part][indices[:, m]]
        sizes = np.abs(grown) / max(np.abs(grown).max(initial=0.0), 1e-300)
        floor = 0.0 if len(product.parts) == 1 else 1e-15
        if np.count_nonzero(sizes > floor) > _MOST_ENTRIES:
            floor = np.partition(sizes, -_MOST_ENTRIES, axis=None)[-_MOST_ENTRIES]
            lost += float(np.square(sizes[sizes <= floor]).sum() / np.square(sizes).sum())
        source, level = np.nonzero(sizes > floor)
        require_room(_BYTES_PER_INDEX * len(source) * indices.shape[1], _MOMENTS)
        rows, indices, values = rows[source], indices[source], grown[source, level]
        indices[:, m] = level
    require_accuracy(lost, "the expansion of a product of many variables")
    return rows, indices, values


def _finished(matrix: sparse.csr_array, left: Array | None, right: Array | None) -> Coupling:
    if left is None and matrix.nnz < _DENSE_FRACTION * matrix.shape[0] * matrix.shape[1]:
        return matrix
    dense = matrix.toarray()
    if left is not None:
        dense = (left.T @ dense.reshape(-1, len(left), dense.shape[1])).reshape(dense.shape)
    return dense if right is None else dense @ right


class ProductMoments:
    """`Moments` as products of one-dimensional expectations.

    A factor that is not a sum of univariate products is first expanded in the chaos basis.
    """

    def __init__(self, variables: Variables) -> None:
        self.variables, self._probe = variables, Probe(variables)
        self._expansions: dict[Formula, Formula] = {}
        # The steps of an adaptive basis ask for the same things again and again.
        self._products_of = cache(self._find_products)
        self._axis_tables = lru_cache(4 * len(variables))(self._find_axis_tables)
        self._recent: dict[Hashable, sparse.csr_array] = {}

    def _products(self, factors: Sequence[Formula]) -> list[_Product]:
        return self._products_of(tuple(factors))

    def _find_products(self, factors: tuple[Formula, ...]) -> list[_Product]:
        products = []
        for owner, factor in enumerate(factors):
            for scale, parts, rest in univariate_products(factor, self._probe):
                if rest not in self._expansions:
                    self._expansions[rest] = chaos_formula(self.variables, rest)
                for size, more, _ in univariate_products(self._expansions[rest], None):
                    merged = {m: parts.get(m, ONE) * more.get(m, ONE) for m in {*parts, *more}}
                    products.append(_Product(owner, scale * size, merged))
        return products

    def _tables(
        self, needs: Sequence[tuple[Sequence[_Product], Array]], columns: Array | None
    ) -> Tables:
        """Return each variable's tables, for pairs of some products and the degrees of their rows.

        The tables' columns go up to the degrees `columns`, or with None through a whole span.
        """
        rows: dict[int, dict[Formula, int]] = {}
        for products, degrees in needs:
            for m, part in (item for product in products for item in product.parts.items()):
                counts = rows.setdefault(m, {})
                counts[part] = max(counts.get(part, 0), int(degrees[m]) + 1)
        if columns is None:
            # The span starts with the basis itself, even where only a load has the variable.
            for m, counts in rows.items():
                counts[ONE] = max(int(degrees[m]) + 1 for _, degrees in needs)
        return {
            m: self._axis_tables(m, tuple(own.items()), None if columns is None else columns[m] + 1)
            for m, own in rows.items()
        }

    def _find_axis_tables(
        self, index: int, rows: tuple[tuple[Formula, int], ...], columns: int | None
    ) -> dict[Formula, Array]:
        return axis_tables(self.variables, index, dict(rows), columns)

    def _sparse(self, factors: Sequence[Formula], rows: Basis, columns: Basis) -> sparse.csr_array:
        key = tuple(factors), rows.keys.tobytes(), columns.keys.tobytes()
        if key not in self._recent:
            products = self._products(factors)
            tables = self._tables([(products, rows.degrees)], columns.degrees)
            found = _between(products, len(factors), tables, rows.indices, columns.indices)
            self._recent = dict([*self._recent.items(), (key, found)][-_CACHED_COUPLINGS:])
        return self._recent[key]

    def galerkin(
        self,
        factors: Sequence[Formula],
        rows: Basis,
        columns: Basis,
        transform: Array | None = None,
    ) -> Coupling:
        return _finished(self._sparse(factors, rows, columns), transform, transform)

    def project(
        self, factors: Sequence[Formula], basis: Basis, transform: Array | None = None
    ) -> Array:
        constant = index_set(self.variables, 0)
        values = self._sparse(factors, constant, basis).toarray()
        return np.asarray(values if transform is None else values @ transform)

    def _spanned(
        self, products: Sequence[_Product], count: int, tables: Tables, basis: Basis
    ) -> tuple[sparse.csr_array, Array]:
        """Return the coupling of a span, and the multi-indices of its functions χ."""
        modes = basis.indices.astype(np.int16)
        reached, known, entries = [modes[:1]], basis.keys[:1], 0
        found = [(np.zeros(0, dtype=int), known[:0], np.zeros(0))]
        for product in products:
            rows, indices, values = _reach(product, tables, modes)
            # Most multi-indices are reached many times, so an entry keeps only the key of its own.
            keys = index_keys(indices)
            found.append((product.owner * len(basis) + rows, keys, values))
            distinct, first = np.unique(keys, return_index=True)
            positions = np.searchsorted(known, distinct)
            is_new = known[positions % len(known)] != distinct
            reached.append(indices[first[is_new]])
            known = np.insert(known, positions[is_new], distinct[is_new])
            entries += len(keys)
            numbers = (len(known) + len(keys)) * modes.shape[1]
            require_room(_BYTES_PER_ENTRY * entries + _BYTES_PER_INDEX * numbers, _MOMENTS)
        rows, keys, values = map(np.concatenate, zip(*found, strict=True))
        span = graded(np.concatenate(reached))
        columns = Basis(self.variables, span).find(keys)
        shape = (count * len(basis), len(span))
        return sparse.csr_array((values, (rows, columns)), shape=shape), span

    def span(
        self,
        factors: Sequence[Formula],
        loads: Sequence[Formula],
        basis: Basis,
        transform: Array | None = None,
        load_basis: Basis | None = None,
    ) -> Span:
        """Return a span whose χ are univariate products too, with multi-indices in `functions`.

        The first χ is 1, and an entry 0 means no dependence on a variable. With a `load_basis`, the
        loads are all the β_j·ψ_α, in a sparse array, and `outside` is left empty.
        """
        products, load_products = self._products(factors), self._products(loads)
        load_modes = basis.indices[:1] if load_basis is None else load_basis.indices
        needs = [(products, basis.degrees), (load_products, load_modes.max(axis=0))]
        tables = self._tables(needs, None)
        coupling, functions = self._spanned(products, len(factors), tables, basis)
        coupling = _finished(coupling, transform, None)
        inside = _between(load_products, len(loads), tables, load_modes, functions)
        if load_basis is not None:
            return Span(coupling, functions, inside, np.zeros((0, 0)))
        inside = inside.toarray()
        whole = _second_moments(load_products, len(loads), tables)
        return Span(coupling, functions, inside, _gram_difference(whole, inside @ inside.T))


def _second_moments(products: Sequence[_Product], count: int, tables: Tables) -> Array:
    """Return E[β·βᵀ], for the `count` factors β that are sums of these products."""
    require_room(3 * 8 * len(products) ** 2, "the second moments of the load")
    pairs = np.ones((len(products), len(products)))
    for m, table in tables.items():
        first_rows = np.array([table[product.parts.get(m, ONE)][0] for product in products])
        pairs *= first_rows @ first_rows.T
    scales = np.zeros((count, len(products)))
    for k, product in enumerate(products):
        scales[product.owner, k] = product.scale
    return np.asarray(scales @ pairs @ scales.T)


def _gram_difference(whole: Array, part: Array) -> Array:
    """Return whole − part for two Gram matrices, dropping eigenvalues that are only round-off."""
    sizes = np.sqrt(np.maximum(np.diag(whole), 1e-300))
    values, vectors = linalg.eigh((whole - part) / sizes / sizes[:, None])
    root = sizes[:, None] * vectors[:, values > 2e-13] * np.sqrt(values[values > 2e-13])
    return np.asarray(root @ root.T)
