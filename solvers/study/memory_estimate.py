"""An estimate of a run's memory, from the size of one assembled matrix."""

import numpy as np

from slspg.solvers.algebra import SOLVERS
from slspg.solvers.chaos.basis import Basis
from slspg.solvers.methods.base import Method
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.memory import memory_per_rank
from slspg.solvers.sampling.sampler import KEPT_SHARE
from slspg.solvers.settings import Settings
from slspg.solvers.spatial import MOST_FACTOR_BYTES
from slspg.solvers.system import MOST_BATCH_NUMBERS, MOST_BATCH_POINTS, FieldTerm
from slspg.solvers.workspace import Workspace

_RANK_BYTES = 250e6
_MESH_BYTES_PER_ENTRY = 120
_TERM_BYTES_PER_ENTRY = 28
_SOLUTION_COPIES = 8
_USUAL_RANK = 100
_SUBSPACE_COPIES = 3
_BATCH_COPIES = 4
_REFERENCE_NUMBERS = 2e8


def _entries(workspace: Workspace) -> float:
    def count() -> float:
        if not workspace.system.matrix:
            return 0.0
        workspace.system.warm_up()
        matrix = workspace.at_centre(workspace.system.matrix[0])
        return float(parallel.total(workspace.comm, matrix.nnz))

    return workspace.kept(_entries, "assemble", count)


def expected_bytes(
    workspace: Workspace,
    settings: Settings,
    method: type[Method],
    basis: Basis,
    n_points: int,
    is_low_rank: bool = False,
) -> int:
    """The sum over the ranks of the mesh, the terms, the solutions, the factors and the method.

    `n_points` is the size of the rule if expectations are sums over points, and otherwise 0. A low
    rank is not known beforehand, so a usual one stands in.
    """
    system, ranks, single = workspace.system, workspace.comm.size, len(workspace.variables) == 1
    entries, n_x, n_modes = _entries(workspace), system.n_x, len(basis)
    terms_of_a_field = 4 if n_points else 15 if single else 60
    terms = sum(terms_of_a_field if isinstance(t, FieldTerm) else 1 for t in system.matrix)
    total = ranks * _RANK_BYTES + entries * (_MESH_BYTES_PER_ENTRY + _TERM_BYTES_PER_ENTRY * terms)
    rows = min(_USUAL_RANK, n_x) if is_low_rank else n_x
    total += 8.0 * rows * n_modes * (_SOLUTION_COPIES + (ranks > 1))
    total += 8.0 * n_x * rows * _SUBSPACE_COPIES if is_low_rank else 0

    # Nested dissection fills like n·log n in two dimensions, and like n^(4/3) in three.
    is_flat = entries < 14 * n_x
    fill = entries * (0.3 * np.log2(n_x + 1) if is_flat else 0.6 * n_x ** (1 / 3))
    n_factors = max(ranks, n_modes if single and not is_low_rank else 1)
    total += min(ranks * MOST_FACTOR_BYTES, 9 * fill * n_factors)

    if SOLVERS[settings.operator].needs_blocks:
        is_dense = single or terms > len(system.matrix)
        blocks = n_modes * (n_modes if is_dense else min(terms, 8))
        total += 12 * (rows**2 if is_low_rank else entries) * blocks * method.block_fill
    if n_points:
        kept = min(8 * entries * n_points, KEPT_SHARE * ranks * memory_per_rank(workspace.comm))
        total += kept + 8 * _BATCH_COPIES * min(
            ranks * MOST_BATCH_NUMBERS, MOST_BATCH_POINTS * entries
        )
    if not method.is_coupled or settings.errors == "all":
        solves = n_points or (100 if single else 5000)
        total += 16 * min(
            _REFERENCE_NUMBERS * ranks, (n_x if settings.errors == "all" else rows) * solves
        )
    return int(total)
