"""The values of a matrix at many samples: its coefficients there, times fixed sparse maps."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import evaluate
from slspg.solvers.errors import InputError
from slspg.solvers.linalg.dense import add_product
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.model.assembled import AssembledSystem
from slspg.solvers.model.field_maps import FieldMap, field_columns
from slspg.solvers.model.system import Field, FieldTerm, PointEntries, Term, Terms
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import fetch, send


def _distinct(keys: Array) -> Array:
    """Return the sorted distinct keys. `np.unique` hashes them, which is ten times as slow."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]


class MatrixSampler:
    """Evaluates Σ θ_l(ξ)·A_l + Σ θ(ξ)·assemble(c(·, ξ)), on the union of the terms' patterns.

    Entries are numbered with those in the free columns first. Only a field whose term does not tell
    what each spatial point adds is assembled anew at each sample. If `whole` gives all the entries,
    the only term is their pattern.
    """

    def __init__(
        self,
        model: AssembledSystem,
        terms: Terms[sparse.csr_array],
        whole: Callable[[Array], Array] | None = None,
    ) -> None:
        self._whole = whole
        self._model, system = model, model.system
        self._width = system.n_nodes
        self._fixed = [term for term in terms if isinstance(term, Term)]
        fields = [term for term in terms if isinstance(term, FieldTerm)]
        self._assembled_anew = [term for term in fields if term.by_point is None]
        by_spatial_point = [(term, term.by_point()) for term in fields if term.by_point is not None]

        fixed = [sparse.coo_array(model.assembled(term)) for term in self._fixed]
        probes = [sparse.coo_array(self._probe(term)) for term in self._assembled_anew]
        n_rows = (fixed or probes)[0].shape[0] if fixed or probes else system.n_local
        keys = [self._key(matrix.row, matrix.col) for matrix in (*fixed, *probes)]
        keys += [self._keys_here(entries) for _, entries in by_spatial_point]
        self._keys = _distinct(np.concatenate(keys))

        rows, columns = np.divmod(self._keys, self._width)
        is_free = columns < system.n_x
        self._order = np.argsort(~is_free, kind="stable")
        self._position = np.argsort(self._order)
        self._n_free = int(is_free.sum())
        shape = n_rows, system.n_x
        ones = sparse.csr_array((np.ones(self._n_free), (rows[is_free], columns[is_free])), shape)
        self.pattern = model.stack([ones]).pattern
        self._lift_columns = columns[~is_free] - system.n_x
        lifts = np.arange(len(self._lift_columns))
        self._sum_lifts = sparse.csr_array(
            (np.ones(len(lifts)), (rows[~is_free], lifts)), (n_rows, len(lifts))
        )

        self._fixed_values = np.zeros((len(self._keys), len(fixed)))
        for k, (matrix, term) in enumerate(zip(fixed, self._fixed, strict=True)):
            self._fixed_values[:, k] = self._values_of(matrix, term.key)
        # Terms that share a field share its values.
        self._maps: dict[Field, list[FieldMap]] = {}
        for pair in by_spatial_point:
            made = FieldMap(model, *pair, self._width, self._entries, len(self._keys))
            self._maps.setdefault(made.term.field, []).append(made)

    def _probe(self, term: FieldTerm[sparse.csr_array]) -> sparse.csr_array:
        """Return the term for a coefficient with which no entry vanishes by chance."""
        count = term.field(self._model.centre).shape[1]
        return term.assemble(1 + np.random.default_rng(0).random((count,)))

    def _key(self, local_rows: Array, columns: Array) -> Array:
        return np.asarray(local_rows.astype(np.int64) * self._width + columns)

    def _keys_here(self, entries: PointEntries) -> Array:
        """Return the keys of what the spatial points of all the ranks add to this rank's rows."""
        bounds, comm = self._model.bounds, self._model.comm
        keys = _distinct(self._key(entries.rows, entries.columns))
        (arrived,) = send(comm, parallel.owners(bounds, keys // self._width), [keys])
        return np.asarray(arrived - bounds[comm.rank] * self._width)

    def _entries(self, keys: Array) -> Array:
        return np.asarray(self._position[np.searchsorted(self._keys, keys)])

    def _values_of(self, matrix: sparse.coo_array, name: str | None) -> Array:
        nonzero = matrix.data != 0
        keys = self._key(matrix.row[nonzero], matrix.col[nonzero])
        positions = np.searchsorted(self._keys, keys)
        if not parallel.everywhere(
            self._model.comm, (np.append(self._keys, -1)[positions] == keys).all()
        ):
            raise InputError("its pattern of nonzeros must not change with ξ", name)
        return np.bincount(self._position[positions], matrix.data[nonzero], len(self._keys))

    def _values_of_fields(self, points: Array) -> Iterator[Array]:
        """Yield the values of each term that has a field."""
        for field, field_maps in self._maps.items():
            columns = field_columns(field, points)
            yield from (field_map(columns, points) for field_map in field_maps)
        for term in self._assembled_anew:
            matrices = (sparse.coo_array(term.assemble(c)) for c in term.field(points))
            values = np.column_stack([self._values_of(matrix, term.key) for matrix in matrices])
            yield values * term.factor(points)

    def _values(self, points: Array) -> Array:
        """Return the values, with a row for each entry and a column for each sample."""
        if self._whole:
            return self._whole(points)[self._order]
        parts = self._values_of_fields(points)
        if (values := next(parts, None)) is None:
            values = np.zeros((len(self._keys), len(points)))
        for part in parts:
            values += part
        factors = evaluate([term.factor for term in self._fixed], points)
        add_product(values, self._fixed_values, factors.T)
        return values

    def at(self, points: Array) -> tuple[MatrixStack, Array]:
        """Return the matrices on the free columns, and the entries in their other columns."""
        with np.errstate(all="ignore"):
            values = self._values(points)
        return MatrixStack(self.pattern, values[: self._n_free]), values[self._n_free :]

    def lifted(self, lifts: Array, prescribed: Array) -> Array:
        """Return the entries in the prescribed columns times the prescribed values."""
        reached = fetch(self._model.comm, prescribed, self._lift_columns)
        return np.asarray(self._sum_lifts @ (lifts * reached))
