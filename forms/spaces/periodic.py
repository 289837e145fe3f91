"""Periodic conditions, as nodes that copy other nodes.

A copy counts as a prescribed node whose value is 0 while the solvers work. Its row and its column
are added to its original's, which gives PᵀAP and Pᵀb, and it gets its value at the end.
"""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from scipy import sparse

from slspg.forms.mesh.geometry import bounding_box, node_positions
from slspg.forms.mesh.sides import Link
from slspg.forms.spaces.numbering import Numbering
from slspg.solvers.arrays import Array
from slspg.solvers.errors import InputError
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import fetch, levels, send

# Nodes match if they are within this fraction of the mesh's extent. It is far above the round-off
# of moving one side onto the other, and far below the size of a cell.
_SAME_NODE_RTOL = 1e-8


def _pairs(space: Any, points: Array, link: Link) -> tuple[Array, Array]:
    """Match the nodes of a link's two sides, as pairs of global dofs that some rank holds."""
    comm, first = space.comm, space.comm.exscan(len(points)) or 0
    sides = [fd.DirichletBC(space, 0, mark).nodes for mark in link.marks]
    one, other = (np.unique(nodes[nodes < len(points)]).astype(np.int64) for nodes in sides)
    if link.motion:
        moved = link.motion(points[one])
    else:
        moved = (
            points[one] + bounding_box(comm, points[other])[0] - bounding_box(comm, points[one])[0]
        )
    lower, upper = bounding_box(comm, points)
    numbers, count = np.zeros(len(one) + len(other), dtype=np.int64), 1
    for column in np.vstack([moved, points[other]]).T:
        finer, n_finer = levels(comm, column, _SAME_NODE_RTOL * (upper - lower).max())
        numbers, count = levels(comm, numbers * n_finer + finer)

    keys = 2 * numbers + np.repeat([0, 1], [len(one), len(other)])
    owners = parallel.owners(parallel.even_ranges(count, comm.size), numbers)
    keys, dofs = send(comm, owners, [keys, first + np.append(one, other)])
    is_matched = len(np.unique(keys)) == len(keys) == 2 * len(np.unique(keys // 2))
    if not parallel.everywhere(comm, is_matched):
        raise InputError(
            "the nodes of the two periodic sides do not match. They must be the same mesh, moved: "
            "in Gmsh, link them by Periodic Curve or Periodic Surface",
            link.key,
        )
    ordered = dofs[np.argsort(keys)]
    return ordered[::2], ordered[1::2]


def _originals(space: Any, links: Sequence[Link], prescribed: Array) -> Array:
    """Return for each dof the global dof that it copies, or itself. Links may meet in corners.

    Of the dofs that links join, a prescribed one leads, and otherwise the first by its coordinates.
    """
    comm, points = space.comm, node_positions(space)[:, : space.mesh().geometric_dimension]
    bounds, pairs = parallel.ranges(comm, len(points)), [_pairs(space, points, k) for k in links]
    ones, others = map(np.concatenate, zip(*pairs, strict=True))
    sources, targets = np.append(ones, others), np.append(others, ones)
    own = bounds[comm.rank] + np.arange(len(points))
    priority = Numbering(space, prescribed[:0]).ordering()[0].copy()
    priority[np.unique(prescribed)] -= bounds[-1]
    leaders = priority * bounds[-1] + own
    while True:
        offers = [targets, fetch(comm, leaders, sources)]
        dofs, offered = send(comm, parallel.owners(bounds, targets), offers)
        before = leaders.copy()
        np.minimum.at(leaders, dofs - bounds[comm.rank], offered)
        if parallel.everywhere(comm, (before == leaders).all()):
            return np.asarray(np.where(priority < 0, own, leaders % bounds[-1]))


class PeriodicNumbering(Numbering):
    """The numbering of a scalar Lagrange space with periodic links. Collective throughout."""

    has_copies = True

    def __init__(self, space: Any, prescribed_dofs: Array, links: Sequence[Link]) -> None:
        self._originals = _originals(space, links, prescribed_dofs)
        self._bounds = parallel.ranges(space.comm, len(self._originals))
        own = self._bounds[space.comm.rank] + np.arange(len(self._originals))
        super().__init__(space, np.append(prescribed_dofs, np.flatnonzero(self._originals != own)))

    def numbers(self, global_dofs: Array) -> Array:
        originals = fetch(self.comm, self._originals, global_dofs.ravel())
        return super().numbers(originals).reshape(global_dofs.shape)

    def folded(self, rows: Any) -> sparse.csr_array:
        entries = sparse.coo_array(rows)
        targets = self._originals[entries.row]
        targets, columns, values = send(
            self.comm, parallel.owners(self._bounds, targets), [targets, entries.col, entries.data]
        )
        return sparse.csr_array((values, (targets - self.first, columns)), entries.shape)

    def free_part(self, values: Array) -> Array:
        return super().free_part(self.folded(values[:, None]).toarray()[:, 0])

    def output_columns(self, rows: Any) -> sparse.csr_array:
        return super().output_columns(self.folded(rows.T).T)

    def complete(self, free: Array, prescribed: Array) -> tuple[Array, Array]:
        originals = self._originals[self.prescribed_dofs]
        return free, fetch(self.comm, self.by_dof(free, prescribed), originals)
