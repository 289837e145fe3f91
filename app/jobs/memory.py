"""Compares the memory that a job has with the least that it needs, before anything is built."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from slspg.parameters.schema import Parameters
from slspg.solvers.errors import InputError
from slspg.solvers.methods import METHODS
from slspg.solvers.runtime.memory import memory_per_rank

if TYPE_CHECKING:
    from mpi4py import MPI

# These sizes of a cell and of a matrix entry are below what Firedrake was measured to take, so that
# they never refuse a job that fits.
_BYTES_PER_CELL = 350
_BYTES_PER_ENTRY = 12
# A Krylov solve holds at least the solution, the load, the residual and two work vectors.
_COPIES_OF_THE_SOLUTION = 5
# A low-rank subspace grows by this many columns in a round, so the bound assumes one round.
_LEAST_RANK = 16


class TooLargeError(InputError):
    """The job does not fit in memory. It needs at least `needed` bytes."""

    needed = 0


def format_bytes(size: float) -> str:
    return f"{size / 1e6:.0f} MB" if size < 1e9 else f"{min(size, 10**300) / 1e9:.3g} GB"


def available_memory(comm: MPI.Intracomm) -> float:
    """Return the bytes that the ranks may use between them."""
    return comm.size * memory_per_rank(comm)


def require_memory(needed: int, comm: MPI.Intracomm, key: str, more: str = "") -> None:
    """Refuse a job that needs more bytes than there are."""
    if needed > (available := available_memory(comm)):
        error = TooLargeError(
            f"the job is too large for memory: it needs {format_bytes(needed)} or more, and its "
            f"{comm.size} rank(s) have {format_bytes(available)}. "
            f"Make the mesh or the basis smaller, or run on more nodes{more}",
            key,
        )
        error.needed = needed
        raise error


def require_room_for_a_box(parameters: Parameters, n_psi: int, comm: MPI.Intracomm) -> None:
    """Refuse a problem on a box that is sure to be too large, before its mesh is made."""
    from slspg.solvers.study.memory_estimate import INDEX_REMEDY, beyond_indices

    mesh, element, solve = parameters.mesh, parameters.element, parameters.solve
    least, too_many = least_memory(parameters, n_psi), None
    key, needed = max(least, key=lambda key: least[key]), sum(least.values())
    if mesh and mesh.cells and element and any(METHODS[name].is_coupled for name in solve.methods):
        too_many = beyond_indices(math.prod(n * element.degree - 1 for n in mesh.cells), n_psi)
    if too_many and solve.rank == "full":
        raise InputError(f"{too_many}. {INDEX_REMEDY}", "mesh.cells and basis.degree")
    at_full_rank = (
        f". Also, {too_many}. {INDEX_REMEDY}" if too_many and solve.rank == "auto" else ""
    )
    require_memory(needed, comm, key, at_full_rank)


def least_memory(parameters: Parameters, n_psi: int) -> dict[str, int]:
    """Return lower bounds on the bytes of a problem on a box, by the keys that determine them."""
    mesh, element = parameters.mesh, parameters.element
    if mesh is None or mesh.cells is None or element is None:
        return {"basis.degree": 0}
    dimension, degree = len(mesh.cells), element.degree
    nodes = math.prod(count * degree + 1 for count in mesh.cells)
    cells, per_cell = math.prod(mesh.cells), (degree + 1) ** dimension
    if mesh.shape in ("triangle", "tetrahedron"):
        cells, per_cell = cells * math.factorial(dimension), math.comb(degree + dimension, degree)
    # Unless the full rank is required, a solution that does not fit may be kept in low rank.
    columns = n_psi if parameters.solve.rank == "full" else min(n_psi, _LEAST_RANK)
    return {
        "mesh.cells": cells * (_BYTES_PER_CELL * dimension + _BYTES_PER_ENTRY * per_cell**2),
        "mesh.cells and basis.degree": 8 * _COPIES_OF_THE_SOLUTION * nodes * columns,
        "mesh.cells and qoi.count": 8 * nodes * sum(qoi.count or 0 for qoi in parameters.qoi),
    }
