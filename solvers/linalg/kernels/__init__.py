"""The C kernels, and the only way to call them.

C trusts every size that it is given. So each structure and each kernel has a twin here that checks
the type, shape and layout of its arrays, and the range of its indices, before any address is taken.
Scratch space is made here too. Each C file opens with its formula and shapes:

    product.c           the A_l·X, for dense couplings
    coupled.c           Σ_l A_l·X·G_l, for sparse couplings
    pointwise.c         another matrix for each column
    exponential.c       exact expectations of a matrix of exponentials of ξ
    analysis.c          the pattern of a sparse factor
    factor.c, panels.h  L·D·Uᵀ, and solves with it
    vector.h            the vectors and structures that they share

`compiler` builds them on first use.
"""

import ctypes
from typing import Any

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.exponential_moments import MOST_CHEBYSHEV_TERMS
from slspg.solvers.linalg.kernels.compiler import library

# This many matrices of one pattern are factorised side by side, one in each lane of a vector.
LANES = 4
LINK = np.dtype([("term", "i4"), ("mode", "i4"), ("value", "f8")])
# These sizes are fixed by the C code: the most columns in a panel, the bytes in a cache line, the
# doubles in the widest vector register, and the columns of a block that one pass solves for.
_PANEL_WIDTH = 4
_CACHE_LINE = 64
_WIDEST_VECTOR = 8
_MOST_COLUMNS_IN_A_PASS = 4 * _WIDEST_VECTOR


class KernelError(RuntimeError):
    """A kernel was about to be called with arguments that do not fit. This is a fault in slspg."""


def _require(holds: Any, what: str) -> None:
    if not holds:
        raise KernelError(f"a kernel was given {what}")


def _array(array: Array, dtype: Any, *shape: int | None, written: bool = False) -> Array:
    """Check that the array is C-ordered, with this type and shape. None allows any length."""
    fits = array.ndim == len(shape) and all(
        wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    )
    if not fits or array.dtype != dtype:
        found, wanted = f"{array.dtype} {array.shape}", f"{np.dtype(dtype)} {shape}"
        raise KernelError(f"a kernel was given an array of {found} where it needs {wanted}")
    _require(array.flags.c_contiguous, "an array that is not contiguous")
    _require(array.flags.writeable or not written, "a read-only array to write to")
    return array


def _indices(array: Array, limit: int, length: int | None = None) -> Array:
    """Check that the array holds 32-bit indices from 0 to below `limit`."""
    _array(array, np.int32, length)
    # Without its sign, a negative index is a huge one.
    largest = array.view(np.uint32).max(initial=0)
    _require(len(array) == 0 or largest < limit, "a stray index")
    return array


def _starts(array: Array, dtype: Any, total: int, length: int | None = None) -> Array:
    """Check that the array holds the bounds of `length` runs of `total` items in all."""
    _array(array, dtype, None if length is None else length + 1)
    ordered = len(array) and (array[1:] >= array[:-1]).all()
    _require(ordered and array[0] == 0 and array[-1] == total, "runs that do not fit their items")
    return array


def _row_stride(array: Array, height: int, width: int | None = None) -> int:
    """Return the stride, in numbers, between the rows of adjacent columns of a C-ordered array."""
    _require(array.ndim == 2 and len(array) == height, f"{array.shape} for {height} rows")
    _array(array[:1], float, None, width)
    stride, rest = divmod(array.strides[0], array.itemsize)
    if height < 2 or not array.size:
        return int(array.shape[1])
    _require(not rest and stride >= array.shape[1], "rows that overlap")
    return stride


class _Structure:
    """A C structure of array addresses and 64-bit integers. It keeps its arrays alive."""

    def _hold(self, *fields: Array | int) -> None:
        self._fields = fields
        self._words = (ctypes.c_int64 * len(fields))(*map(_word, fields))


