"""The fields of a mixed space, for PETSc's `fieldsplit`."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from slspg.solvers.linalg.layout import Layout
from slspg.solvers.spatial.blocks import near_null_space


def field_dm(
    comm: MPI.Intracomm, layout: Layout, fields: Sequence[int], owned: ExitStack
) -> PETSc.DM:
    """Make a DM for the slots of these fields, which splits as a Firedrake space's DM does.

    So a split has its field's name, or else its number, and `-pc_fieldsplit_0_fields 0,2` makes one
    that can be split again. All that is made, now or in PETSc's set-up, goes on `owned`.
    """
    numbers = layout.numbers[np.isin(layout.numbers, fields)]
    first = comm.exscan(len(numbers)) or 0

    def split(_: PETSc.DM, indices: Sequence[int]) -> tuple[PETSc.IS, PETSc.DM]:
        chosen = [fields[index] for index in indices]
        slots = first + np.flatnonzero(np.isin(numbers, chosen))
        rows = PETSc.IS().createGeneral(slots.astype(PETSc.IntType), comm=comm)
        owned.callback(rows.destroy)
        if len(chosen) == 1:
            rows.setBlockSize(layout.fields[chosen[0]].block_size)
        if modes := near_null_space(comm, layout, chosen):
            rows.compose("nearnullspace", modes)
            modes.destroy()
        return rows, field_dm(comm, layout, chosen, owned)

    def each(dm: PETSc.DM) -> tuple[list[str | None], list[PETSc.IS], list[PETSc.DM]]:
        splits = [split(dm, [index]) for index in range(len(fields))]
        names = [layout.fields[number].name for number in fields]
        return names, [rows for rows, _ in splits], [part for _, part in splits]

    dm = PETSc.DMShell().create(comm)
    owned.callback(dm.destroy)
    if len(fields) > 1:
        dm.setCreateFieldDecomposition(each)
        dm.setCreateSubDM(split)
    return dm
