"""An integral that holds the solution, assembled for many samples ξ at once.

Its integrand is Σ c·D(v), or for a Jacobian Σ c·D(v)·D′(w), over some derivatives D of the basis
functions. Each c is a formula of x, ξ, u and its derivatives. A few cells or facets are taken at a
time, so that the arrays stay in the cache. c is then an array of cells × quadrature
points × samples. Small matrix products take the dofs to that array, and the array to the cells'
entries.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from slspg.forms import firedrake_internals as internals
from slspg.forms.assembly.batched.measures import Measure
from slspg.forms.assembly.batched.scatter import Scatter, summation
from slspg.forms.assembly.batched.tables import Dofs, Table, parsed
from slspg.forms.assembly.state import State
from slspg.forms.symbolic.symbols import NoFormulaError
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, OPERATIONS, ZERO, Formula, apply, spatial
from slspg.solvers.model.system import FormulaField, States
from slspg.solvers.runtime.exchange import fetch

# Each array of a step takes about 200 kB, so that several of them fit in the cache together.
_NUMBERS_IN_CACHE = 24_000
# A coefficient of many terms has a large overhead, so it is evaluated for several steps at once.
_STEPS_OF_DATA = 8
# A lower whole power is written as a product, which is far faster than `pow` for a few factors.
_POWERS_AS_PRODUCTS_BELOW = 6
# For each derivative of the test function, or each pair with one of the trial function, its c.
Coefficients = dict[tuple[Any, ...], Formula]


def _by_argument(formula: Formula, number: int) -> dict[Any, Formula]:
    """Return the coefficient of each derivative of an argument in which the formula is linear."""

    def leaf(node: Formula) -> Any:
        source = parsed(node.value)[0] if node.op == "spatial" else None
        is_argument = isinstance(source, ufl.classes.Argument) and source.number() == number
        return {node.value: ONE} if is_argument else node

    def combine(op: str, parts: list[Any]) -> Any:
        linear = [part for part in parts if isinstance(part, dict)]
        if not linear:
            return apply(op, *parts)
        return {
            key: apply(op, *(p.get(key, ZERO) if isinstance(p, dict) else p for p in parts))
            for key in dict.fromkeys(key for part in linear for key in part)
        }

    found = formula.fold(leaf, combine)
    return found if isinstance(found, dict) else {}


def coefficients_of(integrand: Formula, state: State, rank: int) -> Coefficients:
    """Write the integrand as Σ c·D(v), or as Σ c·D(v)·D′(w) if `rank` is 2, and return each c.

    Raises:
        NoFormulaError: If u or an argument is inside anything but derivatives.
    """
    for node in (node for node in integrand.subtrees() if node.op == "spatial"):
        source = parsed(node.value)[0]
        is_hidden = internals.contains(source, ufl.classes.Argument) or state.is_in(source)
        if is_hidden and not isinstance(source, ufl.classes.Terminal):
            raise NoFormulaError
    found: Coefficients = {(): integrand}
    for number in range(rank):
        found = {
            (*key, leaf): c
            for key, rest in found.items()
            for leaf, c in _by_argument(rest, number).items()
        }
    return found


@dataclass(eq=False)
class _Block:
    """The terms that couple one set of dofs per argument: each c, with its basis tables."""

    terms: dict[Formula, list[tuple[Table, ...]]] = field(default_factory=dict)
    slots: Array = field(default_factory=lambda: np.zeros(0))
    # For some cells, the slots that they add to, and the matrix that adds.
    sums: dict[tuple[int, int], tuple[Array, sparse.csr_array]] = field(default_factory=dict)

    def sum_over(self, cells: slice) -> tuple[Array, sparse.csr_array]:
        if (key := (cells.start, cells.stop)) not in self.sums:
            slots = self.slots[cells].ravel()
            targets = np.unique(slots[slots >= 0])
            positions = np.where(slots < 0, -1, np.searchsorted(targets, slots))
            self.sums[key] = targets, summation(positions, len(targets))
        return self.sums[key]


class BatchedIntegral:
    """One integral, which is called with a batch of states and returns this rank's entries.

    The result has a row for each of the `own` keys of `Scatter`, and a column for each sample.
    """

    def __init__(
        self, measure: Measure, state: State, coefficients: Coefficients, bounds: Array, own: Array
    ) -> None:
        self._measure, self._state, self._numbering = measure, state, measure.tables.numbering
        self._n_x = self._numbering.n_x
        # What the leaves of the shortened coefficients stand for.
        self._data: dict[Formula, FormulaField] = {}
        self._derivatives: dict[Formula, tuple[bool, Table]] = {}
        self._blocks: dict[tuple[Dofs, ...], _Block] = {}
        seen: dict[Formula, tuple[Formula, bool]] = {}
        for leaves, coefficient in coefficients.items():
            tables = tuple(measure.tables.table(parsed(leaf)[1]) for leaf in leaves)
            if all(table.dofs[1] for table in tables):
                short = self._shortened(*coefficient.fold(self._leaf, self._combine, seen))
                block = self._blocks.setdefault(tuple(table.dofs for table in tables), _Block())
                block.terms.setdefault(short, []).append(tables)
        keys = list(map(self._keys, self._blocks))
        self._scatter = Scatter(self._numbering.comm, bounds, own, keys)
        for block, some in zip(self._blocks.values(), keys, strict=True):
            block.slots = self._scatter.slots(some)
        numbers = {t.dofs: measure.tables.numbers(t.dofs) for _, t in self._derivatives.values()}
        self._needed = np.unique(np.concatenate([own[:0], *map(np.ravel, numbers.values())]))
        self._rows = {dofs: np.searchsorted(self._needed, n) for dofs, n in numbers.items()}

    def _keys(self, dofs: tuple[Dofs, ...]) -> Array:
        rows = self._measure.tables.numbers(dofs[0])[:, :, None]
        columns = self._measure.tables.numbers(dofs[1])[:, None] if dofs[1:] else np.zeros(1, int)
        return np.where((rows < self._n_x) & (columns < self._n_x), rows * self._n_x + columns, -1)

    def _leaf(self, node: Formula) -> tuple[Formula, bool]:
        """Rewrite a leaf for `_combine`: return a formula, and whether it holds the state."""
        if node.op != "spatial":
            return node, False
        source, derivative = parsed(node.value)
        if source is self._state.shift:
            return _SHIFT, True
        if source is not self._state.u and source is not self._state.known:
            return node, False
        leaf = spatial((source is self._state.known, derivative))
        self._derivatives[leaf] = (
            source is self._state.known,
            self._measure.tables.table(derivative),
        )
        return leaf, True

    def _combine(self, op: str, parts: list[tuple[Formula, bool]]) -> tuple[Formula, bool]:
        if not any(has_state for _, has_state in parts):
            return apply(op, *(formula for formula, _ in parts)), False
        if op in ("add", "mul"):
            # Numbers stay apart, so that multiples of one coefficient share its values.
            is_data = [not (has_state or formula.op == "number") for formula, has_state in parts]
            data = apply(op, *(formula for formula, _ in compress(parts, is_data)))
            parts = [(data, False), *compress(parts, np.logical_not(is_data))]
        args = [self._shortened(*part) for part in parts]
        if (
            op == "pow"
            and args[1].op == "number"
            and args[1].value in range(2, _POWERS_AS_PRODUCTS_BELOW)
        ):
            return Formula("mul", [args[0]] * int(args[1].value)), True
        return apply(op, *args), True

    def _shortened(self, formula: Formula, has_state: bool) -> Formula:
        """Replace a formula that is free of the state by a single leaf."""
        if has_state or formula.op == "number":
            return formula
        if (leaf := spatial(formula)) not in self._data:
            self._data[leaf] = self._measure.points.field(formula)
        return leaf

    def _data_at(self, data: FormulaField, points: Array, cells: slice) -> Array:
        """Evaluate a formula in x, with the shape cells × quadrature points × samples (or 1)."""
        count = self._measure.weights.shape[1]
        rows = slice(cells.start * count, cells.stop * count)
        arrays: dict[Hashable, Array] = {key: a[rows] for key, a in data.arrays.items()}
        values = data.formula(points if data.variables else points[:1], arrays)
        return np.ascontiguousarray(values.T).reshape(-1, count, len(values))

    def _gathered(self, values: Array) -> Array:
        """Return the rows of the dofs that the cells need."""
        numbering = self._numbering
        free, others = np.split(self._needed, [np.searchsorted(self._needed, self._n_x)])
        own = np.split(values, [len(numbering.free)])
        pairs = zip(own, (free, others - self._n_x), strict=True)
        return np.vstack([fetch(numbering.comm, *pair) for pair in pairs])

    def _integrals(
        self, block: _Block, cells: slice, seen: dict[Formula, Any], count: int
    ) -> Array:
        """Return each cell's entries, of shape cells × entries × samples."""
        weights = self._measure.weights[cells]
        n_cells, n_points = weights.shape
        values = np.empty((n_cells, len(block.terms), n_points, count))
        factors = np.zeros((n_cells, len(block.terms), n_points, block.slots[0].size))
        for k, (coefficient, products) in enumerate(block.terms.items()):
            values[:, k] = coefficient.fold(lambda leaf: leaf.value, _operation, seen)
            for test, *trial in products:
                product = test.values[cells] * weights[:, :, None]
                if trial:
                    product = product[:, :, :, None] * trial[0].values[cells][:, :, None]
                factors[:, k] += product.reshape(n_cells, n_points, -1)
        length = len(block.terms) * n_points
        return np.asarray(
            factors.reshape(n_cells, length, -1).mT @ values.reshape(n_cells, length, count)
        )

    @np.errstate(all="ignore")
    def __call__(self, at: States) -> Array:
        (n_cells, n_points), count = self._measure.weights.shape, len(at.points)
        sources = [self._gathered(at.values)]
        if at.known is not None and any(is_known for is_known, _ in self._derivatives.values()):
            sources.append(self._gathered(at.known))
        uniform: dict[Formula, Any] = {_SHIFT: at.shift}
        uniform |= {k: data.formula(at.points) for k, data in self._data.items() if not data.arrays}
        sums = np.zeros((self._scatter.size, count))
        # A power of two, so that few sizes of batches each make their own matrices to add with.
        step = 2 ** int(np.log2(max(_NUMBERS_IN_CACHE / (n_points * max(count, 4)), 1)))
        for first in range(0, n_cells, step):
            cells, seen, local = slice(first, min(first + step, n_cells)), dict(uniform), {}
            if not (offset := first % (_STEPS_OF_DATA * step)):
                ahead = slice(first, first + _STEPS_OF_DATA * step)
                fields = {
                    k: self._data_at(d, at.points, ahead) for k, d in self._data.items() if d.arrays
                }
            seen |= {leaf: values[offset : offset + step] for leaf, values in fields.items()}
            for leaf, (is_known, table) in self._derivatives.items():
                if (key := (is_known, table.dofs)) not in local:
                    local[key] = sources[is_known][self._rows[table.dofs][cells]]
                seen[leaf] = table.values[cells] @ local[key]
            for block in self._blocks.values():
                targets, adding = block.sum_over(cells)
                sums[targets] += adding @ self._integrals(block, cells, seen, count).reshape(
                    -1, count
                )
        return self._scatter.gathered(sums)


_SHIFT = spatial("shift")


def _operation(op: str, values: list[Any]) -> Any:
    return OPERATIONS[op](*values)
