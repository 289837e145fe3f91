"""A direct solve with a definite matrix, in which each rank keeps its own rows.

Of two neighbouring nodes on different ranks, the one on the lower rank is on the interface. Each
rank eliminates its other nodes, the inner ones, so only the interface's Schur complement is shared.
With Γ for the interface and I for the inner nodes of each rank,

    S = A_ΓΓ − Σ A_ΓI·A_II⁻¹·A_IΓ
    S·x_Γ = b_Γ − Σ A_ΓI·A_II⁻¹·b_I
    A_II·x_I = b_I − A_IΓ·x_Γ

where the sums run over the ranks.
"""

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.linalg.pattern import Pattern
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import send
from slspg.solvers.spatial.factors import Analysis, Factor
from slspg.solvers.spatial.regularity import Inertia
from slspg.solvers.spatial.solver import SpatialSolver

# The Schur complement is dense on each border, so it pays only if the border is at most this
# fraction of a rank's nodes.
_MOST_BORDER_FRACTION = 0.25


class Subdomain:
    """This rank's part of the matrix, split into inner nodes and a border on the interface.

    Local nodes are the rank's own, then its ghosts. The border is the nodes `own` that are
    `on_interface`, and the `n_lower` ghosts from lower ranks. `numbers` is each local node's number
    on the interface, or −1. `bounds` shares out the interface's rows, and `halo` exchanges the
    border's.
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
        transposed, size = (halo.columns[inner], pattern.rows[inner]), halo.n_own + n_lower
        positions = sparse.csr_array((inner, transposed), shape=(size, size))
        self._sources = positions.data
        self.analysis = Analysis(positions.indptr, positions.indices, most, self.border)

    def eliminate(self, values: Array) -> tuple[Factor, MatrixStack] | None:
        """Return the factor of A_II and S, or None if some rank's A_II is not definite."""
        pattern, comm = self.pattern, self.pattern.comm
        factor = Factor(self.analysis, values[self._sources], symmetric=True)
        if not parallel.everywhere(comm, factor.is_definite):
            return None

        # This rank's entries of A_ΓΓ, in the interface's numbers.
        rows, columns = self.numbers[pattern.rows], self.numbers[pattern.halo.columns]
        kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        # Its term −A_ΓI·A_II⁻¹·A_IΓ, of which the factor has the lower triangle.
        update = sparse.coo_array(factor.schur + np.tril(factor.schur, -1).T)
        border = self.numbers[self.border]
        rows = np.append(rows[kept], border[update.row])
        columns = np.append(columns[kept], border[update.col])
        data = np.append(values[kept, 0], update.data)

        # Each entry goes to the owner of its row, where SciPy sums those that meet.
        owners = parallel.owners(self.bounds, rows)
        rows, columns, data = send(comm, owners, [rows, columns, data])
        local_rows, shape = rows - self.bounds[comm.rank], (len(self.own), self.bounds[-1])
        complement = sparse.csr_array((data, (local_rows, columns)), shape)
        return factor, MatrixStack.of(comm, self.bounds, [complement])


def complement_numbers(own: float, whole: float) -> float:
    """Return the peak of numbers on a rank whose dense block has `own` of all `whole` entries.

    The factors are measured. A block is copied on its way to the interface's owners, and every
    rank then analyses all the blocks.
    """
    return 6 * own + 4 * whole


def subdomain_of(pattern: Pattern, most: int) -> Subdomain | None:
    """Return this rank's subdomain, or None if any is not compact or exceeds `most` numbers."""
    comm, halo = pattern.comm, pattern.halo
    is_lower = halo.ghosts < pattern.bounds[comm.rank]
    n_lower = int(is_lower.sum())

    # A node is on the interface if a higher rank needs it, or if it needs a node of a higher rank.
    needed_from_above = np.zeros((halo.n_own, 1))
    halo.add_back(is_lower[:, None].astype(float), needed_from_above)
    on_interface = needed_from_above[:, 0] > 0
    reaches_higher = halo.columns >= halo.n_own + n_lower
    on_interface[pattern.rows[reaches_higher]] = True

    n_border = int(on_interface.sum()) + n_lower
    room = most - int(complement_numbers(n_border**2, float(parallel.total(comm, n_border**2))))
    is_compact = 0 < n_border <= _MOST_BORDER_FRACTION * halo.n_own
    if not parallel.everywhere(comm, is_compact and len(pattern.columns) < room):
        return None
    subdomain = Subdomain(pattern, on_interface, n_lower, room)
    return subdomain if parallel.everywhere(comm, subdomain.analysis.entries <= room) else None


class SubdomainFactor:
    """A `ColumnSolver` from this rank's `factor` of A_II, and the `interface`'s solver with S."""

    description = Factor.description
    is_definite = is_exact = is_direct = is_linear = True
    # Round-off can pass for the interface's complement of a singular matrix.
    is_sound = False
    inertia = Inertia(0, is_exact=True)

    def __init__(self, subdomain: Subdomain, factor: Factor, interface: SpatialSolver) -> None:
        self.subdomain, self.factor, self.interface = subdomain, factor, interface

    def solve(self, b: Array, x: Array, steps: str) -> None:
        """Solve as `ColumnSolver.solve` does, on all the ranks together."""
        own, halo = self.subdomain.own, self.subdomain.halo

        def on_border(from_inner: Array) -> Array:
            """Return x_Γ on the border, given this rank's −A_ΓI·A_II⁻¹·b_I."""
            load = from_inner[: len(own)] + b[own]
            halo.add_back(from_inner[len(own) :], load)
            solution = self.interface.solve(load)
            x[own] = solution
            return np.vstack([solution, halo.fetch(solution)])

        for _ in steps:
            self.factor.solve_with_border(b, x, on_border)
            b = x

    def destroy(self) -> None:
        self.factor.destroy()
        self.interface.destroy()
