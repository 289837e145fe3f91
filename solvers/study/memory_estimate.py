"""What a run takes: an estimate of its memory, and the length of its PETSc vectors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from slspg.solvers.algebra import SOLVERS
from slspg.solvers.equations.sampled import KEPT_FRACTION
from slspg.solvers.linalg.sketch import SKETCH_ROWS
from slspg.solvers.methods.base import Method
from slspg.solvers.methods.resolution import Resolution
from slspg.solvers.model.model import Model
from slspg.solvers.model.system import MOST_BATCH_NUMBERS, MOST_BATCH_POINTS, FieldTerm
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.memory import memory_per_rank
from slspg.solvers.settings import Settings
from slspg.solvers.spatial import factor_room
from slspg.solvers.spatial.subdomains import complement_numbers

# The terms of the estimate. Python, Firedrake and PETSc take so much before any problem is made.
_RANK_BYTES = 250e6
# For each entry of a matrix: the mesh with its maps, a term with its copy in the stack, and GAMG.
_MESH_BYTES_PER_ENTRY, _TERM_BYTES_PER_ENTRY, _MULTIGRID_BYTES_PER_ENTRY = 120, 28, 60
# A compact subdomain shares about so many of its sides with others.
_SIDES_OF_A_SUBDOMAIN = 3
# The vectors of CG and of its refinement, with the solution and the copy that is saved.
_SOLUTION_COPIES = 8
# A low rank is mostly between 50 and 200, and there are Q, its test space and the expansion.
_USUAL_RANK, _SUBSPACE_COPIES = 100, 3
# The blocks that are alive while a batch is assembled, and at each sample during a Newton step.
_BATCH_COPIES, _VECTORS_OF_A_STEP = 4, 8
# As many numbers of solutions as a sparse grid may hold on a rank.
_REFERENCE_NUMBERS = 2e8
MOST_INDEX = int(np.iinfo(PETSc.IntType).max)
INDEX_REMEDY = (
    "Use a Firedrake whose PETSc is configured --with-64-bit-indices, a smaller mesh or basis, "
    "solve.rank = 'low', or the method 'pseudospectral'"
)


@dataclass(frozen=True)
class Size:
    """A system with so many `entries` in a matrix, on `ranks` that each have `memory` bytes.

    A job script is planned for another size than the one at hand.
    """

    n_x: int
    entries: float
    ranks: int
    memory: float

    @classmethod
    def of(cls, model: Model) -> Size:
        system, comm = model.system, model.comm
        pattern = None if system.is_linear_and_steady else system.pattern
        if pattern is None:
            model.warm_up()

        def count() -> float:
            if pattern:
                return float(parallel.total(comm, pattern().nnz))
            if not system.matrix:
                return 0.0
            return float(parallel.total(comm, model.at_centre(system.matrix[0]).nnz))

        return cls(
            system.n_x,
            model.kept("entries", "assemble", count),
            comm.size,
            memory_per_rank(comm),
        )


def beyond_indices(n_x: int, n_modes: int) -> str | None:
    """Return why PETSc cannot number the coupled unknowns, if it cannot."""
    if n_x * n_modes <= MOST_INDEX:
        return None
    return (
        f"{n_x} nodes times {n_modes} modes are more unknowns than the 32-bit indices of this "
        f"PETSc can number ({MOST_INDEX})"
    )


def expected_bytes(
    model: Model,
    settings: Settings,
    method: type[Method],
    resolution: Resolution,
    size: Size,
    n_points: int,
    *,
    is_low_rank: bool = False,
) -> int:
    """Return the bytes of the mesh, the terms, the solutions, the factors and the method.

    `n_points` is the size of the rule if expectations are sums over points, and otherwise 0. A low
    rank is not known beforehand, so a usual one stands in. The sum grows with `size.memory`, of
    which factors and samples take a fraction, so a run given this much does not refuse itself.
    """
    system, single = model.system, len(model.variables) == 1
    entries, n_x, ranks, n_modes = size.entries, size.n_x, size.ranks, len(resolution.basis)
    terms_of_a_field = 4 if n_points else 15 if single else 60
    terms = sum(terms_of_a_field if isinstance(t, FieldTerm) else 1 for t in system.matrix)
    total = ranks * _RANK_BYTES + entries * (_MESH_BYTES_PER_ENTRY + _TERM_BYTES_PER_ENTRY * terms)
    rows = min(_USUAL_RANK, n_x) if is_low_rank else n_x
    total += 8.0 * rows * n_modes * (_SOLUTION_COPIES + (ranks > 1))
    total += 8.0 * n_x * rows * _SUBSPACE_COPIES if is_low_rank else 0

    # Nested dissection fills like n·log n in two dimensions, and like n^(4/3) in three.
    is_flat = entries < 14 * n_x
    factor = 9 * entries * (0.3 * np.log2(n_x + 1) if is_flat else 0.6 * n_x ** (1 / 3))
    n_factors = max(ranks, n_modes if single and not is_low_rank else 1)
    room = factor_room(size.memory)
    if ranks > 1:
        border = _SIDES_OF_A_SUBDOMAIN * (n_x / ranks) ** (1 / 2 if is_flat else 2 / 3)
        factor = max(factor, 8 * complement_numbers(border**2, ranks * border**2))
    # A factor that fits may be copied to every rank. Any other is shared out, or multigrid is used.
    total += min(ranks * room, factor * n_factors) + _MULTIGRID_BYTES_PER_ENTRY * entries

    if SOLVERS[settings.operator].needs_blocks:
        is_dense = single or terms > len(system.matrix)
        blocks = n_modes * (n_modes if is_dense else min(terms, 8))
        total += 12 * (rows**2 if is_low_rank else entries) * blocks * method.block_fill
    kept = min(8 * entries * n_points, KEPT_FRACTION * ranks * size.memory)
    if n_points:
        total += kept + 8 * _BATCH_COPIES * min(
            ranks * MOST_BATCH_NUMBERS, MOST_BATCH_POINTS * entries
        )
    if system.time or (system.nonlinear and method.is_coupled):
        # A, M and the Jacobian stay at every point, with the vectors of a step.
        matrices = 1 + bool(system.matrix) + bool(system.mass)
        total += (
            8
            * n_points
            * (matrices * (rows**2 if is_low_rank else entries) + _VECTORS_OF_A_STEP * n_x)
            - kept
        )
        total += 0 if method.is_coupled else min(ranks * room, factor * n_points)
    if not method.is_coupled or settings.errors == "all":
        solves = n_points or (100 if single else 5000)
        total += 16 * min(
            _REFERENCE_NUMBERS * ranks, (n_x if settings.errors == "all" else rows) * solves
        )
    if system.time:
        # The states of a step, the frames with their copies to save, and the history.
        columns = 6 * n_modes + 4 * min(system.time.frames, system.time.steps)
        observed = system.time.steps * (SKETCH_ROWS + max(len(system.labels.names), 1))
        total += 8 * (n_x * columns + 3 * ranks * (resolution.rules.size + observed) * n_modes)
    return int(total)
