"""The values of a matrix at many points: its coefficients there, times fixed sparse maps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formula import ONE, evaluate
from slspg.solvers.errors import InputError
from slspg.solvers.linalg import kernels
from slspg.solvers.linalg.dense import add_product
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.runtime import parallel
from slspg.solvers.separation.coefficients import pieces
from slspg.solvers.system import Field, FieldTerm, FormulaField, PointEntries, Term, Terms
from slspg.solvers.workspace import Workspace


def field_columns(field: Field, points: Array) -> Array:
    """A coefficient with a row for each of this rank's places and a column for each point."""
    if not isinstance(field, FormulaField):
        return np.ascontiguousarray(field(points).T)
    columns = np.empty((field.n_places, len(points)))
    for first, piece in pieces(field, len(points)):
        columns[first : first + piece.n_places] = piece(points).T
    return columns


@dataclass(frozen=True)
class _PlaceMap:
    """The entries that a term's coefficient at this rank's places gives, by two sparse matrices.

    `own` gives this rank's entries. The rows of `foreign` go to the ranks `owners`, and those that
    come here are added to the entries `arrivals`.
    """

    term: FieldTerm[sparse.csr_array]
    own: kernels.Stack
    foreign: sparse.csr_array
    owners: Array
    arrivals: Array


class MatrixSampler:
    """Σ θ_l(ξ)·A_l + Σ θ(ξ)·assemble(c(·, ξ)), on the union of the terms' patterns.

    Entries are numbered with those in the free columns first. Only a field whose term does not tell
    what each place adds is assembled anew at each point.
    """

    def __init__(self, workspace: Workspace, terms: Terms[sparse.csr_array]) -> None:
        self._workspace, system = workspace, workspace.system
        self._width = system.n_x + system.n_prescribed
        self._fixed = [term for term in terms if isinstance(term, Term)]
        fields = [term for term in terms if isinstance(term, FieldTerm)]
        self._assembled_anew = [term for term in fields if term.by_point is None]
        by_place = [(term, term.by_point()) for term in fields if term.by_point is not None]

        fixed = [sparse.coo_array(workspace.assembled(term)) for term in self._fixed]
        probes = [sparse.coo_array(self._probe(term)) for term in self._assembled_anew]
        n_rows = (fixed or probes)[0].shape[0] if fixed or probes else system.n_local
        keys = [self._key(matrix.row, matrix.col) for matrix in (*fixed, *probes)]
        keys += [self._keys_here(entries) for _, entries in by_place]
        self._keys = np.unique(np.concatenate(keys))

        rows, columns = np.divmod(self._keys, self._width)
        is_free = columns < system.n_x
        self._position = np.argsort(np.argsort(~is_free, kind="stable"))
        self._n_free = int(is_free.sum())
        shape = n_rows, system.n_x
        ones = sparse.csr_array((np.ones(self._n_free), (rows[is_free], columns[is_free])), shape)
        self.pattern = workspace.stack([ones]).pattern
        self._lift_columns = columns[~is_free] - system.n_x
        lifts = np.arange(len(self._lift_columns))
        self._sum_lifts = sparse.csr_array(
            (np.ones(len(lifts)), (rows[~is_free], lifts)), (n_rows, len(lifts))
        )

        self._fixed_values = np.zeros((len(self._keys), len(fixed)))
        for k, (matrix, term) in enumerate(zip(fixed, self._fixed, strict=True)):
            self._fixed_values[:, k] = self._values_of(matrix, term.key)
        # Terms that share a field share its values.
        self._maps: dict[Field, list[_PlaceMap]] = {}
        for place_map in (self._place_map(*pair) for pair in by_place):
            self._maps.setdefault(place_map.term.field, []).append(place_map)

    def _probe(self, term: FieldTerm[sparse.csr_array]) -> sparse.csr_array:
        """The term for a coefficient with which no entry vanishes by chance."""
        count = term.field(self._workspace.centre).shape[1]
        return term.assemble(1 + np.random.default_rng(0).random((count,)))

    def _key(self, local_rows: Array, columns: Array) -> Array:
        return np.asarray(local_rows.astype(np.int64) * self._width + columns)

    def _keys_here(self, entries: PointEntries) -> Array:
        """The keys of what the places of all the ranks add to this rank's rows."""
        bounds, comm = self._workspace.bounds, self._workspace.comm
        keys = np.unique(self._key(entries.rows, entries.columns))
        (arrived,) = parallel.route(comm, parallel.owners(bounds, keys // self._width), [keys])
        return np.asarray(arrived - bounds[comm.rank] * self._width)

    def _entries(self, keys: Array) -> Array:
        return np.asarray(self._position[np.searchsorted(self._keys, keys)])

    def _values_of(self, matrix: sparse.coo_array, name: str | None) -> Array:
        nonzero = matrix.data != 0
        keys = self._key(matrix.row[nonzero], matrix.col[nonzero])
        places = np.searchsorted(self._keys, keys)
        if not parallel.everywhere(
            self._workspace.comm, (np.append(self._keys, -1)[places] == keys).all()
        ):
            raise InputError("its pattern of nonzeros must not change with ξ", name)
        return np.bincount(self._position[places], matrix.data[nonzero], len(self._keys))

    def _place_map(self, term: FieldTerm[sparse.csr_array], entries: PointEntries) -> _PlaceMap:
        bounds, comm = self._workspace.bounds, self._workspace.comm
        n_places, offset = (
            term.field(self._workspace.centre).shape[1],
            bounds[comm.rank] * self._width,
        )
        keys = self._key(entries.rows, entries.columns)
        nonzero, is_own = entries.values != 0, parallel.owners(bounds, entries.rows) == comm.rank

        def matrix(rows: Array, some: Array, height: int) -> sparse.csr_array:
            where = rows, entries.places[some]
            return sparse.csr_array((entries.values[some], where), (height, n_places))

        own = matrix(
            self._entries(keys[nonzero & is_own] - offset), nonzero & is_own, len(self._keys)
        )
        foreign_keys, rows = np.unique(keys[nonzero & ~is_own], return_inverse=True)
        foreign = matrix(rows, nonzero & ~is_own, len(foreign_keys))
        owners = parallel.owners(bounds, foreign_keys // self._width)
        (arrived,) = parallel.route(comm, owners, [foreign_keys])
        graph = kernels.Graph(kernels.int32(own.indptr), kernels.int32(own.indices), n_places)
        record = kernels.Stack(graph, own.data[:, None])
        return _PlaceMap(term, record, foreign, owners, self._entries(arrived - offset))

    def _values_of_fields(self, points: Array) -> Iterator[Array]:
        """Those of each term that has a field."""
        comm, n_entries = self._workspace.comm, len(self._keys)
        for field, place_maps in self._maps.items():
            columns = field_columns(field, points)
            for place_map in place_maps:
                values, block = (
                    np.empty((n_entries, len(points))),
                    kernels.Rows(columns, columns[:0]),
                )
                kernels.rows(place_map.own, block, 0, n_entries, values[:, None])
                (arrived,) = parallel.route(comm, place_map.owners, [place_map.foreign @ columns])
                np.add.at(values, place_map.arrivals, arrived)
                if place_map.term.factor != ONE:
                    values *= place_map.term.factor(points)
                yield values
        for term in self._assembled_anew:
            matrices = (sparse.coo_array(term.assemble(c)) for c in term.field(points))
            values = np.column_stack([self._values_of(matrix, term.key) for matrix in matrices])
            yield values * term.factor(points)

    def _values(self, points: Array) -> Array:
        """A row for each entry, and a column for each point."""
        parts = self._values_of_fields(points)
        if (values := next(parts, None)) is None:
            values = np.zeros((len(self._keys), len(points)))
        for part in parts:
            values += part
        factors = evaluate([term.factor for term in self._fixed], points)
        add_product(values, self._fixed_values, factors.T)
        return values

    def __call__(self, points: Array, prescribed: Array | None = None) -> tuple[MatrixStack, Array]:
        """The matrices on the free columns, and their other columns times the `prescribed` values.

        Those and the second result have a column for each point.
        """
        with np.errstate(all="ignore"):
            values = self._values(points)
        lifted = np.zeros((self.pattern.n_rows, len(points)))
        if prescribed is not None:
            lifted = self._sum_lifts @ (values[self._n_free :] * prescribed[self._lift_columns])
        return MatrixStack(self.pattern, values[: self._n_free]), lifted
