"""An integral that holds ξ or the solution, assembled for many samples at once.

Its integrand is Σ c·D(v), or for a matrix Σ c·D(v)·D′(w), over some derivatives D of the basis
functions. Each c is a formula of x, ξ, u and its derivatives, from which `code` writes a kernel.
"""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from slspg.forms import firedrake_internals as internals
from slspg.forms.assembly.batched.code import Blocks, Code
from slspg.forms.assembly.batched.measures import Measure
from slspg.forms.assembly.batched.scatter import Scatter
from slspg.forms.assembly.batched.tables import Dofs, Table, parsed
from slspg.forms.assembly.state import State
from slspg.forms.symbolic.symbols import NoFormulaError
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, ZERO, Formula, apply, evaluate, variable
from slspg.solvers.linalg.kernels.compiler import generated
from slspg.solvers.model.system import States
from slspg.solvers.runtime.exchange import fetch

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


def _pointers(arrays: Sequence[Array]) -> Array:
    return np.array([array.ctypes.data for array in arrays], dtype=np.uintp)


class BatchedIntegral:
    """One integral, which is called with a batch of states and returns this rank's entries.

    The result has a row for each of the `own` keys of `Scatter`, and a column for each sample. A
    matrix has the first `width` columns: the free ones, or all.
    """

    def __init__(
        self,
        measure: Measure,
        state: State,
        coefficients: Coefficients,
        n_coordinates: int,
        scatter_keys: tuple[Array, int],
    ) -> None:
        self._numbering, (own, self._width) = measure.tables.numbering, scatter_keys
        self._measure, self._state = measure, state
        # A stage's shift is passed as one more coordinate of the samples.
        self._shift, self._code = variable(n_coordinates), Code({})
        blocks: Blocks = {}
        seen: dict[Formula, Formula] = {}
        for leaves, coefficient in coefficients.items():
            tables = tuple(measure.tables.table(parsed(leaf)[1]) for leaf in leaves)
            if all(table.dofs[1] for table in tables):
                formula = coefficient.fold(self._leaf, lambda op, args: apply(op, *args), seen)
                blocks.setdefault(tuple(t.dofs for t in tables), []).append((formula, tables))
        code, self._weights = self._code, np.ascontiguousarray(measure.weights)
        self._library = generated(code.text(blocks, self._weights.shape[1]))
        self._of_x = np.zeros((self._weights.size, len(code.of_x)))
        for k, formula in enumerate(code.of_x):
            self._of_x[:, k] = measure.points.values(formula)
        keys = list(map(self._keys, blocks))
        self._scatter = Scatter(
            self._numbering.comm, len(self._numbering.free), own, keys, self._width
        )
        self._slots = [np.ascontiguousarray(self._scatter.slots(some)) for some in keys]
        numbers = [measure.tables.numbers(dofs) for _, dofs in code.sources]
        self._needed = np.unique(np.concatenate([own[:0], *map(np.ravel, numbers)]))
        self._rows = [np.searchsorted(self._needed, n).astype(np.int32, order="C") for n in numbers]

    def _keys(self, dofs: tuple[Dofs, ...]) -> Array:
        rows = self._measure.tables.numbers(dofs[0])[:, :, None]
        columns = self._measure.tables.numbers(dofs[1])[:, None] if dofs[1:] else np.zeros(1, int)
        is_kept = (rows < self._numbering.n_x) & (columns < self._width)
        return np.where(is_kept, rows * self._width + columns, -1)

    def _leaf(self, node: Formula) -> Formula:
        """Note a leaf that is a derivative of the state, and replace the stage's shift."""
        source, derivative = parsed(node.value) if node.op == "spatial" else (None, ((), ()))
        if source is self._state.u or source is self._state.known:
            table: Table = self._measure.tables.table(derivative)
            if not table.dofs[1]:
                return ZERO
            self._code.derivatives[node] = source is self._state.known, table
        return self._shift if source is self._state.shift else node

    def _gathered(self, values: Array) -> Array:
        """Return the rows of the dofs that the cells need."""
        numbering = self._numbering
        free, others = np.split(self._needed, [np.searchsorted(self._needed, numbering.n_x)])
        own = np.split(values, [len(numbering.free)])
        pairs = zip(own, (free, others - numbering.n_x), strict=True)
        return np.vstack([fetch(numbering.comm, *pair) for pair in pairs])

    def __call__(self, at: States) -> Array:
        code, count = self._code, len(at.points)
        # The last sample fills the spare lanes.
        lanes = self._library.lanes()
        padded = np.minimum(np.arange(-(-count // lanes) * lanes), count - 1)
        points = np.column_stack([at.points, np.full(count, at.shift)])[padded]
        states = [at.values] if code.sources else []
        if any(is_known for is_known, _ in code.sources):
            states.append(at.values if at.known is None else at.known)
        values = [np.take(self._gathered(state), padded, axis=1) for state in states]
        sums = np.zeros((self._scatter.size, len(padded)))
        arrays = (
            self._weights,
            np.array(code.numbers, dtype=float),
            self._of_x,
            np.ascontiguousarray(evaluate(code.of_samples, points).T),
            *map(_pointers, ([t.values for t in code.tables], values, self._rows, self._slots)),
            sums,
        )
        sizes = map(ctypes.c_int64, (len(self._weights), len(padded)))
        self._library.integrate(*sizes, *(ctypes.c_void_p(a.ctypes.data) for a in arrays))
        return self._scatter.gathered(sums)[:, :count]
