"""A direct solve with a definite matrix, in which each rank keeps its own rows.

Of two neighbouring nodes on different ranks, the one on the lower rank is on the interface. Each
rank eliminates its other nodes, so only the interface's Schur complement is shared.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.linalg.pattern import Pattern
from slspg.solvers.runtime import parallel
from slspg.solvers.spatial.factors import Analysis, Factor
from slspg.solvers.spatial.regularity import Inertia

if TYPE_CHECKING:
    from slspg.solvers.spatial import SpatialSolver

# The complement is dense on each border, which pays only for compact subdomains.
_MOST_BORDER_SHARE = 0.25


class Subdomain:
    """Local nodes are this rank's own, then its ghosts. The border is its part of the interface.

    `numbers` is each local node's number on the interface, or −1.
    """

    def __init__(self, pattern: Pattern, on_interface: Array, n_lower: int, most: int) -> None:
        self.pattern, comm, halo = pattern, pattern.comm, pattern.halo
        self.own = np.flatnonzero(on_interface)
        self.bounds = parallel.ranges(comm, len(self.own))
        numbers = np.full((halo.n_own, 1), -1.0)
        numbers[self.own, 0] = self.bounds[comm.rank] + np.arange(len(self.own))
        self.numbers = np.append(numbers, halo.fetch(numbers)).astype(int)
        self.border = np.append(self.own, halo.n_own + np.arange(n_lower))
        self.halo = parallel.Halo(comm, self.bounds, self.numbers[self.border])

        # By symmetry, the inner nodes' rows are the columns that are to be eliminated.
        inner = np.flatnonzero(~on_interface[pattern.rows])
        where = halo.columns[inner], pattern.rows[inner]
        places = sparse.csr_array((inner, where), (halo.n_own + n_lower,) * 2)
        self._sources = places.data
        self.analysis = Analysis(places.indptr, places.indices, most, self.border)

    def eliminate(self, values: Array) -> tuple[Factor, MatrixStack] | None:
        """The inner nodes' factor and the complement, or None if the factor is not definite."""
        pattern, comm = self.pattern, self.pattern.comm
        factor = Factor(self.analysis, values[self._sources], True)
        if not parallel.everywhere(comm, factor.is_definite):
            return None
        update = sparse.coo_array(factor.schur + np.tril(factor.schur, -1).T)
        rows, columns = self.numbers[pattern.rows], self.numbers[pattern.halo.columns]
        between, border = np.flatnonzero((rows >= 0) & (columns >= 0)), self.numbers[self.border]
        rows = np.append(rows[between], border[update.row])
        entries = [
            rows,
            np.append(columns[between], border[update.col]),
            np.append(values[between, 0], update.data),
        ]
        rows, columns, data = parallel.route(comm, parallel.owners(self.bounds, rows), entries)
        where, shape = (rows - self.bounds[comm.rank], columns), (len(self.own), self.bounds[-1])
        return factor, MatrixStack.of(comm, self.bounds, [sparse.csr_array((data, where), shape)])


def subdomain_of(pattern: Pattern, most: int) -> Subdomain | None:
    """None if the partition does not suit, or if some rank would hold over `most` numbers."""
    comm, halo = pattern.comm, pattern.halo
    is_lower = halo.ghosts < pattern.bounds[comm.rank]
    wanted = np.zeros((halo.n_own, 1))
    halo.add_back(is_lower[:, None].astype(float), wanted)
    n_lower = int(is_lower.sum())
    on_interface = wanted[:, 0] > 0
    on_interface[pattern.rows[halo.columns >= halo.n_own + n_lower]] = True
    border = int(on_interface.sum()) + n_lower
    room = most - 3 * border**2
    suits = 0 < border <= _MOST_BORDER_SHARE * halo.n_own and len(pattern.columns) < room
    if not parallel.everywhere(comm, suits):
        return None
    subdomain = Subdomain(pattern, on_interface, n_lower, room)
    return subdomain if parallel.everywhere(comm, subdomain.analysis.entries <= room) else None


@dataclass(frozen=True)
class SubdomainFactor:
    subdomain: Subdomain
    factor: Factor
    interface: SpatialSolver
    is_definite = is_exact = is_linear = True
    # Round-off can pass for the interface's complement of a singular matrix.
    is_sound = False
    inertia = Inertia(0, is_exact=True)

    def solve(self, b: Array, x: Array, steps: str) -> None:
        """As `Factor.solve`, but collective."""
        own, halo = self.subdomain.own, self.subdomain.halo

        def on_border(shares: Array) -> Array:
            side = shares[: len(own)] + b[own]
            halo.add_back(shares[len(own) :], side)
            x[own] = solution = self.interface.solve(side)
            return np.vstack([solution, halo.fetch(solution)])

        for _ in steps:
            self.factor.solve_with_border(b, x, on_border)
            b = x

    def destroy(self) -> None:
        self.factor.destroy()
        self.interface.destroy()