def _word(value: _Structure | Array | int) -> int:
    if isinstance(value, _Structure):
        return ctypes.addressof(value._words)
    return int(value.ctypes.data if isinstance(value, np.ndarray) else value)


def _call(name: str, *arguments: _Structure | Array | int) -> int:
    function = getattr(library(), name)
    function.restype = ctypes.c_int64
    return int(function(*(ctypes.c_int64(_word(argument)) for argument in arguments)))


def aligned(size: int) -> Array:
    """Return an uninitialised array of `size` doubles that starts on a cache line."""
    room = np.empty(size + _CACHE_LINE // 8)
    start = -room.ctypes.data % _CACHE_LINE // 8
    return room[start : start + size]


def int32(values: Any) -> Array:
    return np.ascontiguousarray(values, dtype=np.int32)


class Graph:
    """A CSR pattern whose column numbers are below `n_columns`."""

    def __init__(self, pointers: Array, columns: Array, n_columns: int) -> None:
        self.pointers = _starts(pointers, np.int32, len(columns))
        self.columns = _indices(columns, n_columns)
        self.n_rows, self.n_columns = len(pointers) - 1, n_columns


class Stack(_Structure):
    """Matrices on one graph. `values` has a row for each entry and a column for each term."""

    def __init__(self, graph: Graph, values: Array) -> None:
        _array(values, float, len(graph.columns), None)
        self.graph, self.n_terms = graph, values.shape[1]
        self._hold(graph.pointers, graph.columns, values, self.n_terms)

    def require_block(self, x: "Rows", first: int, last: int) -> int:
        """Check that the stack has these rows and that `x` fits it, and return their number."""
        _require(0 <= first <= last <= self.graph.n_rows, "rows that the matrix does not have")
        _require(x.height == self.graph.n_columns, "a block whose height is not the matrix's width")
        return last - first


class Rows(_Structure):
    """A block of this rank's own rows, followed by its copies of other ranks' rows."""

    def __init__(self, own: Array, ghosts: Array) -> None:
        _array(own, float, None, None)
        _array(ghosts, float, None, own.shape[1])
        self.height, self.width = len(own) + len(ghosts), own.shape[1]
        self.writeable = own.flags.writeable and ghosts.flags.writeable
        self._hold(own, ghosts, len(own), self.width)


class Coupling(_Structure):
    """Sparse couplings G_l with `n_out` columns. Run k of `links` holds row k of every G_l."""

    def __init__(self, starts: Array, links: Array, n_terms: int, n_out: int) -> None:
        _array(links, LINK, None)
        _starts(starts, np.int64, total=len(links))
        _indices(int32(links["term"]), n_terms)
        _indices(int32(links["mode"]), n_out)
        self.n_terms, self.n_in, self.n_out = n_terms, len(starts) - 1, n_out
        n_vectors = n_out + _call("chunk_length") * n_terms
        scratch = aligned(4 * n_vectors)
        self._hold(starts, links, np.zeros(n_terms), scratch, n_out)

    def require_fit(self, stack: Stack, x: Rows) -> None:
        fits = (self.n_terms, self.n_in) == (stack.n_terms, x.width)
        _require(fits, "couplings that do not fit the terms or the modes")


def rows(stack: Stack, x: Rows, first: int, last: int, out: Array) -> None:
    """Set out[i − first, l] to row i of A_l·X."""
    _array(out, float, stack.require_block(x, first, last), stack.n_terms, x.width, written=True)
    _call("rows", stack, x, first, last, out)


def rows_adjoint(stack: Stack, z: Array, first: int, last: int, y: Rows) -> None:
    """Add Σ_l A_lᵀ·Z_l to Y, where z[i − first, l] is row i of Z_l."""
    _array(z, float, stack.require_block(y, first, last), stack.n_terms, y.width)
    _require(y.writeable, "a read-only array to write to")
    _call("rows_adjoint", stack, z, first, last, y)


def pointwise(stack: Stack, x: Rows, first: int, last: int, out: Array) -> None:
    """Set out[i − first, k] to row i of A_k times column k of X."""
    _array(out, float, stack.require_block(x, first, last), stack.n_terms, written=True)
    _require(x.width == stack.n_terms, "a block without a column for each matrix")
    _call("pointwise", stack, x, first, last, out)


def pointwise_adjoint(stack: Stack, r: Array, y: Rows) -> None:
    """Add A_kᵀ times column k of R to column k of Y."""
    _array(r, float, stack.require_block(y, 0, stack.graph.n_rows), stack.n_terms)
    _require(y.width == stack.n_terms, "a block without a column for each matrix")
    _require(y.writeable, "a read-only array to write to")
    _call("pointwise_adjoint", stack, r, len(r), y)


def pointwise_normal(stack: Stack, x: Rows, first: int, last: int, y: Rows) -> None:
    """Add A_kᵀ·A_k times column k of X to column k of Y, for A_k's rows `first` to `last`."""
    for block in (x, y):
        stack.require_block(block, first, last)
        _require(block.width == stack.n_terms, "a block without a column for each matrix")
    _require(y.writeable, "a read-only array to write to")
    _call("pointwise_normal", stack, x, first, last, y, aligned(stack.n_terms))


def coupled(stack: Stack, x: Rows, g: Coupling, first: int, last: int, out: Array) -> None:
    """Set out[i − first] to row i of Σ_l A_l·X·G_l."""
    _array(out, float, stack.require_block(x, first, last), g.n_out, written=True)
    g.require_fit(stack, x)
    _call("coupled", stack, x, g, first, last, out)


def coupled_adjoint(stack: Stack, r: Array, g: Coupling, first: int, last: int, y: Rows) -> None:
    """Add Σ_l A_lᵀ·R·G_lᵀ to Y, where r[i − first] is row i of R."""
    _array(r, float, stack.require_block(y, first, last), g.n_out)
    g.require_fit(stack, y)
    _require(y.writeable, "a read-only array to write to")
    _call("coupled_adjoint", stack, r, g, first, last, y)


class Terms(_Structure):
    """Row i of A(ξ) is Σ exp(exponents[t]·ξ)·k_t over its run of t. The k_t are the CSR rows."""

    def __init__(self, starts: Array, vectors: Graph, values: Array, exponents: Array) -> None:
        _starts(starts, np.int32, vectors.n_rows)
        _array(values, float, len(vectors.columns))
        self.n_variables = _array(exponents, float, vectors.n_rows, None).shape[1]
        self.n_rows, self.n_columns = len(starts) - 1, vectors.n_columns
        self.longest = int(np.diff(starts).max(initial=0))
        arrays = starts, vectors.pointers, vectors.columns, values, exponents
        self._hold(*arrays, self.n_rows, self.n_variables)


class ExponentialMoments(_Structure):
    """E[exp(g·ξ)·ψψᵀ] as the steps of `exponential_moments.py`, on a basis with `norms`.

    Variable m has a row of `series[m]` for each of its functions. Run r applies one of all these
    functions to its steps, each from a source mode to a target. The first `n_shears` runs shear.
    """

    def __init__(
        self,
        series: list[Array],
        radii: Array,
        norms: Array,
        runs: tuple[Array, Array],
        steps: tuple[Array, Array],
        n_shears: int,
    ) -> None:
        self.n_variables, self.n_modes = len(series), len(_array(norms, float, None))
        (run_functions, run_starts), (sources, targets) = runs, steps
        orders = int32([_array(own, float, None, None).shape[1] for own in series])
        _indices(orders, MOST_CHEBYSHEV_TERMS + 1)
        _require(all(map(len, series)) and n_shears <= len(run_functions), "too few functions")
        function_starts = int32(np.cumsum([0, *map(len, series)]))
        self._hold(
            function_starts,
            orders,
            _indices(run_functions, function_starts[-1]),
            _starts(run_starts, np.int32, len(sources), len(run_functions)),
            _indices(sources, self.n_modes),
            _indices(targets, self.n_modes, len(sources)),
            _array(radii, float, self.n_variables),
            np.concatenate([own.ravel() for own in series]),
            norms,
            aligned(_WIDEST_VECTOR * function_starts[-1]),
            n_shears,
            len(run_functions),
        )


def exponential(terms: Terms, moments: ExponentialMoments, x: Rows, y: Rows, normal: bool) -> None:
    """Set Y = E[A·X·ψψᵀ], or with `normal` add E[AᵀA·X·ψψᵀ] to Y."""
    _require(terms.n_variables == moments.n_variables, "moments of other variables")
    _require(x.width == y.width == moments.n_modes, "blocks that do not fit the modes")
    _require(x.height == y.height == terms.n_columns >= terms.n_rows, "blocks of another height")
    _require(y.writeable, "a read-only array to write to")
    work = aligned((2 * _WIDEST_VECTOR + terms.longest) * (x.width + terms.n_variables))
    _call("exponential", terms, moments, x, normal, y, work)


def count_columns(graph: Graph, most: int) -> tuple[int, Array, Array]:
    """Analyse a Cholesky factor: return its size, elimination tree and column counts.

    The size and the counts are of the entries below the diagonal. Once the size exceeds `most`, the
    tree and the counts are left incomplete.
    """
    n = graph.n_rows
    _require(graph.n_columns == n, "a graph that is not square")
    parent, counts, seen = (np.empty(n, dtype=np.int32) for _ in range(3))
    total = _call("count_columns", n, graph.pointers, graph.columns, most, parent, counts, seen)
    return total, parent, counts


def _panel_beginnings(parent: Array, below: Array, n_inner: int) -> Array:
    """Return whether each column begins a panel, given the results of `count_columns`."""
    column = np.arange(len(parent))
    # A column has the rows of the one before it, if it is its parent and has one entry fewer.
    continues = np.append(False, (parent[:-1] == column[1:]) & (below[:-1] == below[1:] + 1))
    continues[n_inner : n_inner + 1] = False
    run_start = np.maximum.accumulate(np.where(continues, 0, column))
    return np.asarray((column - run_start) % _PANEL_WIDTH == 0)


class Panels(_Structure):
    """The layout of the factors of a symmetric `graph`, whose row i is the matrix's `order[i]`.

    Panels are runs of columns with the same rows. Only the first `n_inner` columns are eliminated.
    """

    def __init__(self, graph: Graph, order: Array, n_inner: int, tree: tuple[Array, Array]) -> None:
        self.n = n = graph.n_rows
        self.n_border, self.n_touched = n - n_inner, order[:n_inner].max(initial=-1) + 1
        _require(graph.n_columns == n and 0 <= n_inner <= n, "a graph that is not square")
        parent, below = _array(tree[0], np.int32, n), _indices(tree[1], limit=n, length=n)

        begins = _panel_beginnings(parent, below, n_inner)
        first = int32(np.append(np.flatnonzero(begins), n))
        panel_of = int32(np.cumsum(begins) - 1)
        heights = below[first[:-1]].astype(np.int64) + 1
        row_starts = np.append(0, np.cumsum(heights))
        value_starts = np.append(0, np.cumsum(heights * np.diff(first)))
        self.count, self.size, self.tallest = len(heights), int(value_starts[-1]), heights.max()

        last_columns = first[1:] - 1
        parent_panel = panel_of[parent[last_columns]]
        listed = np.empty(row_starts[-1], dtype=np.int32)
        seen = np.empty(self.count, dtype=np.int32)
        pattern = n, graph.pointers, graph.columns
        _call("list_rows", *pattern, panel_of, parent_panel, row_starts.copy(), listed, seen)

        _indices(order, limit=n, length=n)
        n_eliminated = int(begins[:n_inner].sum())
        self._hold(
            first, listed, panel_of, order, row_starts, value_starts, self.count, n_eliminated
        )
        self.work = aligned(n * _MOST_COLUMNS_IN_A_PASS)


class Entries(_Structure):
    """A matrix's entries by ordered column, with the position of each among `n_values` values."""

    def __init__(self, graph: Graph, positions: Array, n_values: int) -> None:
        _require(graph.n_columns == graph.n_rows, "a graph that is not square")
        self.n, self.n_values = graph.n_rows, n_values
        self._hold(graph.pointers, graph.columns, _indices(positions, n_values, len(graph.columns)))


class Factors:
    """L·D·Uᵀ of one matrix, or of `LANES` matrices, from a column of `values` for each.

    Without `by_row` they are symmetric. `pivots` is D, with a column for each matrix. `schur` is
    the lower triangle of the Schur complement on the border, which only a single matrix may have.
    """

    def __init__(
        self, panels: Panels, by_column: Entries, by_row: Entries | None, values: Array
    ) -> None:
        stride, lanes = _row_stride(values, by_column.n_values), values.shape[1]
        _require(lanes == 1 or (lanes == LANES and not panels.n_border), f"{lanes} matrices")
        for entries in (by_column, by_row or by_column):
            fits = (entries.n, entries.n_values) == (panels.n, len(values))
            _require(fits, "entries of another matrix")
        self._panels, self._kind = panels, "one" if lanes == 1 else "four"
        lower = aligned(panels.size * lanes)
        upper = aligned(panels.size * lanes) if by_row else lower
        self.pivots = aligned(panels.n * lanes).reshape(-1, lanes)
        self.schur = np.zeros((panels.n_border, panels.n_border))
        self._arrays = lower, upper, self.pivots
        self._halfway = np.zeros(0)
        integers = np.empty(panels.n + 3 * panels.count, dtype=np.int32)
        work = aligned(8 * panels.tallest * lanes)
        matrix = by_column, by_row or by_column, values, stride
        _call(f"factorise_{self._kind}", panels, *matrix, *self._arrays, self.schur, integers, work)

    def solve(self, b: Array, x: Array, steps: str) -> None:
        """Solve in turn with A for each N in `steps` and with Aᵀ for each T. `x` may be `b`."""
        _require(steps and not steps.strip("NT"), f"the steps {steps!r}")
        _require(not self._panels.n_border, "a factor with a border to solve with whole")
        self._solve(steps, b, x, np.zeros(0), self._panels.work)

    def half_solve(self, half: str, b: Array, x: Array, border: Array) -> None:
        """Do one half of a solve with a border.

        The half "F" (forward) writes the inner rows' contribution to the load into `border`, and
        "B" (backward) reads the border's solution from it.
        """
        _array(border, float, self._panels.n_border, b.shape[-1], written=True)
        size = self._panels.n * (b.shape[-1] + _WIDEST_VECTOR)
        if half == "F" and len(self._halfway) < size:
            self._halfway = aligned(size)
        _require(half in ("F", "B") and len(self._halfway) >= size, "the halves out of order")
        self._solve(half, b, x, border, self._halfway)

    def _solve(self, steps: str, b: Array, x: Array, border: Array, work: Array) -> None:
        """Call the kernel on adjacent columns of C-ordered arrays, which may lack the border."""
        _require(len(b) >= self._panels.n_touched, "a block with too few rows")
        stride, width = _row_stride(b, len(b)), b.shape[1]
        _require(_row_stride(x, len(b), width) == stride, "blocks of different layouts")
        _require(x.flags.writeable, "a read-only array to write to")
        _require(self._kind == "one" or width <= LANES, "more columns than matrices")
        letters = np.frombuffer(steps.encode() + b"\0", dtype=np.uint8)
        blocks = b, x, stride, width
        _call(f"solve_{self._kind}", self._panels, *self._arrays, letters, *blocks, border, work)
