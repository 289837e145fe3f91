"""A problem whose A(ξ) has a null space N that does not depend on ξ, as in a closed cavity.

A node is held at zero for each column of N, which leaves a regular system. Users then get
(I − NNᵀ)u, which is Firedrake's choice among the solutions.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from slspg.forms.assembly.discretisation import Discretisation
from slspg.forms.assembly.snapshots import LinearForm
from slspg.forms.assembly.terms import mapped
from slspg.forms.spaces.numbering import Numbering
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.probe import typical_points
from slspg.solvers.errors import InputError
from slspg.solvers.linalg.dense import dense
from slspg.solvers.linalg.norms import orthonormal
from slspg.solvers.linalg.pattern import local_rows
from slspg.solvers.linalg.scattered import Scattered
from slspg.solvers.model.system import FieldTerm, ParameterizedSystem, Snapshot
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import times

_KEY = "nullspace"
# A·N counts as zero below this fraction of |A|·|N|, which leaves half the digits for round-off.
_NULL_RTOL = 1e-8
# This fraction of the data may be out of balance without a warning, since quadrature leaves some.
_MOST_IMBALANCE = 1e-3


class NullSpace:
    """A null space N, whose orthonormal `vectors` have the shape (dofs, k).

    `pins` are this rank's dofs that are held at zero.
    """

    def __init__(self, space: Any, vectors: Array, prescribed: Array) -> None:
        self._comm, self._prescribed = space.comm, np.unique(prescribed)
        self.vectors = orthonormal(self._comm, vectors)
        if (
            parallel.largest(self._comm, np.abs(self.vectors[self._prescribed]).max(initial=0))
            > 1e-12
        ):
            cause = "is not zero on the Dirichlet boundary, so the conditions already rule it out"
            raise InputError(f"{cause}: leave it out", _KEY)
        self.pins = self._pivots(Numbering(space, prescribed[:0]).ordering()[0])

    def _pivots(self, numbers: Array) -> Array:
        """Choose rows of N that are far from dependent. Among near ties, `numbers` decide."""
        comm, rest, pins = self._comm, self.vectors.copy(), []
        for _ in range(rest.shape[1]):
            sizes = np.linalg.norm(rest, axis=1)
            is_large = sizes >= 0.777 * parallel.largest(comm, sizes.max(initial=0.0))
            first = -parallel.largest(
                comm, np.where(is_large, -numbers, -np.inf).max(initial=-np.inf)
            )
            (own,) = np.nonzero(numbers == first)
            direction = parallel.total(comm, (rest[own] / sizes[own, None]).sum(axis=0))
            rest -= np.outer(rest @ direction, direction)
            pins += own.tolist()
        return np.array(pins, dtype=int)

    def _without(self, values: Array, vectors: Array) -> Array:
        """Return (I − NNᵀ)·values, where `vectors` has the rows of N in the same order."""
        return np.asarray(values - vectors @ parallel.total(self._comm, vectors.T @ values))

    def _is_null(self, matrix: sparse.csr_array, fields: Array) -> bool:
        """Return whether matrix·N is round-off in each field's equations."""
        comm, counted = self._comm, np.ones(len(fields))
        counted[self._prescribed] = 0
        by_field = counted * (
            fields == np.arange(parallel.longest(comm, fields.max(initial=0) + 1))[:, None]
        )
        images, sizes = (
            times(comm, matrix, self.vectors),
            times(comm, abs(matrix), np.abs(self.vectors)),
        )
        return bool(
            (parallel.total(comm, by_field @ (np.abs(images) - _NULL_RTOL * sizes)) <= 0).all()
        )

    def applied(
        self, system: ParameterizedSystem, discretisation: Discretisation, load: LinearForm
    ) -> ParameterizedSystem:
        """Take N out of the solution and outputs of a system that was made with the pins."""
        numbering, snapshots, snapshot = (
            discretisation.numbering,
            discretisation.snapshots,
            system.snapshot,
        )
        assert snapshot is not None

        def whole_matrix(point: Array) -> sparse.csr_array:
            discretisation.symbols.move_to(point)
            snapshots.matrix()
            return local_rows(discretisation.assembly.tensor.petscmat)

        discretisation.move_anywhere()
        matrix, fields = (
            whole_matrix(typical_points(system.variables)[0]),
            numbering.fields_of_dofs(),
        )
        if not self._is_null(matrix, fields):
            raise InputError(
                "a(n, v) is not zero for these vectors n, so they are no null space", _KEY
            )
        own = numbering.first + np.arange(numbering.size)
        is_also_left = self._is_null(Scattered.of_rows(self._comm, matrix).T.rows(own), fields)
        vectors = self.vectors[np.append(numbering.free, numbering.prescribed_dofs)]

        def balanced(entries: Array) -> Array:
            """Return the free entries of a load, less its part in N if N is a left null space."""
            return numbering.free_part(
                self._without(entries, self.vectors) if is_also_left else entries
            )

        def of_outputs(rows: Any) -> Array:
            return self._without(dense(rows).T, vectors).T

        def complete(free: Array, prescribed: Array) -> tuple[Array, Array]:
            both = self._without(np.vstack([free, prescribed]), vectors)
            return both[: len(free)], both[len(free) :]

        def projected_snapshot(point: Array) -> Snapshot:
            found = snapshot(point)
            outputs = None if found.outputs is None else of_outputs(found.outputs)
            return replace(found, load=balanced(snapshots.sources(load, point)), outputs=outputs)

        def diagnose(point: Array, free: Array, prescribed: Array) -> str | None:
            matrix = whole_matrix(point)
            sources = snapshots.sources(load, point)
            residual = sources - times(self._comm, matrix, numbering.by_dof(free, prescribed))
            lifted = times(self._comm, abs(matrix), numbering.by_dof(0 * free, np.abs(prescribed)))
            left = np.abs(parallel.total(self._comm, residual @ self.vectors))
            data = parallel.total(self._comm, (np.abs(sources) + lifted) @ np.abs(self.vectors))
            if not ((left > _MOST_IMBALANCE * data) & (data > 0)).any():
                return None
            return (
                "with this null space there is a solution only if the sources and the boundary "
                "fluxes balance, and they do not. The result leaves out the excess"
            )

        def whole(terms: Any, linear: Callable[[Any], Any]) -> list[Any]:
            """Map the terms, and drop their `by_point`, since the map is not local."""
            found = mapped(terms, linear)
            return [replace(t, by_point=None) if isinstance(t, FieldTerm) else t for t in found]

        return replace(
            system,
            load=whole(discretisation.vector_terms(load), balanced),
            outputs=whole(system.outputs, of_outputs),
            complete=complete,
            diagnose=diagnose,
            snapshot=projected_snapshot,
        )
