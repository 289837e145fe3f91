"""An estimate of a run's memory, from the size of one assembled matrix."""

import numpy as np

from slspg.solvers.chaos.basis import Basis
from slspg.solvers.runtime import parallel
from slspg.solvers.settings import Settings
from slspg.solvers.spatial import MOST_FACTOR_BYTES
from slspg.solvers.system import FieldTerm
from slspg.solvers.workspace import Workspace

_RANK_BYTES = 250e6
_MESH_BYTES_PER_ENTRY = 120
_TERM_BYTES_PER_ENTRY = 28
_SOLUTION_COPIES = 8
_REFERENCE_NUMBERS = 2e8


def _entries(workspace: Workspace) -> float:
    def count() -> float:
        if not workspace.system.matrix:
            return 0.0
        workspace.system.warm_up()
        term = workspace.system.matrix[0]
        if isinstance(term, FieldTerm):
            matrix = term.assemble(np.nan_to_num(term.field(workspace.variables.centre[None])[0]))
        else:
            matrix = workspace.assembled(term)
        return float(parallel.total(workspace.comm, matrix.nnz))

    return workspace.kept(_entries, "assemble", count)


def expected_bytes(workspace: Workspace, settings: Settings, method: str, basis: Basis) -> int:
    system, ranks, single = workspace.system, workspace.comm.size, len(workspace.variables) == 1
    entries, n_x = _entries(workspace), system.n_x
    terms = sum((15 if single else 60) if isinstance(t, FieldTerm) else 1 for t in system.matrix)
    total = ranks * _RANK_BYTES + entries * (_MESH_BYTES_PER_ENTRY + _TERM_BYTES_PER_ENTRY * terms)
    total += 8.0 * n_x * len(basis) * (_SOLUTION_COPIES + (ranks > 1))
    # Nested dissection fills like n·log n in two dimensions, and like n^(4/3) in three.
    fill = entries * (0.3 * np.log2(n_x + 1) if entries < 14 * n_x else 0.6 * n_x ** (1 / 3))
    total += min(ranks * MOST_FACTOR_BYTES, 9 * fill * max(ranks, len(basis) if single else 1))
    if settings.operator == "nest":
        blocks = len(basis) * (
            len(basis) if terms > len(system.matrix) or single else min(terms, 8)
        )
        total += 12 * entries * blocks * (1 if method == "galerkin" else 8)
    if method in ("pseudospectral", "goal") or settings.errors == "all":
        total += 16 * min(_REFERENCE_NUMBERS * ranks, n_x * (100 if single else 5000))
    return int(total)
